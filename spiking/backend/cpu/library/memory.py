"""Loading and storing vectors.

Where a function takes `n`, that many elements remain in the row, and the lanes beyond them are
neither read nor written. A load gives zeros there. `n` must not be negative.
"""

from typing import Any

from spiking.backend.cpu.compiler.arrays import Array
from spiking.backend.cpu.compiler.ir import code
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import (
    BYTES,
    Value,
    Vector,
    integer,
    literal,
    repeated,
    smallest,
    vector,
    vector_type,
)
from spiking.backend.cpu.library.sizes import BLOCK_BYTES, VECTOR_BYTES


def vector_lanes() -> int:
    return VECTOR_BYTES // BYTES[code().options.real]


def block_lanes() -> int:
    return BLOCK_BYTES // BYTES[code().options.real]


def zeros() -> Vector:
    return vector(0, vector_lanes())


def zero_block() -> Vector:
    return vector(0, block_lanes())


def splat(x: Array, at: int) -> Vector:
    """One element, in every lane."""
    return vector(x[at], vector_lanes())


def load(x: Array, at: int, n: int) -> Vector:
    return _load(x, at, n, vector_lanes())


def load_block(x: Array, at: int, n: int) -> Vector:
    return _load(x, at, n, block_lanes())


@routine
def _load(x: Array, at: int, n: int, lanes: int) -> Vector:
    x.check(at, min(n, lanes))
    pointer, type = _vector_pointer(x, at, lanes), vector_type(lanes, x.element)
    if _goes_unmasked(n, lanes):
        return Vector(lanes, code().compute(f"load {type}, {pointer}, align {x.itemsize}"))
    return _masked_load("load", "p0", x, pointer, n, lanes)


@routine
def store(x: Array, at: int, value: Vector, n: int) -> None:
    x.check(at, min(n, value.lanes))
    pointer = _vector_pointer(x, at, value.lanes)
    if _goes_unmasked(n, value.lanes):
        code().do(f"store {value}, {pointer}, align {x.itemsize}")
    else:
        _masked_store("store", "p0", x, pointer, n, value)


def load_column(x: Array, at: int, stride: int, n: int) -> Vector:
    """Elements that lie `stride` apart."""
    lanes = vector_lanes()
    return _masked_load("gather", f"v{lanes}p0", x, _column(x, at, stride, n), n, lanes)


def store_column(x: Array, at: int, stride: int, value: Vector, n: int) -> None:
    _masked_store("scatter", f"v{value.lanes}p0", x, _column(x, at, stride, n), n, value)


@routine
def fill(out: Array, size: int, value: Vector) -> None:
    for i in range(0, size, value.lanes):
        store(out, i, value, size - i)


def first_lanes(value: Vector, n: int, otherwise: Vector) -> Vector:
    """The first n lanes of `value`, and the rest of `otherwise`."""
    return value.named(code().compute(f"select {_mask(n, value.lanes)}, {value}, {otherwise}"))


def prefetch(x: Array, at: int, cache: int = 2) -> None:
    """Start to bring an element into the L1 or L2 cache. It is harmless beyond the ends."""
    pointer = code().compute(f"bitcast {x.address(at)} to i8*")
    to_read, locality, of_data = "i32 0", f"i32 {4 - cache}", "i32 1"
    code().call("void", "llvm.prefetch.p0", f"i8* {pointer}", to_read, locality, of_data)


def prefetch_block(x: Array, at: int, cache: int = 2) -> None:
    for i in range(0, block_lanes(), vector_lanes()):
        prefetch(x, at + i, cache)


def _goes_unmasked(n: Any, lanes: int) -> Any:
    """Where masks are free they are always used, to save a branch; elsewhere at a row's end."""
    if isinstance(n, int):
        return n >= lanes
    return False if code().options.avx512 else (n >= lanes).intrinsic("expect", integer(1))


def _vector_pointer(x: Array, at: int, lanes: int) -> Value:
    type = f"{vector_type(lanes, x.element)}*"
    return Value(type, code().compute(f"bitcast {x.address(at)} to {type}"))


def _column(x: Array, at: int, stride: int, n: int) -> Value:
    """A vector of pointers."""
    lanes = vector_lanes()
    x.check(at, smallest(n, lanes), stride)
    counts = literal("i64", range(lanes))
    offsets = counts.named(code().compute(f"mul {repeated(integer(stride), lanes)}, {counts.name}"))
    pointers = code().compute(f"getelementptr {x.element}, {x.address(at)}, {offsets}")
    return Value(vector_type(lanes, x.pointer.type), pointers)


def _mask(n: int, lanes: int) -> Value:
    """That of the first n lanes. A short one is made from an integer, which spares vector units."""
    count, type = integer(smallest(n, lanes)), vector_type(lanes, "i1")
    if lanes < 64:
        bits = code().compute(f"trunc {(1 << count) - 1} to i{lanes}")
        return Value(type, code().compute(f"bitcast i{lanes} {bits} to {type}"))
    ends = repeated(Value("i32", code().compute(f"trunc {count} to i32")), lanes)
    return Value(type, code().compute(f"icmp slt {literal('i32', range(lanes))}, {ends.name}"))


def _masked_load(how: str, spelling: str, x: Array, pointer: Value, n: int, lanes: int) -> Vector:
    zero = vector(0, lanes)
    name, operands = f"llvm.masked.{how}.{zero.suffix}.{spelling}", (pointer, f"i32 {x.itemsize}")
    return zero.named(code().call(zero.type, name, *operands, _mask(n, lanes), zero))


def _masked_store(how: str, spelling: str, x: Array, pointer: Value, n: int, value: Vector) -> None:
    name = f"llvm.masked.{how}.{value.suffix}.{spelling}"
    code().call("void", name, value, pointer, f"i32 {x.itemsize}", _mask(n, value.lanes))
