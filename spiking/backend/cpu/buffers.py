"""Numba's type for the arrays of kernels, and how functions on it are written in LLVM's IR.

A kernel's one argument points to 64-bit integers. A buffer takes three of them: its address, its
number of elements, and its stride from step to step. With NUMBA_BOUNDSCHECK=1 every access is
checked.
"""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from spiking.backend.cpu.sizes import VECTOR_BYTES
from spiking.backend.cpu.vector import call_llvm, repeat, suffix

I32, I64 = ir.IntType(32), ir.IntType(64)


class Buffer(types.Type):  # type: ignore[misc]
    """Numba's type for an address and a size. It compiles much faster than an array."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Buffer({dtype})")


@register_model(Buffer)
class _BufferModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Buffer) -> None:
        pointer = manager.lookup(kind.dtype).get_value_type().as_pointer()
        super().__init__(manager, kind, ir.LiteralStructType([pointer, I64]))


class Memory:
    """A buffer in LLVM's IR."""

    def __init__(self, context: Any, builder: Any, kind: Buffer, value: Any) -> None:
        self.context, self.builder, self.value = context, builder, value
        self.data = builder.extract_value(value, 0)
        self.element = context.get_value_type(kind.dtype)
        self.itemsize = kind.dtype.bitwidth // 8
        self.lanes = VECTOR_BYTES // self.itemsize
        self.avx512 = "+avx512f" in context.codegen().magic_tuple()[-1]

    def address(self, at: Any, count: Any = None, stride: Any = None) -> Any:
        """The address of element `at`, the first of `count` to be accessed."""
        builder = self.builder
        if config.BOUNDSCHECK:
            count = I64(1) if count is None else count
            last = builder.add(at, builder.mul(builder.sub(count, I64(1)), stride or I64(1)))
            with builder.if_then(builder.icmp_signed(">", count, I64(0))):
                for index in (at, last):
                    cgutils.do_boundscheck(
                        self.context, builder, index, builder.extract_value(self.value, 1)
                    )
        return builder.gep(self.data, [at], inbounds=True)

    def prefetch(self, at: Any, cache: int) -> None:
        """Start to bring an element into the L1 or L2 cache. It is harmless beyond the ends."""
        pointer = self.builder.bitcast(self.builder.gep(self.data, [at]), cgutils.voidptr_t)
        operands = [pointer, I32(0), I32(4 - cache), I32(1)]
        call_llvm(self.builder, "llvm.prefetch.p0", ir.VoidType(), operands)

    def access(self, at: Any, n: Any, lanes: int, value: Any = None) -> Any:
        """Load a vector, or store `value`. Unless masks are free, only a row's end gets one."""
        builder, vector = self.builder, ir.VectorType(self.element, lanes)
        whole = builder.icmp_signed(">=", n, I64(lanes))
        n = builder.select(whole, I64(lanes), n)
        pointer = builder.bitcast(self.address(at, n), vector.as_pointer())
        if self.avx512:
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
        builder, wide = self.builder, ir.VectorType(I64, lanes)
        count = builder.select(builder.icmp_signed("<", n, I64(lanes)), n, I64(lanes))
        start = builder.ptrtoint(self.address(at, count, stride), I64)
        steps = ir.Constant(wide, [lane * self.itemsize for lane in range(lanes)])
        offsets = builder.mul(repeat(builder, stride, lanes), steps)
        addresses = builder.add(repeat(builder, start, lanes), offsets)
        pointers = builder.inttoptr(addresses, ir.VectorType(self.element.as_pointer(), lanes))
        vector = ir.VectorType(self.element, lanes)
        return self._masked(("gather", "scatter"), f"v{lanes}p0", pointers, count, vector, value)

    def _masked(
        self, names: Sequence[str], kind: str, pointer: Any, n: Any, vector: Any, value: Any
    ) -> Any:
        operands = [pointer, I32(self.itemsize), first_of(self.builder, n, vector.count)]
        name = f"llvm.masked.{names[value is not None]}.{suffix(vector)}.{kind}"
        if value is None:
            return call_llvm(self.builder, name, vector, [*operands, ir.Constant(vector, None)])
        return call_llvm(self.builder, name, ir.VoidType(), [value, *operands])


def first_of(builder: Any, n: Any, lanes: int) -> Any:
    """A mask of the first n lanes, for n from 0 to `lanes`. Scalar units make a short one."""
    if lanes < 64:
        bits = builder.trunc(builder.sub(builder.shl(I64(1), n), I64(1)), ir.IntType(lanes))
        return builder.bitcast(bits, ir.VectorType(ir.IntType(1), lanes))
    numbers = ir.Constant(ir.VectorType(I32, lanes), list(range(lanes)))
    return builder.icmp_signed("<", numbers, repeat(builder, builder.trunc(n, I32), lanes))


def primitive(returns: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make a kernel function of `emit(builder, result type, *operands)`, which emits its IR.

    `returns` gives the result's type from the first operand's. Arrays arrive as `Memory`, and all
    integers have 64 bits.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
            operands = [
                Memory(context, builder, kind, value) if isinstance(kind, Buffer) else value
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


def nothing(*operand: Any) -> Any:
    return types.void


@intrinsic
def buffer(context: Any, arguments: Any, position: Any, dtype: Any) -> Any:
    """The array whose address and size are the arguments from `position` on."""
    kind = Buffer(dtype.instance_type)

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        slots = (builder.gep(values[0], [builder.add(values[1], I64(k))]) for k in range(2))
        address, size = map(builder.load, slots)
        pointer = builder.inttoptr(address, context.get_value_type(kind).elements[0])
        return cgutils.make_anonymous_struct(builder, [pointer, size])

    return kind(arguments, types.int64, dtype), lower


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
    address = Memory(context, builder, kind, values[0]).address(at)
    if len(values) == 2:
        return builder.load(address)
    builder.store(context.cast(builder, values[2], kinds[1], kind.dtype), address)
    return context.get_dummy_value()
