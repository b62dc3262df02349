"""How kernels reach memory: their arguments, and vector loads and stores.

A kernel's one argument points to 64-bit integers. A buffer takes three of them: its address, its
number of elements, and its stride from step to step. Where a function takes `n`, that many elements
remain in the row, and the lanes beyond them are neither read nor written. With NUMBA_BOUNDSCHECK=1
every access is checked.
"""

import inspect
import operator
import platform
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from spiking.backend.cpu.sizes import BLOCK_BYTES, VECTOR_BYTES
from spiking.backend.cpu.vector import Vector, call_llvm, repeat, shuffle, suffix

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class Buffer(types.Type):  # type: ignore[misc]
    """Numba's type for an address and a size. It compiles much faster than an array."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Buffer({dtype})")


@register_model(Buffer)
class _BufferModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Buffer) -> None:
        pointer = manager.lookup(kind.dtype).get_value_type().as_pointer()
        super().__init__(manager, kind, ir.LiteralStructType([pointer, _I64]))


class _Array:
    """A buffer in LLVM's IR."""

    def __init__(self, context: Any, builder: Any, kind: Buffer, value: Any) -> None:
        self.context, self.builder, self.value = context, builder, value
        self.data = builder.extract_value(value, 0)
        self.element = context.get_value_type(kind.dtype)
        self.itemsize = kind.dtype.bitwidth // 8

    def address(self, at: Any, count: Any = None, stride: Any = None) -> Any:
        """The address of element `at`, the first of `count` to be accessed."""
        builder = self.builder
        if config.BOUNDSCHECK:
            count = _I64(1) if count is None else count
            last = builder.add(at, builder.mul(builder.sub(count, _I64(1)), stride or _I64(1)))
            with builder.if_then(builder.icmp_signed(">", count, _I64(0))):
                for index in (at, last):
                    cgutils.do_boundscheck(
                        self.context, builder, index, builder.extract_value(self.value, 1)
                    )
        return builder.gep(self.data, [at], inbounds=True)

    def access(self, at: Any, n: Any, lanes: int, value: Any = None) -> Any:
        """Load a vector, or store `value`. Unless masks are free, only a row's end gets one."""
        builder, vector = self.builder, ir.VectorType(self.element, lanes)
        whole = builder.icmp_signed(">=", n, _I64(lanes))
        n = builder.select(whole, _I64(lanes), n)
        pointer = builder.bitcast(self.address(at, n), vector.as_pointer())
        if "+avx512f" in self.context.codegen().magic_tuple()[-1]:
            return self._masked(("load", "store"), "p0", pointer, n, vector, value)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                if value is None:
                    builder.store(builder.load(pointer, align=self.itemsize), result)
                else:
                    builder.store(value, pointer, align=self.itemsize)
            with masked:
                loaded = self._masked(("load", "store"), "p0", pointer, n, vector, value)
                if value is None:
                    builder.store(loaded, result)
        return builder.load(result)

    def access_strided(self, at: Any, stride: Any, n: Any, lanes: int, value: Any = None) -> Any:
        builder, wide = self.builder, ir.VectorType(_I64, lanes)
        count = builder.select(builder.icmp_signed("<", n, _I64(lanes)), n, _I64(lanes))
        start = builder.ptrtoint(self.address(at, count, stride), _I64)
        steps = ir.Constant(wide, [lane * self.itemsize for lane in range(lanes)])
        offsets = builder.mul(repeat(builder, stride, lanes), steps)
        addresses = builder.add(repeat(builder, start, lanes), offsets)
        pointers = builder.inttoptr(addresses, ir.VectorType(self.element.as_pointer(), lanes))
        vector = ir.VectorType(self.element, lanes)
        return self._masked(("gather", "scatter"), f"v{lanes}p0", pointers, count, vector, value)

    def _masked(
        self, names: Sequence[str], kind: str, pointer: Any, n: Any, vector: Any, value: Any
    ) -> Any:
        operands = [pointer, _I32(self.itemsize), _first(self.builder, n, vector.count)]
        name = f"llvm.masked.{names[value is not None]}.{suffix(vector)}.{kind}"
        if value is None:
            return call_llvm(self.builder, name, vector, [*operands, ir.Constant(vector, None)])
        return call_llvm(self.builder, name, ir.VoidType(), [value, *operands])


