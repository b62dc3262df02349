"""The elementary functions that the table of operations names, on vectors.

The common ones are worked out here, in all lanes at once. The rest go to the C library.
"""

import math
from collections.abc import Sequence
from typing import Any

from spiking.backend.cpu.compiler.ir import code
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import BYTES, Vector, alike, literal, vector
from spiking.backend.cpu.library.lanes import lane_bits

# ln 2 in two parts, of which the first has so few bits that its multiples are exact.
_LN2_HIGH = 355 / 512
_LN2_LOW = -2.1219444005469058e-4
#: For each kind of real, the bits of its mantissa and the bias of its exponent.
_FORMATS = {"float": (23, 127), "double": (52, 1023)}


def multiply_add(a: Vector, b: Any, c: Any) -> Vector:
    """a·b + c, rounded once where the processor can do that."""
    return a.intrinsic("fmuladd", b, c)


def where(condition: Vector, a: Any, b: Any) -> Vector:
    return condition.choose("!=", 0, a, b)


def divide(a: Any, b: Vector) -> Vector:
    return a / b


def absolute(x: Vector) -> Vector:
    return x.intrinsic("fabs")


def sqrt(x: Vector) -> Vector:
    return x.intrinsic("sqrt")


def floor(x: Vector) -> Vector:
    return x.intrinsic("floor")


def rint(x: Vector) -> Vector:
    return x.intrinsic("rint")


# These three pass a NaN on, as PyTorch's forms do.
def heaviside(x: Vector) -> Vector:
    return x.choose(">=", 0, 1, x.choose("<", 0, 0, x))


def maximum(a: Vector, b: Any) -> Vector:
    a, b = alike(a, b)
    return b.choose("!=", b, b, a.choose("<", b, b, a))


def minimum(a: Vector, b: Any) -> Vector:
    a, b = alike(a, b)
    return b.choose("!=", b, b, a.choose(">", b, b, a))


def exp(x: Vector) -> Vector:
    p, a, b = _exp_parts(x)
    return (p + 1) * a * b


def expm1(x: Vector) -> Vector:
    p, a, b = _exp_parts(x)
    return x.choose(">", 40, (p + 1) * a * b, multiply_add(p, a * b, a * b - 1))


def tanh(x: Vector) -> Vector:
    t = expm1(absolute(x) * -2)
    return (t / (t + 2)).intrinsic("copysign", x)


def log(x: Vector) -> Vector:
    """With x = m·2**n and m near 1, log m = 2·atanh((m − 1) / (m + 1))."""
    shift, bias = _FORMATS[x.element]
    m = _on_bits(x, ("and", 2**shift - 1), ("or", bias << shift))
    n = _on_bits(x, ("lshr", shift), ("or", (bias + shift) << shift)) - (2**shift + bias)
    n, m = m.choose(">", math.sqrt(2), n + 1, n), m.choose(">", math.sqrt(2), m * 0.5, m)
    s = (m - 1) / (m + 1)
    powers = range(1, 11 if x.element == "float" else 23, 2)
    series = s * _polynomial(s * s, [2 / k for k in powers])
    result = multiply_add(n, _LN2_HIGH, multiply_add(n, _LN2_LOW, series))
    result = x.choose("==", math.inf, x, result)
    return x.choose(">", 0, result, x.choose("==", 0, -math.inf, math.nan))


def log1p(x: Vector) -> Vector:
    """The factor undoes the rounding of 1 + x."""
    u = x + 1
    return u.choose("==", 1, x, u.choose("==", math.inf, x, log(u) * (x / (u - 1))))


def sin(x: Vector) -> Vector:
    return _lane_by_lane("sin", x)


def cos(x: Vector) -> Vector:
    return _lane_by_lane("cos", x)


def atan(x: Vector) -> Vector:
    return _lane_by_lane("atan", x)


def erf(x: Vector) -> Vector:
    return _lane_by_lane("erf", x)


def power(x: Vector, p: Vector) -> Vector:
    return _lane_by_lane("pow", x, p)


@routine
def count_up(uniform: Vector, mean: Vector, k: Vector, chance: Vector) -> Vector:
    """As `graph.choices.count_up`, with its tail."""
    count, total = k + 0 * (uniform + mean), chance
    goes_on = (uniform >= total) * (k + 1 > k)
    while lane_bits(goes_on):
        count, k = count + goes_on, k + 1
        chance = chance * mean / k
        total = total + chance
        goes_on = goes_on * (uniform >= total) * maximum(k < mean, chance > 1e-8) * (k + 1 > k)
    return count


def _exp_parts(x: Vector) -> tuple[Vector, Vector, Vector]:
    """(p, a, b) with exp(x) = (1 + p)·a·b, where a and b are powers of two and p is small."""
    mantissa, bias = _FORMATS[x.element]
    limit, terms = (104, 7) if x.element == "float" else (746, 13)
    x = x.choose("<", -limit, -limit, x.choose(">", limit, limit, x))
    n = rint(x * math.log2(math.e))
    r = multiply_add(n, -_LN2_LOW, multiply_add(n, -_LN2_HIGH, x))
    p = r * _polynomial(r, [1 / math.factorial(k + 1) for k in range(terms)])
    half = rint(n * 0.5)  # 2**n itself may be out of range where the result is not.
    # Adding 2**mantissa leaves a whole number in the lowest bits, to be shifted into the exponent.
    a, b = (_on_bits(k + (2**mantissa + bias), ("shl", mantissa)) for k in (half, n - half))
    return p, a, b


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """The coefficients start with the constant term."""
    result = vector(coefficients[-1], x.lanes)
    for coefficient in reversed(coefficients[:-1]):
        result = multiply_add(result, x, coefficient)
    return result


def _on_bits(x: Vector, *steps: tuple[str, int]) -> Vector:
    """Apply integer instructions, each with a constant operand, to the bit pattern."""
    element = f"i{8 * BYTES[x.element]}"
    type = f"<{x.lanes} x {element}>"
    bits = code().compute(f"bitcast {x} to {type}")
    for instruction, operand in steps:
        constant = literal(element, [operand] * x.lanes)
        bits = code().compute(f"{instruction} {type} {bits}, {constant.name}")
    return x.named(code().compute(f"bitcast {type} {bits} to {x.type}"))


def _lane_by_lane(function: str, *operands: Vector) -> Vector:
    """A function of the C library."""
    result = operands[0]
    function += "f" if result.element == "float" else ""
    for lane in range(result.lanes):
        reals = [Vector(1, code().compute(f"extractelement {x}, i32 {lane}")) for x in operands]
        real = Vector(1, code().call(result.element, function, *reals))
        result = result.named(code().compute(f"insertelement {result}, {real}, i32 {lane}"))
    return result
