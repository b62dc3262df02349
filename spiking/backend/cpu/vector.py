"""A SIMD vector type for Numba, with arithmetic and elementary functions.

Kernels use explicit vectors because an auto-vectoriser gives up, silently, on a step with many
arrays or a call to `exp`. LLVM splits a vector into as many registers as the processor needs.
Arithmetic is IEEE and is never contracted, so that it rounds exactly as PyTorch's does.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


class Vector(types.Type):  # type: ignore[misc]
    """Numba's type for `lanes` floats."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def call_llvm(builder: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    """Emit a call to an LLVM intrinsic or a C function."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def suffix(vector: Any) -> str:
    """How the names of LLVM's intrinsics spell a vector type."""
    return f"v{vector.count}{vector.element.intrinsic_name}"


def shuffle(builder: Any, a: Any, b: Any, order: Sequence[int]) -> Any:
    """The lanes of a and b, numbered through, in the given order."""
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return builder.shuffle_vector(a, b, indices)


def repeat(builder: Any, scalar: Any, lanes: int) -> Any:
    """A vector with the same value in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), None)
    return shuffle(
        builder, builder.insert_element(empty, scalar, ir.IntType(32)(0)), empty, [0] * lanes
    )


class _Lanes:
    """A vector in LLVM's IR, on which Python's operators emit instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        self.single = isinstance(value.type.element, ir.FloatType)
        self.mantissa, self.bias = (23, 127) if self.single else (52, 1023)
        self.integers = ir.VectorType(ir.IntType(32 if self.single else 64), value.type.count)

    def raw(self, other: Any) -> Any:
        if isinstance(other, _Lanes):
            return other.value
        return ir.Constant(self.value.type, [float(other)] * self.value.type.count)

    def emit(self, instruction: str, *operands: Any) -> "_Lanes":
        return _Lanes(self.builder, getattr(self.builder, instruction)(*map(self.raw, operands)))

    def llvm(self, name: str, *others: Any) -> "_Lanes":
        name = f"llvm.{name}.{suffix(self.value.type)}"
        operands = [self.value, *map(self.raw, others)]
        return _Lanes(self.builder, call_llvm(self.builder, name, self.value.type, operands))

    def libm(self, name: str, *others: "_Lanes") -> "_Lanes":
        """A function of the C library, lane by lane."""
        result = self.value
        for lane in map(ir.IntType(32), range(self.value.type.count)):
            operands = [self.builder.extract_element(x.value, lane) for x in (self, *others)]
            value = call_llvm(self.builder, name + "f" * self.single, operands[0].type, operands)
            result = self.builder.insert_element(result, value, lane)
        return _Lanes(self.builder, result)

    def choose(self, relation: str, other: Any, yes: Any, no: Any) -> "_Lanes":
        """`yes` where the relation holds, else `no`. Of a NaN, only `!=` holds."""
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        holds = compare(relation, self.value, self.raw(other))
        return _Lanes(self.builder, self.builder.select(holds, self.raw(yes), self.raw(no)))

    def on_bits(self, *steps: tuple[str, int]) -> "_Lanes":
        """Apply integer instructions to the bit pattern."""
        bits = self.builder.bitcast(self.value, self.integers)
        for instruction, operand in steps:
            constant = ir.Constant(self.integers, [operand] * self.integers.count)
            bits = getattr(self.builder, instruction)(bits, constant)
        return _Lanes(self.builder, self.builder.bitcast(bits, self.value.type))

    def polynomial(self, coefficients: Sequence[float]) -> "_Lanes":
        """The coefficients start with the constant term."""
        result = _Lanes(self.builder, self.raw(coefficients[-1]))
        for coefficient in reversed(coefficients[:-1]):
            result = result.llvm("fmuladd", self, coefficient)
        return result

    def __add__(self, other: Any) -> "_Lanes":
        return self.emit("fadd", self, other)

    def __sub__(self, other: Any) -> "_Lanes":
        return self.emit("fsub", self, other)

    def __mul__(self, other: Any) -> "_Lanes":
        return self.emit("fmul", self, other)

    def __truediv__(self, other: Any) -> "_Lanes":
        return self.emit("fdiv", self, other)