def _first(builder: Any, n: Any, lanes: int) -> Any:
    """A mask of the first n lanes, for n from 0 to `lanes`. Scalar units make a short one."""
    if lanes < 64:
        bits = builder.trunc(builder.sub(builder.shl(_I64(1), n), _I64(1)), ir.IntType(lanes))
        return builder.bitcast(bits, ir.VectorType(ir.IntType(1), lanes))
    numbers = ir.Constant(ir.VectorType(_I32, lanes), list(range(lanes)))
    return builder.icmp_signed("<", numbers, repeat(builder, builder.trunc(n, _I32), lanes))


def _primitive(returns: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make a kernel function of `emit(builder, result type, *operands)`, which emits its IR.

    `returns` gives the result's type from the first operand's. Arrays arrive as `_Array`, and all
    integers have 64 bits.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
            operands = [
                _Array(context, builder, kind, value) if isinstance(kind, Buffer) else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            result = emit(builder, signature.return_type, *operands)
            return context.get_dummy_value() if signature.return_type is types.void else result

        def typer(context: Any, *kinds: Any) -> Any:
            widened = [types.int64 if isinstance(k, types.Integer) else k for k in kinds]
            return returns(*kinds[:1])(*widened), lower

        parameters = list(inspect.signature(emit).parameters.values())[1:]
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        typer.__name__ = emit.__name__
        return intrinsic(typer)

    return decorate


def _vector(array: Any) -> Vector:
    return Vector(array.dtype, 8 * VECTOR_BYTES // array.dtype.bitwidth)


def _block(array: Any) -> Vector:
    return Vector(array.dtype, 8 * BLOCK_BYTES // array.dtype.bitwidth)


def _nothing(*operand: Any) -> Any:
    return types.void


def _integer(*operand: Any) -> Any:
    return types.int64


def _load(builder: Any, result: Vector, array: _Array, at: Any, n: Any) -> Any:
    return array.access(at, n, result.lanes)


def _zeros(builder: Any, result: Vector, like: _Array) -> Any:
    return ir.Constant(ir.VectorType(like.element, result.lanes), None)


load, load_block = _primitive(_vector)(_load), _primitive(_block)(_load)
zeros, zero_block = _primitive(_vector)(_zeros), _primitive(_block)(_zeros)


@_primitive(_integer)
def lanes_of(builder: Any, result: Any, vector: Any) -> Any:
    return _I64(vector.type.count)


@_primitive(_vector)
def splat(builder: Any, result: Vector, array: _Array, at: Any) -> Any:
    """One element, in every lane."""
    return repeat(builder, builder.load(array.address(at)), result.lanes)


@type_callable(operator.getitem)
def _type_getitem(context: Any) -> Any:
    return lambda array, at: array.dtype if isinstance(array, Buffer) else None


@type_callable(operator.setitem)
def _type_setitem(context: Any) -> Any:
    return lambda array, at, value: types.void if isinstance(array, Buffer) else None


@lower_builtin(operator.getitem, Buffer, types.Integer)
@lower_builtin(operator.setitem, Buffer, types.Integer, types.Any)
def _item(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    """`array[at]`, to read or to assign. A negative index does not count from the end."""
    kind, *kinds = signature.args
    at = context.cast(builder, values[1], kinds[0], types.int64)
    address = _Array(context, builder, kind, values[0]).address(at)
    if len(values) == 2:
        return builder.load(address)
    builder.store(context.cast(builder, values[2], kinds[1], kind.dtype), address)
    return context.get_dummy_value()


@_primitive(_nothing)
def store(builder: Any, result: Any, array: _Array, at: Any, value: Any, n: Any) -> None:
    array.access(at, n, value.type.count, value)


@_primitive(_nothing)
def prefetch(builder: Any, result: Any, array: _Array, at: Any) -> None:
    """Start to bring an element into the L2 cache. It is harmless beyond the array's ends."""
    pointer = builder.bitcast(builder.gep(array.data, [at]), cgutils.voidptr_t)
    call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, _I32(0), _I32(2), _I32(1)])


@_primitive(_vector)
def load_column(builder: Any, result: Vector, array: _Array, at: Any, stride: Any, n: Any) -> Any:
    return array.access_strided(at, stride, n, result.lanes)


@_primitive(_nothing)
def store_column(
    builder: Any, result: Any, array: _Array, at: Any, stride: Any, value: Any, n: Any
) -> None:
    array.access_strided(at, stride, n, value.type.count, value)


@_primitive(lambda vector: vector)
def first_lanes(builder: Any, result: Vector, value: Any, n: Any, otherwise: Any) -> Any:
    """The first n lanes of `value`, and the rest of `otherwise`."""
    n = builder.select(builder.icmp_signed("<", n, _I64(result.lanes)), n, _I64(result.lanes))
    return builder.select(_first(builder, n, result.lanes), value, otherwise)


@_primitive(_nothing)
def transpose_square(
    builder: Any, result: Any, target: _Array, to: Any, target_stride: Any,
    source: _Array, at: Any, source_stride: Any, rows: Any, columns: Any,
) -> None:  # fmt: skip
    """Transpose up to one vector's worth of rows and columns, in registers."""
    lanes = VECTOR_BYTES // source.itemsize

    def line(start: Any, stride: Any, k: int, count: Any, length: Any) -> tuple[Any, Any]:
        inside = builder.icmp_signed("<", _I64(k), count)
        return builder.add(start, builder.mul(stride, _I64(k))), builder.select(
            inside, length, _I64(0)
        )

    square = [
        source.access(*line(at, source_stride, k, rows, columns), lanes) for k in range(lanes)
    ]
    zipped = [k // 2 + lanes * (k % 2) for k in range(2 * lanes)]
    for _ in range(lanes.bit_length() - 1):
        pairs = zip(square[: lanes // 2], square[lanes // 2 :], strict=True)
        square = [
            shuffle(builder, a, b, order)
            for a, b in pairs
            for order in (zipped[:lanes], zipped[lanes:])
        ]
    for k, vector in enumerate(square):
        target.access(*line(to, target_stride, k, columns, rows), lanes, vector)


@_primitive(_integer)
def lowest_bit(builder: Any, result: Any, bits: Any) -> Any:
    return builder.cttz(bits, cgutils.true_bit)


@_primitive(_integer)
def count_bits(builder: Any, result: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


@_primitive(_integer)
def take_number(builder: Any, result: Any, arguments: Any, position: Any) -> Any:
    """Take the next number from a counter among the arguments, which all threads share."""
    return builder.atomic_rmw("add", builder.gep(arguments, [position]), _I64(1), "monotonic")


@intrinsic
def buffer(context: Any, arguments: Any, position: Any, dtype: Any) -> Any:
    """The array whose address and size are the arguments from `position` on."""
    kind = Buffer(dtype.instance_type)

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        slots = (builder.gep(values[0], [builder.add(values[1], _I64(k))]) for k in range(2))
        address, size = map(builder.load, slots)
        pointer = builder.inttoptr(address, context.get_value_type(kind).elements[0])
        return cgutils.make_anonymous_struct(builder, [pointer, size])

    return kind(arguments, types.int64, dtype), lower


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    """Read or write the x86 floating-point mode; other processors handle subnormals at speed."""
    slot = cgutils.alloca_once_value(builder, builder.trunc(value, _I32))
    if platform.machine().lower() in ("x86_64", "amd64"):
        pointer = builder.bitcast(slot, cgutils.voidptr_t)
        call_llvm(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), [pointer])
    return builder.zext(builder.load(slot), _I64)


@_primitive(_integer)
def flush_subnormals(builder: Any, result: Any) -> Any:
    """Make this thread treat subnormal numbers as zero, and return the mode to restore.

    Every decaying trace and gradient passes through them, at a hundredth of the usual speed.
    """
    mode = _control_register(builder, "stmxcsr", _I64(0))
    _control_register(builder, "ldmxcsr", builder.or_(mode, _I64(0x8040)))
    return mode


@_primitive(_nothing)
def restore_mode(builder: Any, result: Any, mode: Any) -> None:
    _control_register(builder, "ldmxcsr", mode)
