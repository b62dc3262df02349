"""Work across the lanes of a vector, and with integers that have a bit for each lane."""

from typing import Any

from spiking.backend.cpu.compiler.flow import Loop
from spiking.backend.cpu.compiler.ir import code
from spiking.backend.cpu.compiler.values import Integer, Vector, integer, smallest, vector


def rotate(x: Vector, by: int) -> Vector:
    """Move each lane `by` places down, in a circle."""
    return x.shuffle(x, [(lane + by) % x.lanes for lane in range(x.lanes)])


def first_lane(x: Vector) -> Vector:
    return Vector(1, code().compute(f"extractelement {x}, i32 0"))


def sum_lanes(x: Vector) -> Vector:
    """Their sum, taken in any order."""
    name = f"llvm.vector.reduce.fadd.{x.suffix}"
    return Vector(1, code().call(x.element, name, vector(-0.0, 1), x, flags="reassoc"))


def lane_bits(x: Vector) -> Any:
    """An integer with bit k set where lane k is not zero."""
    bits = code().compute(f"bitcast {x.test('!=', 0)} to i{x.lanes}")
    if x.lanes < 64:
        return Integer("i64", code().compute(f"zext i{x.lanes} {bits} to i64"))
    # An empty instruction hides where the bits came from. LLVM would otherwise turn arithmetic on
    # them back into vectors of 64 flags, which without AVX-512 it handles one flag at a time.
    return Integer("i64", code().compute(f'call i64 asm "", "=r,0"(i64 {bits}) nounwind readnone'))


def differs(a: Vector, b: Vector, n: int) -> Any:
    """Not zero if any of the first n lanes differ, or are NaN."""
    return lane_bits(a != b) & ((1 << smallest(n, a.lanes)) - 1)


def count_bits(bits: int) -> int:
    return integer(bits).intrinsic("ctpop")


def set_bits(bits: int, first: int = 0) -> Any:
    """A loop over the positions of the bits that are set, counted from `first`."""
    return Loop(
        bits,
        goes_on=lambda rest: rest != 0,
        advance=lambda rest: rest & (rest - 1),  # This clears the lowest bit.
        item=lambda rest: first + rest.intrinsic("cttz", "i1 true"),
    )
