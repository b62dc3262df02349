"""The functions that the table of operations names, and its reductions."""

import triton
import triton.language as tl


@triton.jit
def where(condition: tl.tensor, a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.where(condition != 0, a, b)


@triton.jit
def absolute(x: tl.tensor) -> tl.tensor:
    return tl.abs(x)


# In float32, Triton's plain forms of these two are approximate.
@triton.jit
def divide(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    if b.dtype == tl.float32:
        return tl.div_rn(a, b)
    else:  # noqa: RET505  (Triton compiles what follows a return too.)
        return a / b


@triton.jit
def sqrt(x: tl.tensor) -> tl.tensor:
    if x.dtype == tl.float32:
        return tl.sqrt_rn(x)
    else:  # noqa: RET505
        return tl.sqrt(x)


@triton.jit
def exp(x: tl.tensor) -> tl.tensor:
    return tl.exp(x)


@triton.jit
def log(x: tl.tensor) -> tl.tensor:
    return tl.log(x)


@triton.jit
def sin(x: tl.tensor) -> tl.tensor:
    return tl.sin(x)


@triton.jit
def cos(x: tl.tensor) -> tl.tensor:
    return tl.cos(x)


@triton.jit
def erf(x: tl.tensor) -> tl.tensor:
    return tl.erf(x)


@triton.jit
def floor(x: tl.tensor) -> tl.tensor:
    return tl.floor(x)


# These three pass a NaN on, as PyTorch's forms do.
@triton.jit
def heaviside(x: tl.tensor) -> tl.tensor:
    return tl.where(x >= 0, 1, tl.where(x < 0, 0, x))


@triton.jit
def maximum(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.where(b != b, b, tl.where(a < b, b, a))


@triton.jit
def minimum(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.where(b != b, b, tl.where(a > b, b, a))


@triton.jit
def rint(x: tl.tensor) -> tl.tensor:
    """A tie goes to the even number."""
    low = tl.floor(x)
    odd = low != 2 * tl.floor(low * 0.5)
    return tl.where((x - low > 0.5) | ((x - low == 0.5) & odd), low + 1, low)


@triton.jit
def _reciprocal(k: tl.constexpr, like: tl.tensor) -> tl.tensor:
    """Triton 3.0 would round a plain 1 / k to float32, also beside a float64."""
    return tl.full(like.shape, 1 / k, like.dtype)


@triton.jit
def expm1(x: tl.tensor) -> tl.tensor:
    """Near 0, by the Taylor series."""
    series = x * 0 + 1
    for k in tl.static_range(13, 1, -1):
        series = 1 + series * x * _reciprocal(k, x)
    return tl.where(tl.abs(x) < 0.35, series * x, tl.exp(x) - 1)


@triton.jit
def log1p(x: tl.tensor) -> tl.tensor:
    """The factor undoes the rounding of 1 + x."""
    u = x + 1
    return tl.where((u == 1) | (x == float("inf")), x, tl.log(u) * divide(x, u - 1))


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    t = expm1(-2 * tl.abs(x))
    return divide(tl.where(x < 0, t, -t), t + 2)


@triton.jit
def atan(x: tl.tensor) -> tl.tensor:
    """The angle is halved three times, and then found by the Taylor series."""
    y = tl.where(tl.abs(x) > 1e17, tl.where(x < 0, -1e17, 1e17), x)
    for _ in tl.static_range(3):
        y = divide(y, 1 + sqrt(1 + y * y))
    series = y * 0
    for k in tl.static_range(23, 0, -2):
        series = _reciprocal(k, y) - series * y * y
    return 8 * y * series


@triton.jit
def power(x: tl.tensor, p: tl.tensor) -> tl.tensor:
    x, p = tl.broadcast(x, p)
    size = tl.where((p == 0) | (x == 1), 1, tl.exp(p * tl.log(tl.abs(x))))
    signed = tl.where(p != 2 * tl.floor(p * 0.5), -size, size)
    return tl.where(x < 0, tl.where(p == tl.floor(p), signed, float("nan")), size)


@triton.jit
def reduce_sum(x: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    return tl.sum(x, axis)


@triton.jit
def reduce_max(x: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    """The sum passes a NaN on, which `tl.max` would not."""
    return tl.max(x, axis) + tl.sum(tl.where(x != x, x, 0), axis)


@triton.jit
def any_in_row(flags: tl.tensor) -> tl.tensor:
    return tl.max(flags.to(tl.int32), 1)[:, None] != 0


@triton.jit
def count_up(uniform: tl.tensor, mean: tl.tensor, first: tl.tensor, chance: tl.tensor) -> tl.tensor:
    """As `graph.choices.count_up`, with its tail."""
    nothing = 0 * (uniform + mean)
    k, chance = first + nothing, chance + nothing
    count, total = k, chance
    goes_on = (uniform >= total) & (k + 1 > k)
    while tl.max(goes_on.to(tl.int32)) > 0:
        count, k = count + goes_on.to(k.dtype), k + 1
        chance = divide(chance * mean, k)
        total += chance
        goes_on = goes_on & (uniform >= total) & ((k < mean) | (chance > 1e-8)) & (k + 1 > k)
    return count