def _lanewise(function: Callable[..., _Lanes], name: Any = None, arity: int = 0) -> Any:
    """Make `function`, which emits IR, callable in kernels on vectors mixed with numbers."""
    arity = arity or function.__code__.co_argcount
    name = name or (lambda: None)

    def result_type(*operands: Any) -> Vector | None:
        vectors = {operand for operand in operands if isinstance(operand, Vector)}
        fitting = all(isinstance(operand, Vector | types.Number) for operand in operands)
        return vectors.pop() if len(vectors) == 1 and fitting else None

    typers = [
        lambda a: result_type(a),
        lambda a, b: result_type(a, b),
        lambda a, b, c: result_type(a, b, c),
    ]
    type_callable(name)(lambda context: typers[arity - 1])

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        vector = signature.return_type
        operands = [
            value
            if kind == vector
            else repeat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return function(*(_Lanes(builder, operand) for operand in operands)).value

    for first in range(arity):
        lower_builtin(name, *[types.Number] * first, Vector, *[types.Any] * (arity - first - 1))(
            lower
        )
    return name


def _comparison(relation: str) -> Callable[[_Lanes, _Lanes], _Lanes]:
    return lambda a, b: a.choose(relation, b, 1, 0)


for _name in ("add", "sub", "mul", "truediv"):
    _lanewise(getattr(operator, _name), getattr(operator, _name), 2)
for _name, _relation in {"gt": ">", "ge": ">=", "lt": "<", "eq": "==", "ne": "!="}.items():
    _lanewise(_comparison(_relation), getattr(operator, _name))
_lanewise(lambda x: x.emit("fneg", x), operator.neg)

# ln 2 in two parts, of which the first has so few bits that its multiples are exact.
_LN2_HIGH = 355 / 512
_LN2_LOW = -2.1219444005469058e-4


def _exp_parts(x: _Lanes) -> tuple[_Lanes, _Lanes, _Lanes]:
    """(p, a, b) with exp(x) = (1 + p)·a·b, where a and b are powers of two and p is small."""
    limit = 104 if x.single else 746
    x = x.choose("<", -limit, -limit, x.choose(">", limit, limit, x))
    n = (x * math.log2(math.e)).llvm("rint")
    r = n.llvm("fmuladd", -_LN2_LOW, n.llvm("fmuladd", -_LN2_HIGH, x))
    p = r * r.polynomial([1 / math.factorial(k) for k in range(1, 8 if x.single else 14)])
    half = (n * 0.5).llvm("rint")
    # Adding 2**mantissa leaves a whole number in the lowest bits, to be shifted into the exponent.
    a, b = ((k + (2**x.mantissa + x.bias)).on_bits(("shl", x.mantissa)) for k in (half, n - half))
    return p, a, b


def _exp(x: _Lanes) -> _Lanes:
    p, a, b = _exp_parts(x)
    return (p + 1) * a * b


def _expm1(x: _Lanes) -> _Lanes:
    p, a, b = _exp_parts(x)
    return x.choose(">", 40, (p + 1) * a * b, p.llvm("fmuladd", a * b, a * b - 1))


def _tanh(x: _Lanes) -> _Lanes:
    t = _expm1(x.llvm("fabs") * -2)
    return (t / (t + 2)).llvm("copysign", x)


def _log(x: _Lanes) -> _Lanes:
    """With x = m·2**n and m near 1, log m = 2·atanh((m − 1) / (m + 1))."""
    shift = x.mantissa
    m = x.on_bits(("and_", 2**shift - 1), ("or_", x.bias << shift))
    n = x.on_bits(("lshr", shift), ("or_", (x.bias + shift) << shift)) - (2**shift + x.bias)
    n, m = m.choose(">", math.sqrt(2), n + 1, n), m.choose(">", math.sqrt(2), m * 0.5, m)
    s = (m - 1) / (m + 1)
    series = s * (s * s).polynomial([2 / k for k in range(1, 11 if x.single else 23, 2)])
    result = n.llvm("fmuladd", _LN2_HIGH, n.llvm("fmuladd", _LN2_LOW, series))
    result = x.choose("==", math.inf, x, result)
    return x.choose(">", 0, result, x.choose("==", 0, -math.inf, math.nan))


def _log1p(x: _Lanes) -> _Lanes:
    """The factor undoes the rounding of 1 + x."""
    u = x + 1
    return u.choose("==", 1, x, u.choose("==", math.inf, x, _log(u) * (x / (u - 1))))


exp, expm1, tanh, log, log1p = map(_lanewise, [_exp, _expm1, _tanh, _log, _log1p])
absolute = _lanewise(lambda x: x.llvm("fabs"))
sqrt = _lanewise(lambda x: x.llvm("sqrt"))
floor = _lanewise(lambda x: x.llvm("floor"))
rint = _lanewise(lambda x: x.llvm("rint"))
sin = _lanewise(lambda x: x.libm("sin"))
cos = _lanewise(lambda x: x.libm("cos"))
atan = _lanewise(lambda x: x.libm("atan"))
erf = _lanewise(lambda x: x.libm("erf"))
power = _lanewise(lambda x, p: x.libm("pow", p))
multiply_add = _lanewise(lambda a, b, c: a.llvm("fmuladd", b, c))
where = _lanewise(lambda condition, a, b: condition.choose("!=", 0, a, b))
# These three pass a NaN on, as PyTorch's forms do.
heaviside = _lanewise(lambda x: x.choose(">=", 0, 1, x.choose("<", 0, 0, x)))
maximum = _lanewise(lambda a, b: b.choose("!=", b, b, a.choose("<", b, b, a)))
minimum = _lanewise(lambda a, b: b.choose("!=", b, b, a.choose(">", b, b, a)))


@intrinsic(prefer_literal=True)
def rotate(context: Any, vector: Vector, by: Any) -> Any:
    """Move each lane `by` places down, in a circle."""

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        order = [(lane + by.literal_value) % vector.lanes for lane in range(vector.lanes)]
        return shuffle(builder, values[0], values[0], order)

    return vector(vector, by), lower


@intrinsic
def lane_bits(context: Any, vector: Vector) -> Any:
    """An integer with bit k set where lane k is not zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        flags = builder.fcmp_unordered("!=", values[0], ir.Constant(values[0].type, None))
        return builder.zext(builder.bitcast(flags, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector), lower
