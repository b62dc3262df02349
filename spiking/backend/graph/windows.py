"""Convolution and pooling: their PyTorch forms and shape rules, on [batch, channels, *space]."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional, grad

from spiking.backend.errors import GraphError
from spiking.backend.shapes import BATCH, Shape, concrete, per_sample, sample_shape

_REDUCE: dict[str, Any] = {
    "max": torch.amax,
    "min": torch.amin,
    "mean": torch.mean,
    "sum": torch.sum,
}
POOLINGS = tuple(_REDUCE)
#: One number for all axes of space, or one for each.
PerAxis = int | Sequence[int]


def per_axis(name: str, value: PerAxis, axes: int, least: int = 1) -> tuple[int, ...]:
    """An option with its value for each axis."""
    values = tuple(value) if isinstance(value, Sequence) else (value,) * axes
    if len(values) != axes or not all(hasattr(x, "__index__") and x >= least for x in values):
        raise GraphError(
            f"{name} must be a whole number from {least} up, or {axes} of them, not {value!r}"
        )
    return tuple(map(int, values))


def space_of(x: Shape) -> tuple[int, ...]:
    """The axes after the channels."""
    if not per_sample(x) or not 3 <= len(x) <= 6:
        raise GraphError(f"it needs channels and then 1 to 4 axes of space, not {sample_shape(x)}")
    return sample_shape(x)[1:]


def _require_plain_in_4d(x: Shape, padding: PerAxis | str, dilation: PerAxis) -> None:
    if len(x) == 6 and (padding, dilation) != (0, 1):
        raise GraphError(
            "with 4 axes of space there is no padding or dilation; use SharedProjection"
        )


def _positions(
    x: Shape, kernel_size: PerAxis, stride: PerAxis, padding: PerAxis | str, dilation: PerAxis
) -> tuple[int, ...]:
    """How many times the window fits along each axis."""
    space = space_of(x)
    sizes = per_axis("kernel_size", kernel_size, len(space))
    strides = per_axis("stride", stride, len(space))
    gaps = per_axis("dilation", dilation, len(space))
    if padding == "same":
        if max(strides) > 1:
            raise GraphError('padding="same" needs a stride of 1')
        return space
    margins = per_axis("padding", 0 if padding == "valid" else padding, len(space), 0)  # type: ignore[arg-type]
    axes = zip(space, sizes, strides, gaps, margins, strict=True)
    found = tuple((n + 2 * p - d * (k - 1) - 1) // s + 1 for n, k, s, d, p in axes)
    if min(found) < 1:
        raise GraphError(f"the window {sizes} is larger than {space}; pad, or use a smaller one")
    return found


def thinned(
    x: Tensor, weight: Sequence[int], options: dict[str, Any]
) -> tuple[Tensor, dict[str, Any]]:
    """The same convolution without a stride, if its kernel is one point with an odd few channels.

    With AVX2 and channels last, oneDNN's gradient of such a weight runs out of bounds, or for ever.
    """
    if not x.is_cpu or math.prod(weight[2:]) > 1 or weight[1] % 16 == 0:
        return x, options
    strides, padding = (
        per_axis("stride", options.get("stride", 1), x.ndim - 2),
        options.get("padding", 0),
    )
    if max(strides) == 1 or (padding != "valid" and any(per_axis("", padding, x.ndim - 2, 0))):
        return x, options
    kept = [slice(None, None, k) for k in (1, 1, *strides)]
    return x[tuple(kept)], options | {"stride": 1}


def conv(x: Tensor, weight: Tensor, **options: Any) -> Tensor:
    if x.ndim <= 5:
        x, options = thinned(x, weight.shape, options)
        return getattr(functional, f"conv{x.ndim - 2}d")(x, weight, **options)
    # PyTorch stops at three axes, so the windows along the first become channels.
    first, *others = per_axis("stride", options.get("stride", 1), 4)
    windows = x.unfold(2, weight.shape[2], first).permute(0, 2, 1, 6, 3, 4, 5)
    folded = windows.flatten(2, 3).flatten(0, 1)
    y = conv(folded, weight.flatten(1, 2), stride=others, groups=options.get("groups", 1))
    return y.unflatten(0, (len(x), -1)).transpose(1, 2)


def conv_pre(post: Tensor, x: Tensor, *, kernel_size: PerAxis, **options: Any) -> Tensor:
    """For each weight of `conv`, its neurons' products, summed over batch and positions."""
    shape = conv_pre_shape(
        (BATCH, *post.shape[1:]), (BATCH, *x.shape[1:]), kernel_size=kernel_size, **options
    )
    if x.ndim <= 5 and not isinstance(options.get("padding"), str):
        x, options = thinned(x, sample_shape(shape), options)
        return getattr(grad, f"conv{x.ndim - 2}d_weight")(x, shape, post, **options)
    _, transpose = torch.func.vjp(
        lambda w: conv(x, w, **options), x.new_zeros(sample_shape(shape))
    )[:2]
    return transpose(post)[0]


