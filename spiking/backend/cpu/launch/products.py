"""x·wᵀ over all steps at once, and its gradients: event-driven where that is faster.

An *event* is an element of x that is not zero; it adds one row of wᵀ to the result. The work is
done for one block of columns at a time, whose *panel* of wᵀ then stays in the L2 cache.

A few consecutive steps of one sample form a *bundle*. It has one list for the events that all its
steps have in common, which are summed once, and then one list for the rest of each step. Rate-coded
and slowly changing inputs have many common events.

A run that is too short for bundles, or a map of every token, goes as a convolution with one tap
instead. That is as fast there, and keeps far less for the backward pass.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.launch.copies import contiguous, transpose, transpose_bands
from spiking.backend.cpu.launch.event_convolution import cheapest
from spiking.backend.cpu.launch.packing import Packed, pack, unpack
from spiking.backend.cpu.launch.threads import run_kernel, thread_count
from spiking.backend.cpu.library.products import list_bundles, multiply, weight_gradient
from spiking.backend.cpu.library.sizes import BLOCK_BYTES, BUNDLE
from spiking.backend.graph.geometry import Window
from spiking.backend.tensors import refuse_second_derivative

# The costs that choose between the two forms, in multiply-adds of a dense product.
_PER_SUM, _PER_EVENT, _PER_INPUT, _PER_WEIGHT, _PER_CALL = 2.0, 200, 30, 40, 8e6


class Events(NamedTuple):
    """The events of x, [steps, batch, size], under the names by which the kernels take them.

    List m is the stretch of `index` and `value` from `bounds[m, 0]` to `bounds[m, 1]`.
    """

    steps: int
    batch: int
    size: int
    bundles: int
    bounds: Tensor
    index: Tensor  # type: ignore[assignment]
    value: Tensor


def find_events(x: Tensor, outputs: int) -> Events | None:
    """The events of x, [steps, ..., size], if they beat a dense product with that many outputs."""
    steps, size, width = len(x), x.shape[-1], BLOCK_BYTES // x.itemsize
    batch = x.numel() // (steps * size)
    bundles = batch * math.ceil(steps / BUNDLE)
    saving = x.numel() * (outputs - _PER_INPUT) - size * outputs * _PER_WEIGHT - _PER_CALL
    if saving <= 0:
        return None
    affordable = saving / (_PER_EVENT + _PER_SUM * width * math.ceil(outputs / width))
    allowance = int(min(affordable / bundles, BUNDLE * size))
    threads = thread_count(x.numel())
    share = math.ceil(bundles / threads)
    tasks, room = math.ceil(bundles / share), (share + share // 8) * allowance + BUNDLE * size

    events = Events(
        steps, batch, size, bundles,
        bounds=workspace.empty((bundles * (BUNDLE + 1), 2), torch.int64),
        index=workspace.empty((tasks, room), torch.int32),
        value=workspace.empty((tasks, room), x.dtype),
    )  # fmt: skip
    common, failed = workspace.empty((tasks, size), torch.int64), x.new_zeros(1, dtype=torch.int64)
    run_kernel(
        list_bundles, x.dtype, threads, **events._asdict(),
        share=share, room=room, allowance=allowance, x=contiguous(x), common=common, failed=failed,
    )  # fmt: skip
    return None if failed else events


def _multiply(events: Events, weight: Tensor, shape: tuple[int, ...]) -> Tensor:
    """x·weightᵀ."""
    (columns, size), width = weight.shape, BLOCK_BYTES // weight.itemsize
    panels = workspace.empty((math.ceil(columns / width), size, width), weight.dtype)
    transpose_bands(weight, width, panels)
    out = workspace.empty(shape, weight.dtype)
    threads = thread_count(out.numel())
    run_kernel(
        multiply, out.dtype, threads, **events._asdict(),
        columns=columns, share=math.ceil(events.bundles / threads), panels=panels, out=out,
    )  # fmt: skip
    return out


def _weight_gradient(events: Events, gradient: Tensor) -> Tensor:
    """gradientᵀ·x, over all leading axes."""
    size, bundles = events.size, events.bundles
    dtype, columns, width = gradient.dtype, gradient.shape[-1], BLOCK_BYTES // gradient.itemsize
    threads, count = thread_count(gradient.numel()), math.ceil(columns / width)
    share = math.ceil(count * bundles / threads)
    panels, spare = (workspace.empty((n, size, width), dtype) for n in (count, threads))
    run_kernel(
        weight_gradient, dtype, threads, **events._asdict(),
        columns=columns, share=share, gradient=contiguous(gradient), panels=panels, spare=spare,
    )  # fmt: skip
    for task, first in enumerate(range(0, count * bundles, share)):
        if first % bundles:
            panels[first // bundles] += spare[task]
    return transpose(panels).view(-1, size)[:columns]


def _dense(a: Tensor, b: Tensor, shape: tuple[int, ...]) -> Tensor:
    out = workspace.empty(shape, a.dtype)
    torch.mm(a, b, out=out.view(len(a), -1))
    return out


def _dense_outer(a: Tensor, x: Tensor) -> Tensor:
    return _dense(a.flatten(0, -2).T, x.flatten(0, -2), (a.shape[-1], x.shape[-1]))


def outer_sum(a: Tensor, x: Tensor) -> Tensor:
    """aᵀ·x over all leading axes, without gradients."""
    events = find_events(x, a.shape[-1])
    return _weight_gradient(events, a) if events else _dense_outer(a, x)


def may_skip_zeros(weight: Tensor) -> bool:
    """Only if all weights are finite, since zero times infinity is NaN."""
    return math.isfinite(weight.detach().sum())


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        events, shape = find_events(x, len(weight)), (*x.shape[:-1], len(weight))
        needed: tuple[Tensor, ...]
        if events and may_skip_zeros(weight):
            out, needed, ctx.sizes = _multiply(events, weight, shape), events[4:], events[:4]
        else:
            out, needed, ctx.sizes = _dense(x.flatten(0, -2), weight.T, shape), (x,), None
        wants_x, wants_weight = ctx.needs_input_grad
        ctx.save_for_backward(weight if wants_x else None, *(needed if wants_weight else ()))
        return out

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        refuse_second_derivative()
        weight, *needed = ctx.saved_tensors
        for_x = for_weight = None
        if needed and ctx.sizes:
            for_weight = _weight_gradient(Events(*ctx.sizes, *needed), gradient)
        elif needed:
            for_weight = _dense_outer(gradient, *needed)
        if weight is not None:
            for_x = _dense(gradient.flatten(0, -2), weight, (*gradient.shape[:-1], weight.shape[1]))
        return for_x, for_weight


class _PackedLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        x, rows = contiguous(x), x.numel() // x.shape[-1]
        width = next(n for n in range(64, 0, -1) if rows % n == 0)
        ctx.window = Window.of((x.shape[-1], width), (len(weight), width), 1)
        packed, ctx.events = pack(x)
        ctx.save_for_backward(weight, *((packed or [x]) if ctx.needs_input_grad[1] else ()))
        shape = (*x.shape[:-1], len(weight))
        form = packed and cheapest(rows // width, ctx.events, weight, ctx.window, backwards=False)
        if not (packed and form and may_skip_zeros(weight)):
            return _dense(x.flatten(0, -2), weight.T, shape)
        y = workspace.empty(shape, x.dtype)
        form.forward(packed, weight, y.view(-1, width, len(weight)))
        return y

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        refuse_second_derivative()
        (weight, *kept), gradient = ctx.saved_tensors, contiguous(gradient)
        frames = gradient.view(-1, *ctx.window.positions, len(weight))
        shape = (*gradient.shape[:-1], weight.shape[1])
        for_x = _dense(frames.flatten(0, 1), weight, shape) if ctx.needs_input_grad[0] else None
        if len(kept) < 2:
            return for_x, _dense_outer(gradient, *kept) if kept else None
        if form := cheapest(len(frames), ctx.events, weight, ctx.window, backwards=True):
            return for_x, form.weight_gradient(Packed(*kept), frames)
        return for_x, _dense_outer(gradient, unpack(Packed(*kept), shape))


def linear(x: Tensor, weight: Tensor) -> Tensor:
    """`torch.nn.functional.linear`, for x that may be mostly zeros."""
    # A result of some size is better taken from the workspace: PyTorch's would fragment the heap.
    outputs, size = weight.shape
    if x.numel() * outputs < _PER_CALL and x.nbytes // size * outputs < workspace.SMALLEST:
        return torch.nn.functional.linear(x, weight)
    return (_PackedLinear if len(x) < BUNDLE or x.ndim > 3 else _Linear).apply(x, weight)
