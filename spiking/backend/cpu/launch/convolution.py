"""Convolution over all steps at once, with the channels last in memory.

A *frame* is one step of one sample. Where frames are sparse enough, the result and the weight's
gradient are event-driven; otherwise they are PyTorch's. Either way, the backward pass keeps only
the packed events.
"""

import math
from typing import Any

import torch
from torch import Tensor

from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.launch.copies import channels_last
from spiking.backend.cpu.launch.event_convolution import cheapest
from spiking.backend.cpu.launch.input_gradient import input_gradient, winograd_wins
from spiking.backend.cpu.launch.packing import Packed, pack, unpack
from spiking.backend.cpu.launch.products import may_skip_zeros
from spiking.backend.graph import windows
from spiking.backend.graph.geometry import Window
from spiking.backend.graph.windows import PerAxis
from spiking.backend.shapes import BATCH, sample_shape
from spiking.backend.tensors import refuse_second_derivative, without_autocast

#: With fewer multiply-adds than this, a kernel is not worth its launch.
_SMALLEST = 1 << 22


def _as_frames(x: Tensor) -> Tensor:
    """From channels last, to [frames, channels, ...] with the strides that tell PyTorch so."""
    return x.flatten().view(x.shape).movedim(-1, 1)


def _reordered(x: Tensor) -> Tensor:
    """Channels last in memory, with gradients."""
    return _as_frames(x.movedim(1, -1).contiguous())


class _Conv(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, window: Window) -> Tensor:
        x = channels_last(x, 1)
        packed, ctx.events = pack(x)
        ctx.window, ctx.shape = window, x.shape
        ctx.save_for_backward(weight, *((packed or [x]) if ctx.needs_input_grad[1] else ()))
        form = packed and cheapest(len(x), ctx.events, weight, window, backwards=False)
        if packed and form and may_skip_zeros(weight):
            y = workspace.empty((len(x), *window.positions, len(weight)), x.dtype)
            form.forward(packed, weight, y)
            return y.movedim(-1, 1)
        options = {"stride": window.stride, "padding": window.before, "dilation": window.dilation}
        with without_autocast(x.device):
            return windows.conv(_as_frames(x), _reordered(weight), **options)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        (weight, *kept), window = ctx.saved_tensors, ctx.window
        gradient, wanted = channels_last(gradient, 1), [*ctx.needs_input_grad[:2], False]
        for_x = for_weight = None
        if len(kept) > 1:
            if form := cheapest(len(gradient), ctx.events, weight, window, backwards=True):
                found = form.weight_gradient(Packed(*kept), gradient).reshape(weight.shape)
                for_weight, wanted[1], kept = torch.empty_like(weight).copy_(found), False, []
            else:
                kept = [unpack(Packed(*kept), ctx.shape)]
        if wanted[0] and winograd_wins(len(gradient), weight, window):
            for_x, wanted[0] = input_gradient(gradient, weight, window).movedim(-1, 1), False
        if any(wanted):
            # Without the weight's gradient, only the shape and the layout of x count.
            x = kept[0] if kept else workspace.empty(ctx.shape, weight.dtype)
            found = torch.ops.aten.convolution_backward(
                _as_frames(gradient), _as_frames(x), _reordered(weight), None, window.stride,
                window.before, window.dilation, False, [0] * len(window.size), 1, wanted,
            )  # fmt: skip
            for_x, for_weight = (
                found[0] if wanted[0] else for_x,
                found[1] if wanted[1] else for_weight,
            )
        return for_x, for_weight, None


def conv(x: Tensor, weight: Tensor, **options: Any) -> Tensor:
    """`windows.conv`, for x that may be mostly zeros."""
    x, options = windows.thinned(x, weight.shape, options)
    y = sample_shape(windows.conv_shape((BATCH, *x.shape[1:]), weight.shape, **options))
    if x.ndim > 5 or len(x) * math.prod(y) * weight[0].numel() < _SMALLEST:
        return windows.conv(x, weight, **options)
    given = {"stride": 1, "padding": 0, "dilation": 1, **options}
    groups, window = given.pop("groups", 1), Window.of(x.shape[1:], y, weight.shape[2:], **given)
    lopsided = given["padding"] == "same" and any(k % 2 == 0 for k in window.size)
    if groups == 1 and not lopsided:
        return _Conv.apply(x, weight, window)
    return windows.conv(_reordered(x), _reordered(weight), **options)


def conv_pre(post: Tensor, x: Tensor, *, kernel_size: PerAxis, **options: Any) -> Tensor:
    """`windows.conv_pre`, for x that may be mostly zeros."""
    given = {name: value for name, value in options.items() if name != "groups"}
    is_plain = x.ndim <= 5 and options.get("groups", 1) == 1 and given.get("padding") != "same"
    if is_plain and not (torch.is_grad_enabled() and (post.requires_grad or x.requires_grad)):
        window = Window.of(x.shape[1:], post.shape[1:], kernel_size, **given)
        weight = x.new_empty(post.shape[1], x.shape[1], *window.size)
        packed, events = pack(channels_last(x, 1))
        if packed and (form := cheapest(len(x), events, weight, window, backwards=True)):
            return form.weight_gradient(packed, channels_last(post, 1)).reshape(weight.shape)
    return windows.conv_pre(post, x, kernel_size=kernel_size, **options)
