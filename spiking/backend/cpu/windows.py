"""Convolution and pooling over all steps at once, with the channels last in memory.

A *frame* is one step of one sample. Tables say which position each *tap* of a window reads, so one
kernel serves every number of axes, stride, padding and dilation. A convolution of sparse frames is
event-driven; the rest of it is PyTorch's.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiking.backend import windows
from spiking.backend.cpu import workspace
from spiking.backend.cpu.products import is_finite, transpose
from spiking.backend.cpu.sizes import VECTOR_BYTES
from spiking.backend.cpu.threads import run_kernel, thread_count
from spiking.backend.shapes import BATCH, Shape, concrete, sample_shape
from spiking.backend.tensors import refuse_second_derivative
from spiking.backend.windows import PerAxis, per_axis

Sizes = tuple[int, ...]
#: With fewer elements than this on either side, a kernel is not worth its launch.
_SMALLEST = 1 << 17
#: The share of inputs that may be events, for a convolution of few channels and of many.
_DENSITY_FEW, _DENSITY_MANY = 0.5, 0.25
_SIGNS = {"max": 1, "min": -1, "sum": 0, "mean": 0}


class _Window(NamedTuple):
    """How a window moves over `space`, to give `positions`."""

    space: Sizes
    positions: Sizes
    size: Sizes
    stride: Sizes
    before: Sizes
    dilation: Sizes

    def reads(self) -> np.ndarray:
        """The rank that each tap reads at each position, or -1 in the padding."""
        at, tap = (
            np.indices(each).reshape(len(each), -1).T for each in (self.positions, self.size)
        )
        where = (at * self.stride - self.before)[:, None] + tap * self.dilation
        ranks = np.ravel_multi_index(tuple(np.moveaxis(where, -1, 0)), self.space, mode="clip")
        return np.where(((where >= 0) & (where < self.space)).all(-1), ranks, -1)


def _window(
    x: Tensor, y: Sizes, size: PerAxis, stride: PerAxis, padding: Any, dilation: PerAxis
) -> _Window:
    sizes, strides, gaps = (per_axis("", each, x.ndim - 2) for each in (size, stride, dilation))
    if padding == "same":
        padding = [gap * (k - 1) // 2 for gap, k in zip(gaps, sizes, strict=True)]
    before = per_axis("", 0 if padding == "valid" else padding, len(sizes), 0)
    return _Window(tuple(x.shape[2:]), y[1:], sizes, strides, before, gaps)


def _table(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.int32))


@functools.lru_cache(64)
def _pool_table(window: _Window, channels: int) -> tuple[Tensor, bool]:
    """Where each tap reads in a frame; and whether every position is read just once."""
    reads = window.reads()
    tiled = (np.bincount(reads[reads >= 0], minlength=math.prod(window.space)) == 1).all()
    return _table(reads * channels), bool(tiled)


@functools.lru_cache(64)
def _conv_tables(window: _Window, channels: int) -> tuple[Tensor, Tensor]:
    """The position that each tap of each input feeds; and each element's position."""
    reads, count = window.reads(), math.prod(window.space)
    fed = np.full((count, reads.shape[1]), len(reads))
    position, tap = np.nonzero(reads >= 0)
    fed[reads[position, tap], tap] = position
    return _table(fed), _table(np.arange(count).repeat(channels))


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


def _convolve(x: Tensor, y: Tensor, weight: Tensor, window: _Window, *, backwards: bool) -> Tensor:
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
    room = [((positions + 1) * width, x.dtype), (size, torch.int32), (size, x.dtype)]
    run_kernel(
        "convolve", x.dtype, threads,
        len(x), share, size, channels, positions, filters,
        _packed(x), _packed(y), panels, *_conv_tables(window, channels),
        *(workspace.empty((threads, count), dtype) for count, dtype in room),
        fixed=(taps, vectors, int(backwards)),
    )  # fmt: skip
    return panels.sum(0).mT.flatten(0, 1)[:filters].reshape(weight.shape) if backwards else y


class _Conv(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, window: _Window) -> Tensor:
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
    groups, window = given.pop("groups", 1), _window(x, y, weight.shape[2:], **given)
    lopsided = given["padding"] == "same" and any(k % 2 == 0 for k in window.size)
    if groups == 1 and not lopsided and _is_sparse(x, weight) and is_finite(weight):
        return _Conv.apply(x, weight, window)
    return windows.conv(_channels_last(x), _channels_last(weight), **options)


def _is_sparse(x: Tensor, weight: Tensor) -> bool:
    """Judged by a few frames, spread over steps and samples."""
    some = x.detach()[:: len(x) // 8 | 1]
    filled = min(1, len(weight) * x.itemsize / VECTOR_BYTES)
    limit = filled * (_DENSITY_FEW if x.shape[1] < 8 else _DENSITY_MANY)
    return bool(some.count_nonzero() < limit * some.numel())


def _pool(x: Tensor, y: Tensor, winners: Tensor, window: _Window, *mode: int) -> None:
    threads, channels = thread_count(x.numel()), x.shape[1]
    table, tiled = _pool_table(window, channels)
    run_kernel(
        "pool", x.dtype, threads,
        len(x), math.ceil(len(x) / threads), x[0].numel(), channels, y[0, 0].numel(),
        _packed(x), _packed(y), winners, table,
        fixed=(math.prod(window.size), *mode, int(tiled)),
    )  # fmt: skip


class _Pool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, window: _Window, sign: int) -> Tensor:
        y = _frames(len(x), x.shape[1], window.positions, x.dtype)
        winners = workspace.empty((y.numel() if sign else 1,), x.dtype)
        _pool(x, y, winners, window, sign, 0)
        ctx.save_for_backward(winners)
        ctx.window, ctx.sign = window, sign
        return y

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        for_x = _frames(*gradient.shape[:2], ctx.window.space, gradient.dtype)  # type: ignore[call-arg]
        _pool(for_x, gradient, *ctx.saved_tensors, ctx.window, ctx.sign, 1)
        return for_x, None, None


class _ChannelsFirst(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return transpose(x.flatten(2).mT).view(x.shape)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient


def reshape(x: Tensor, *, shape: Shape) -> Tensor:
    """Where that has to put the channels first again, a kernel does it."""
    if (
        x.ndim > 2
        and x.numel() >= _SMALLEST
        and not x.is_contiguous()
        and x.movedim(1, -1).is_contiguous()
    ):
        x = _ChannelsFirst.apply(x)
    return x.reshape(concrete(shape, -1))


def pool(x: Tensor, **options: Any) -> Tensor:
    """`windows.pool`. The kernel takes frames whose channels are last, and fill half a vector."""
    wide = 2 * x.shape[1] * x.itemsize >= VECTOR_BYTES
    if x.numel() < _SMALLEST or not wide or not x.movedim(1, -1).is_contiguous():
        return windows.pool(x, **options)
    y = sample_shape(windows.pool_shape((BATCH, *x.shape[1:]), **options))
    size, operation = options["kernel_size"], options.get("operation", "max")
    moves = options.get("stride") or size, options.get("padding", 0), options.get("dilation", 1)
    window = _window(x, y, size, *moves)
    pooled = _Pool.apply(x, window, _SIGNS[operation])
    return pooled / math.prod(window.size) if operation == "mean" else pooled
