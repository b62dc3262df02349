"""What kernels can do with memory: load and store vectors, share out tasks, and set their mode.

Where a function takes `n`, that many elements remain in the row, and the lanes beyond them are
neither read nor written.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from spiking.backend.cpu.buffers import I32, I64, Memory, first_of, nothing, primitive
from spiking.backend.cpu.sizes import BLOCK_BYTES, VECTOR_BYTES
from spiking.backend.cpu.vector import Vector, call_llvm, repeat


def _vector(array: Any) -> Vector:
    return Vector(array.dtype, 8 * VECTOR_BYTES // array.dtype.bitwidth)


def _block(array: Any) -> Vector:
    return Vector(array.dtype, 8 * BLOCK_BYTES // array.dtype.bitwidth)


def _integer(*operand: Any) -> Any:
    return types.int64


def _load(builder: Any, result: Vector, array: Memory, at: Any, n: Any) -> Any:
    return array.access(at, n, result.lanes)


def _zeros(builder: Any, result: Vector, like: Memory) -> Any:
    return ir.Constant(ir.VectorType(like.element, result.lanes), None)


load, load_block = primitive(_vector)(_load), primitive(_block)(_load)
zeros, zero_block = primitive(_vector)(_zeros), primitive(_block)(_zeros)


@primitive(_integer)
def lanes_of(builder: Any, result: Any, vector: Any) -> Any:
    return I64(vector.type.count)


@primitive(_vector)
def splat(builder: Any, result: Vector, array: Memory, at: Any) -> Any:
    """One element, in every lane."""
    return repeat(builder, builder.load(array.address(at)), result.lanes)


@primitive(nothing)
def store(builder: Any, result: Any, array: Memory, at: Any, value: Any, n: Any) -> None:
    array.access(at, n, value.type.count, value)


@primitive(nothing)
def prefetch(builder: Any, result: Any, array: Memory, at: Any) -> None:
    """Start to bring an element into the L2 cache."""
    array.prefetch(at, 2)


@primitive(_vector)
def load_column(builder: Any, result: Vector, array: Memory, at: Any, stride: Any, n: Any) -> Any:
    return array.access_strided(at, stride, n, result.lanes)


@primitive(nothing)
def store_column(
    builder: Any, result: Any, array: Memory, at: Any, stride: Any, value: Any, n: Any
) -> None:
    array.access_strided(at, stride, n, value.type.count, value)


@primitive(lambda vector: vector)
def first_lanes(builder: Any, result: Vector, value: Any, n: Any, otherwise: Any) -> Any:
    """The first n lanes of `value`, and the rest of `otherwise`."""
    n = builder.select(builder.icmp_signed("<", n, I64(result.lanes)), n, I64(result.lanes))
    return builder.select(first_of(builder, n, result.lanes), value, otherwise)


@primitive(_integer)
def lowest_bit(builder: Any, result: Any, bits: Any) -> Any:
    return builder.cttz(bits, cgutils.true_bit)


@primitive(_integer)
def count_bits(builder: Any, result: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


@primitive(_integer)
def take_number(builder: Any, result: Any, arguments: Any, position: Any) -> Any:
    """Take the next number from a counter among the arguments, which all threads share."""
    return builder.atomic_rmw("add", builder.gep(arguments, [position]), I64(1), "monotonic")


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    """Read or write the x86 floating-point mode; other processors handle subnormals at speed."""
    slot = cgutils.alloca_once_value(builder, builder.trunc(value, I32))
    if platform.machine().lower() in ("x86_64", "amd64"):
        pointer = builder.bitcast(slot, cgutils.voidptr_t)
        call_llvm(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), [pointer])
    return builder.zext(builder.load(slot), I64)


@primitive(_integer)
def flush_subnormals(builder: Any, result: Any) -> Any:
    """Make this thread treat subnormal numbers as zero, and return the mode to restore.

    Every decaying trace and gradient passes through them, at a hundredth of the usual speed.
    """
    mode = _control_register(builder, "stmxcsr", I64(0))
    _control_register(builder, "ldmxcsr", builder.or_(mode, I64(0x8040)))
    return mode


@primitive(nothing)
def restore_mode(builder: Any, result: Any, mode: Any) -> None:
    _control_register(builder, "ldmxcsr", mode)
