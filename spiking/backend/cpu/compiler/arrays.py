"""The stand-in for a flat array: an address, and the range of indices that may be used with it."""

from typing import Any

from spiking.backend.cpu.compiler.ir import code
from spiking.backend.cpu.compiler.values import BYTES, Integer, Value, Vector, integer, vector

#: The block of every kernel that reports an index out of range.
OUT_OF_BOUNDS = "out_of_bounds"


def end_kernel_if(outside: Integer) -> None:
    """Report an index out of range, if that truth value holds."""
    inside = code().label()
    code().branch(code().compute(f"trunc {outside} to i1"), OUT_OF_BOUNDS, inside)
    code().begin(inside)


class Array:
    """`x[k]` is an element, to read or to assign, and `x[k:]` the array from there on.

    A negative index does not count from the end.

    Attributes:
        bounds: The lowest valid index and the one past the highest, if bounds are being checked.
        stride: For an argument of a kernel, the elements between neighbours along its first axis.
    """

    def __init__(self, pointer: Value, bounds: tuple[Any, ...], stride: Any = None) -> None:
        self.pointer, self.bounds, self.stride = pointer, bounds, stride
        self.element = pointer.type.removesuffix("*")
        self.itemsize = BYTES[self.element]

    def address(self, at: Any) -> Value:
        """That of an element, which need not exist."""
        instruction = f"getelementptr {self.element}, {self.pointer}, {integer(at)}"
        return self.pointer.named(code().compute(instruction))

    def check(self, at: Any, count: Any = 1, stride: Any = 1) -> None:
        """If bounds are being checked, end the kernel unless `count` elements from `at` exist."""
        if self.bounds:
            low, high = self.bounds
            end_kernel_if((integer(count) > 0) & ((low > at) | (high <= at + (count - 1) * stride)))

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return Array(self.address(at.start), tuple(x - at.start for x in self.bounds))
        self.check(at)
        name = code().compute(f"load {self.element}, {self.address(at)}")
        if self.element == "i32":
            name = code().compute(f"sext i32 {name} to i64")
        return Integer("i64", name) if self.element.startswith("i") else Vector(1, name)

    def __setitem__(self, at: Any, number: Any) -> None:
        self.check(at)
        value: Value = integer(number) if self.element.startswith("i") else vector(number, 1)
        if self.element == "i32":
            value = Value("i32", code().compute(f"trunc {value} to i32"))
        code().do(f"store {value}, {self.address(at)}")


class Reals(Array):
    """The annotation of an array of the kernel's dtype."""


class Int32s(Array):
    """The annotation of an array of 32-bit integers."""


class Int64s(Array):
    """The annotation of an array of 64-bit integers."""
