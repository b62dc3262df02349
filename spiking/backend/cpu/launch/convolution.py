"""Convolution over all steps at once, with the channels last in memory.

A *frame* is one step of one sample. A convolution of sparse frames is event-driven; the rest of it
is PyTorch's.
"""

import math
from typing import Any

import torch
from torch import Tensor

from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.launch.copies import transpose
from spiking.backend.cpu.launch.products import may_skip_zeros
from spiking.backend.cpu.launch.threads import run_kernel, thread_count
from spiking.backend.cpu.library.sizes import VECTOR_BYTES
from spiking.backend.cpu.library.windows import convolve
from spiking.backend.cpu.write.tables import Sizes, Window, conv_tables
from spiking.backend.graph import windows
from spiking.backend.shapes import BATCH, sample_shape
from spiking.backend.tensors import refuse_second_derivative

#: With fewer elements than this on either side, a kernel is not worth its launch.
_SMALLEST = 1 << 17
#: The share of inputs that may be events, for a convolution of few channels and of many.
_DENSITY_FEW, _DENSITY_MANY = 0.5, 0.25


def _frames(count: int, channels: int, space: Sizes, dtype: torch.dtype) -> Tensor:
    return workspace.empty((count, *space, channels), dtype).movedim(-1, 1)


def _packed(x: Tensor) -> Tensor:
    """[frames, *space, channels], contiguous."""
    if (packed := x.movedim(1, -1)).is_contiguous() and not x.is_neg():
        return packed
    return transpose(x.flatten(2)).view(packed.shape)


def _channels_last(x: Tensor) -> Tensor:
    """With the strides by which PyTorch knows the layout, even for one channel."""
    packed = x.movedim(1, -1).contiguous()
    return packed.flatten().view(packed.shape).movedim(-1, 1)


def _convolve(x: Tensor, y: Tensor, weight: Tensor, window: Window, *, backwards: bool) -> Tensor:
    """Fill y; or backwards, where y is a gradient, return that of the weight."""
    (filters, channels), taps = weight.shape[:2], math.prod(window.size)
    lanes, threads = VECTOR_BYTES // x.itemsize, thread_count(y.numel())
    vectors = 1 + (filters > lanes)
    width = vectors * lanes
    share, size, positions = math.ceil(len(x) / threads), x[0].numel(), y[0, 0].numel()
    shape = (math.ceil(filters / width), channels * taps, width)
    panels = workspace.empty((threads, *shape) if backwards else shape, x.dtype).zero_()
    if not backwards:
        rows = torch.nn.functional.pad(weight.flatten(1), (0, 0, 0, -filters % width))
        panels.copy_(rows.unflatten(0, (-1, width)).mT)
    fed, origin = conv_tables(window, channels)
    run_kernel(
        convolve, x.dtype, threads,
        frames=len(x), share=share, size=size, channels=channels, positions=positions,
        filters=filters, x=_packed(x), y=_packed(y), panels=panels, fed=fed, origin=origin,
        planes=workspace.empty((threads, (positions + 1) * width), x.dtype),
        index=workspace.empty((threads, size), torch.int32),
        value=workspace.empty((threads, size), x.dtype),
        taps=taps, vectors=vectors, backwards=backwards,
    )  # fmt: skip
    return panels.sum(0).mT.flatten(0, 1)[:filters].reshape(weight.shape) if backwards else y


class _Conv(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, window: Window) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.window = window
        y = _frames(len(x), len(weight), window.positions, x.dtype)
        return _convolve(x, y, weight, window, backwards=False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        (x, weight), window = ctx.saved_tensors, ctx.window
        gradient = _packed(gradient).movedim(-1, 1)
        for_x = for_weight = None
        if ctx.needs_input_grad[0]:
            for_x = torch.ops.aten.convolution_backward(
                gradient, x, _channels_last(weight), None, window.stride, window.before,
                window.dilation, False, [0] * len(window.size), 1, (True, False, False),
            )[0]  # fmt: skip
        if ctx.needs_input_grad[1]:
            for_weight = _convolve(x, gradient, weight, window, backwards=True)
        return for_x, for_weight, None


def conv(x: Tensor, weight: Tensor, **options: Any) -> Tensor:
    """`windows.conv`, for x that may be mostly zeros."""
    y = sample_shape(windows.conv_shape((BATCH, *x.shape[1:]), weight.shape, **options))
    if x.ndim > 5 or len(x) * math.prod(y) < _SMALLEST:
        return windows.conv(x, weight, **options)
    given = {"stride": 1, "padding": 0, "dilation": 1, **options}
    groups, window = given.pop("groups", 1), Window.of(x.shape[1:], y, weight.shape[2:], **given)
    lopsided = given["padding"] == "same" and any(k % 2 == 0 for k in window.size)
    if groups == 1 and not lopsided and _is_sparse(x, weight) and may_skip_zeros(weight):
        return _Conv.apply(x, weight, window)
    return windows.conv(_channels_last(x), _channels_last(weight), **options)


def _is_sparse(x: Tensor, weight: Tensor) -> bool:
    """Judged by a few frames, spread over steps and samples."""
    some = x.detach()[:: len(x) // 8 | 1]
    filled = min(1, len(weight) * x.itemsize / VECTOR_BYTES)
    limit = filled * (_DENSITY_FEW if x.shape[1] < 8 else _DENSITY_MANY)
    return bool(some.count_nonzero() < limit * some.numel())
