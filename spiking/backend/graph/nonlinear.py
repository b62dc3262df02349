"""Synapses that are not a sum of products. Their terms are made and reduced a block at a time."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.backend.internals import is_traced
from spiking.backend.tensors import moved

#: The most terms that exist at once, unless one neuron has more synapses.
_BLOCK = 1 << 20


class Windows(NamedTuple):
    """Which elements of a flattened sample each filter reads, and what it makes of them.

    Attributes:
        corners: Where the window of each position starts, [positions].
        offsets: Its elements from there, [1 or filters, synapses].
    """

    corners: Tensor
    offsets: Tensor
    psp: Callable[[Tensor, Tensor], Tensor]
    operation: str


def reduce_windows(
    x: Tensor, weight: Tensor, mask: Tensor, *, windows: Windows, is_steady: object
) -> Tensor:
    """[batch, positions, filters], for a weight and a mask of [filters, synapses]."""
    if not is_traced():
        return _Reduce.apply(x, weight, mask != 0, windows)
    # A tracer differentiates for itself, so here all terms exist at once.
    index = moved(windows.corners, x.device)[:, None, None] + moved(windows.offsets, x.device)
    terms = _reduced(x.flatten(1)[:, index].flatten(0, 1), weight, mask != 0, windows)
    return terms.unflatten(0, (len(x), -1))


def _blocks(x: Tensor, weight: Tensor, windows: Windows) -> Iterator[tuple[slice, slice, Tensor]]:
    """Ranges of (sample, position) pairs and of filters, with the indices that they read in x."""
    corners, offsets = moved(windows.corners, x.device), moved(windows.offsets, x.device)
    filters, synapses = weight.shape
    across = max(1, min(filters, _BLOCK // synapses))
    down, count = max(1, _BLOCK // (across * synapses)), len(x) * len(corners)
    for top in range(0, count, down):
        pairs = torch.arange(top, min(top + down, count), device=x.device)
        starts = pairs // len(corners) * x[0].numel() + corners[pairs % len(corners)]
        for left in range(0, filters, across):
            chosen = slice(left, left + across)
            index = starts[:, None, None] + (offsets[chosen] if len(offsets) > 1 else offsets)
            yield slice(top, top + down), chosen, index


def _reduced(r: Tensor, weight: Tensor, present: Tensor, windows: Windows) -> Tensor:
    """A neuron without synapses gets 0. Absent ones are given w = 1, to keep the psp finite."""
    terms = windows.psp(weight.where(present, 1), r).expand(len(r), *weight.shape)
    if windows.operation in ("sum", "mean"):
        total = terms.where(present, 0).sum(-1)
        return total if windows.operation == "sum" else total / present.sum(-1).clamp(min=1)
    sign = 1 if windows.operation == "max" else -1
    return (sign * (sign * terms).where(present, -math.inf).amax(-1)).where(present.any(-1), 0)


def _generator(x: Tensor) -> torch.Generator:
    on_gpu = x.is_cuda and torch.cuda.is_initialized()
    return torch.cuda.default_generators[x.get_device()] if on_gpu else torch.default_generator


class _Reduce(torch.autograd.Function):
    """Keeps no term for the backward pass, which makes each block again."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, present: Tensor, windows: Windows) -> Tensor:
        ctx.save_for_backward(x, weight, present)
        ctx.windows, ctx.random_state = windows, _generator(x).get_state()
        flat, out = x.flatten(), x.new_empty(len(x), len(windows.corners), len(weight))
        for rows, filters, index in _blocks(x, weight, windows):
            block = _reduced(flat[index], weight[filters], present[filters], windows)
            out.view(-1, len(weight))[rows, filters] = block
        return out

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        # A psp that draws random numbers must get the same ones again.
        generator = _generator(gradient)
        now = generator.get_state()
        generator.set_state(ctx.random_state)
        try:
            return _Reduce.gradients(ctx, gradient)
        finally:
            generator.set_state(now)

    @staticmethod
    def gradients(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, present = ctx.saved_tensors
        flat, gradient = x.flatten(), gradient.flatten(0, 1)
        for_x, for_weight = torch.zeros_like(flat), torch.zeros_like(weight)
        for rows, filters, index in _blocks(x, weight, ctx.windows):
            r, w = flat[index].requires_grad_(), weight[filters].detach().requires_grad_()
            with torch.enable_grad():
                block = _reduced(r, w, present[filters], ctx.windows)
            if block.requires_grad:
                found = torch.autograd.grad(
                    block, (r, w), gradient[rows, filters], materialize_grads=True
                )
                for_x.index_add_(0, index.flatten(), found[0].flatten())
                for_weight[filters] += found[1]
        return for_x.view(x.shape), for_weight, None, None
