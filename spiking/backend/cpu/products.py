"""x·wᵀ over all steps at once, and its gradients: event-driven where that is faster."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.backend.cpu import workspace
from spiking.backend.cpu.compiler import compile_kernel
from spiking.backend.cpu.sizes import BLOCK_BYTES
from spiking.backend.cpu.threads import launch, thread_count

#: The rows of a gradient that are summed at a time; a block of each then stays in the L1 cache.
_BAND = 128
# The costs that choose between the two forms, in multiply-adds of a dense product.
_PER_SUM, _PER_EVENT, _PER_INPUT, _PER_WEIGHT, _PER_CALL = 2.5, 200, 20, 30, 4e6


class Events(NamedTuple):
    """A matrix's elements that are not zero. Row m has those from starts[m] to starts[m + 1]."""

    starts: Tensor
    columns: Tensor
    values: Tensor


@functools.cache
def _kernel(name: str, dtype: torch.dtype) -> Any:
    return compile_kernel(f"    {name}_kernel(args, real)", str(dtype).removeprefix("torch."))


def _run(name: str, dtype: torch.dtype, threads: int, *arguments: int | Tensor) -> None:
    launch(_kernel(name, dtype), arguments, threads)


def transpose(x: Tensor) -> Tensor:
    """A contiguous copy with the last two axes swapped."""
    *others, rows, columns = x.shape
    out = workspace.empty((*others, columns, rows), x.dtype)
    sizes = (math.prod(others), rows, columns)
    _run("transpose", x.dtype, thread_count(x.numel()), *sizes, out, workspace.contiguous(x))
    return out


def find_events(x: Tensor, outputs: int) -> Events | None:
    """The events of a matrix, if they beat a dense product with that many outputs."""
    rows, size = x.shape
    width = BLOCK_BYTES // x.itemsize
    saving = x.numel() * (outputs - _PER_INPUT) - size * outputs * _PER_WEIGHT - _PER_CALL
    if saving <= 0:
        return None
    x, threads = workspace.contiguous(x), thread_count(x.numel())
    starts = torch.zeros(rows + 1, dtype=torch.int64, device="cpu")
    _run("count", x.dtype, threads, rows, size, x, starts)
    count = int(starts.cumsum_(0)[-1])
    if count * (_PER_EVENT + _PER_SUM * width * math.ceil(outputs / width)) > saving:
        return None
    events = Events(
        starts, workspace.empty([count], torch.int32), workspace.empty([count], x.dtype)
    )
    _run("list", x.dtype, threads, rows, size, x, *events)
    return events


def _multiply(events: Events, rows: int, table: Tensor, band: int) -> Tensor:
    """events·table, where the events are listed for one band of the table's rows after another."""
    inner, columns = table.shape
    transposed = not table.is_contiguous() and table.T.is_contiguous()
    table = table.T if transposed else workspace.contiguous(table)
    width = BLOCK_BYTES // table.itemsize
    threads = thread_count(rows * columns)
    blocks = math.ceil(columns / width)
    # Tasks that each sum many bands would all copy the whole table, so they are made large.
    shares = threads * 4 if band == inner else math.ceil(2 * threads / blocks)
    sizes = (rows, inner, columns, band, math.ceil(rows / shares), transposed)
    out = workspace.empty((rows, columns), table.dtype)
    panels = workspace.empty((threads, band, width), table.dtype)
    _run("multiply", table.dtype, threads, *sizes, *events, table, out, panels, 0)
    return out


def _events_times(events: Events, size: int, gradient: Tensor) -> Tensor:
    """gradientᵀ·x, from the events of x, which has `size` columns."""
    rows = len(gradient)
    starts = workspace.empty([math.ceil(rows / _BAND) * size + 1], torch.int64)
    starts[0] = 0
    by_column = Events(starts, *(workspace.empty(x.shape, x.dtype) for x in events[1:]))
    threads = thread_count(8 * len(events.columns))
    _run("regroup", gradient.dtype, threads, rows, size, _BAND, *events, *by_column)
    return transpose(_multiply(by_column, size, workspace.contiguous(gradient), _BAND))


def _dense(a: Tensor, b: Tensor) -> Tensor:
    return torch.mm(a, b, out=workspace.empty((len(a), b.shape[1]), a.dtype))


def outer_sum(a: Tensor, x: Tensor) -> Tensor:
    """aᵀ·x over all leading axes, without gradients."""
    a, x = a.flatten(0, -2), x.flatten(0, -2)
    events = find_events(x, a.shape[1])
    return _events_times(events, x.shape[1], a) if events else _dense(a.T, x)


def is_finite(x: Tensor) -> bool:
    """Skipping a zero is only right if the weight that it would meet is finite."""
    return math.isfinite(x.detach().sum())


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        rows = x.flatten(0, -2)
        events = find_events(rows, len(weight))
        if events and is_finite(weight):
            out, needed = _multiply(events, len(rows), weight.T, x.shape[-1]), [*events]
        else:
            out, needed = _dense(rows, weight.T), [x]
        wants_x, wants_weight = ctx.needs_input_grad
        ctx.save_for_backward(weight if wants_x else None, *(needed if wants_weight else []))
        ctx.shape = x.shape
        return out.view(*x.shape[:-1], -1).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        refuse_second_derivative()
        weight, *needed = ctx.saved_tensors
        gradient = gradient.flatten(0, -2)
        for_x = for_weight = None
        if len(needed) == 1:
            for_weight = _dense(gradient.T, needed[0].flatten(0, -2))
        elif needed:
            for_weight = _events_times(Events(*needed), ctx.shape[-1], gradient)
        if weight is not None:
            for_x = _dense(gradient, weight).view(ctx.shape)
        return for_x, for_weight


def linear(x: Tensor, weight: Tensor) -> Tensor:
    """`torch.nn.functional.linear`, for x that may be mostly zeros."""
    return _Linear.apply(x, weight)


def refuse_second_derivative() -> None:
    """Call at the start of a backward pass that cannot itself be differentiated."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "fused kernels have first derivatives only; for create_graph=True, set "
            'net.engine = "reference"'
        )
