"""Lists of synapses, checked and sorted on the device, without reading anything back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spiking.backend.cuda import compiler
from spiking.backend.cuda.launch.tiling import EDGES_PER_PROGRAM


def checked(neurons: Tensor, size: int) -> Tensor:
    """As int32. PyTorch's indexing refuses what is out of range, before a kernel can get it."""
    return torch.arange(size, dtype=torch.int32, device=neurons.device).index_select(0, neurons)


def sorted_by(ends: Sequence[tuple[Tensor, int]]) -> tuple[Tensor, Tensor]:
    """The starts and the ids that `library.edges` describes, by some ends with their sizes."""
    keys, total = [], 0
    for neurons, size in ends:
        keys.append(checked(neurons, size) + total)
        total += size
    in_order, ids = torch.cat(keys).sort(stable=True)
    everyone = torch.arange(total + 1, dtype=torch.int32, device=ids.device)
    starts = torch.searchsorted(in_order, everyone, out_int32=True)
    return starts, (ids % max(1, len(keys[0]))).int()


def pairs_sum(post: Tensor, pre: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
    """`edges.products` for each step, summed over the steps and the samples."""
    pre, post = (x if x.stride(2) == 1 else x.contiguous() for x in (pre, post))
    ends = checked(sources, pre.shape[2]), checked(targets, post.shape[2])
    total = pre.new_empty(count := len(sources))
    compiler.launch(
        "kernel = sum_pairs",
        -(-count // EDGES_PER_PROGRAM),
        [total, pre, post, *ends],
        [count, *pre.shape[:2], *pre.stride()[:2], *post.stride()[:2]],
        {"BLOCK": EDGES_PER_PROGRAM},
    )
    return total
