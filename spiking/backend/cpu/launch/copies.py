"""Copies that change a tensor's order in memory, without gradients."""

import torch
from torch import Tensor

from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.launch.threads import run_kernel, thread_count
from spiking.backend.cpu.library import products

#: Those for which there are kernels.
_DTYPES = (torch.float32, torch.float64)


def transpose_bands(x: Tensor, height: int, out: Tensor) -> Tensor:
    """Transpose each band of `height` rows by itself, into `out`."""
    count, columns, x = x.numel(), x.shape[-1], contiguous(x)
    threads = thread_count(count // 16)  # A matrix that fits one core's cache is better left there.
    sizes = {"rows": count // columns, "columns": columns, "height": height}
    run_kernel(products.transpose, x.dtype, threads, **sizes, target=out, source=x)
    return out


def transpose(x: Tensor) -> Tensor:
    """A contiguous copy with the last two axes swapped."""
    *others, rows, columns = x.shape
    return transpose_bands(x, rows, workspace.empty((*others, columns, rows), x.dtype))


def copy_into(target: Tensor, source: Tensor) -> Tensor:
    """`target.copy_(source)` without gradients, and much faster if that transposes."""
    if source.ndim < 2 or source.is_contiguous() or not source.mT.is_contiguous():
        return target.copy_(source)
    alike = (target.shape, target.dtype) == (source.shape, source.dtype) and target.is_contiguous()
    if not (alike and target.is_cpu and source.is_cpu and source.dtype in _DTYPES):
        return target.copy_(source)
    torch.autograd.graph.increment_version(target)
    return transpose_bands(source.mT, source.shape[-1], target)


def contiguous(x: Tensor) -> Tensor:
    """Like `x.contiguous()`. A lazily negated view is resolved too."""
    if x.is_contiguous() and not x.is_neg():
        return x
    return copy_into(workspace.empty(x.shape, x.dtype), x.detach())


def channels_last(x: Tensor, axis: int) -> Tensor:
    """x with that axis moved to the end, and contiguous. It is copied only if it has to be."""
    moved = x.movedim(axis, -1)
    if x.is_contiguous() and not moved.is_contiguous():
        return transpose(x.detach().flatten(axis + 1)).view(moved.shape)
    return contiguous(moved)