def conv_back(gradient: Tensor, swapped: Tensor, *, shape: Shape, **options: Any) -> Tensor:
    """The gradient of `conv`'s input, which has that shape. The weights are `swap_channels`'."""
    weight = swap_channels(swapped, options.get("groups", 1))
    with torch.enable_grad():
        x = gradient.new_zeros(concrete(shape, len(gradient)), requires_grad=True)
        return torch.autograd.grad(conv(x, weight, **options), x, gradient)[0]


def swap_channels(weight: Any, groups: int) -> Any:
    """A tensor or symbol of weights, with the channels in and out exchanged within each group."""
    filters, channels, *size = weight.shape
    swapped = weight.reshape(groups, filters // groups, channels, *size).movedim(1, 2)
    return swapped.reshape(groups * channels, filters // groups, *size)


def conv_pre_shape(post: Shape, x: Shape, *, kernel_size: PerAxis, **options: Any) -> Shape:
    window = per_axis("kernel_size", kernel_size, len(space_of(x)))
    shape = (sample_shape(post)[0], sample_shape(x)[0] // options.get("groups", 1), *window)
    if (delivered := conv_shape(x, shape, **options)) != post:
        raise GraphError(f"this convolution takes {x} to {delivered}, not {post}")
    return shape


def pad(x: Tensor, *, margins: Sequence[tuple[int, int]], value: float | str = 0.0) -> Tensor:
    """Extend the last axes by a value, or by their "border". A negative margin cuts."""
    if not isinstance(value, str):
        return functional.pad(x, [side for pair in reversed(margins) for side in pair], value=value)
    for axis, (before, after) in enumerate(margins, x.ndim - len(margins)):
        index = torch.arange(-before, x.shape[axis] + after, device=x.device)
        x = x.index_select(axis, index.clamp(0, x.shape[axis] - 1))
    return x


def pad_shape(x: Shape, *, margins: Sequence[tuple[int, int]], value: float | str = 0.0) -> Shape:
    sizes = sample_shape(x)[-len(margins) :]
    return (*x[: -len(margins)], *(n + sum(pair) for n, pair in zip(sizes, margins, strict=True)))


def conv_shape(
    x: Shape,
    weight: Shape,
    *,
    stride: PerAxis = 1,
    padding: PerAxis | str = 0,
    dilation: PerAxis = 1,
    groups: int = 1,
) -> Shape:
    space, kernel = space_of(x), sample_shape(weight)
    if len(kernel) != len(x) or kernel[1] * groups != x[1] or kernel[0] % groups:
        raise GraphError(
            f"for {x} in {groups} groups, the weight must be [channels out, channels in / groups] "
            f"and then {len(space)} axes, not {weight}"
        )
    _require_plain_in_4d(x, padding, dilation)
    return (BATCH, kernel[0], *_positions(x, kernel[2:], stride, padding, dilation))


def pool(
    x: Tensor,
    *,
    kernel_size: PerAxis,
    operation: str = "max",
    stride: PerAxis | None = None,
    padding: PerAxis = 0,
    dilation: PerAxis = 1,
) -> Tensor:
    """Padding counts as 0 in a sum or mean, and never wins a maximum or minimum."""
    axes = x.ndim - 2
    size = per_axis("kernel_size", kernel_size, axes)
    if axes == 4:
        for axis, step in enumerate(per_axis("stride", stride or size, axes), 2):
            x = _REDUCE[operation](x.unfold(axis, size[axis - 2], step), -1)
        return x
    window = size, stride or size, padding
    if operation in ("max", "min"):
        largest = getattr(functional, f"max_pool{axes}d")
        return (
            largest(x, *window, dilation) if operation == "max" else -largest(-x, *window, dilation)
        )
    if operation == "mean" and max(per_axis("dilation", dilation, axes)) == 1:
        return getattr(functional, f"avg_pool{axes}d")(x, *window)
    ones = x.new_ones(x.shape[1], 1, *size)
    total = conv(
        x, ones, stride=stride or size, padding=padding, dilation=dilation, groups=len(ones)
    )
    return total if operation == "sum" else total / math.prod(size)


def unpool(gradient: Tensor, x: Tensor | None = None, *, shape: Shape, **options: Any) -> Tensor:
    """The gradient of `pool`'s input, which has that shape. A sum or mean does not need x."""
    x = gradient.new_zeros(concrete(shape, len(gradient))) if x is None else x
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(pool(x, **options), x, gradient)[0]


def pool_shape(
    x: Shape,
    *,
    kernel_size: PerAxis,
    operation: str = "max",
    stride: PerAxis | None = None,
    padding: PerAxis = 0,
    dilation: PerAxis = 1,
) -> Shape:
    if operation not in POOLINGS:
        raise GraphError(f"operation must be one of {POOLINGS}, not {operation!r}")
    size = per_axis("kernel_size", kernel_size, len(space_of(x)))
    if any(
        2 * p > k for p, k in zip(per_axis("padding", padding, len(size), 0), size, strict=True)
    ):
        raise GraphError(f"the padding {padding} must be at most half of the window {size}")
    _require_plain_in_4d(x, padding, dilation)
    return (
        BATCH,
        x[1],
        *_positions(x, size, size if stride is None else stride, padding, dilation),
    )
