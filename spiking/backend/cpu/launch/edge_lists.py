"""Lists of synapses, checked and sorted for the kernels. They are kept until they change."""

import math
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.launch.copies import contiguous
from spiking.backend.cpu.launch.threads import run_kernel, thread_count
from spiking.backend.cpu.library.edges import sort_edges, sum_pairs
from spiking.backend.cpu.library.sizes import stretch_size
from spiking.backend.tensors import version_of


class Sorted(NamedTuple):
    """The arrays that `library.edges` describes."""

    starts: Tensor
    ends: Tensor
    ids: Tensor


_known: Any = WeakIdKeyDictionary()


def _require_range(index: Tensor, size: int) -> None:
    """No index that is out of range may reach a kernel."""
    if len(index) and not all(0 <= x < size for x in index.aminmax()):
        raise IndexError(f"a synapse refers to a neuron outside the range from 0 to {size - 1}")


def checked(index: Tensor, size: int) -> Tensor:
    """As int32."""
    _require_range(index, size)
    return index.to(torch.int32, memory_format=torch.contiguous_format, copy=True)


def sorted_by(
    keys: Tensor, size: int, others: Tensor, other_size: int, divided_by: str = "", members: int = 1
) -> Sorted:
    """The edges in the order of `keys`, which is one of their ends.

    For a team, they are first in the order of the members whose stretch of the "ends" or of the
    "ids" they lie in. Each member then has `size` of the starts.
    """
    stamp = (size, other_size, version_of(keys), version_of(others))
    partner, seen, found = _known.get(keys, (None, None, None))
    if seen != stamp or partner() is not others:
        _known[keys] = (weakref.ref(others), stamp, found := {})
    if (way := (divided_by, members if divided_by else 1)) not in found:
        found[way] = _sorted(keys, size, others, other_size, *way)
    return found[way]


def _sorted(
    keys: Tensor, size: int, others: Tensor, other_size: int, divided_by: str, members: int
) -> Sorted:
    _require_range(keys, size)
    _require_range(others, other_size)
    count, by_ends = len(keys), divided_by == "ends"
    starts = torch.zeros(size * members + 2, dtype=torch.int32, device="cpu")
    ends, ids = starts.new_empty(count), starts.new_empty(count)
    run_kernel(
        sort_edges, torch.float32, 1, count=count, size=size, members=members, by_ends=int(by_ends),
        share=max(1, stretch_size(other_size if by_ends else count, members)),
        keys=keys.long().contiguous(), others=others.long().contiguous(),
        starts=starts, ends=ends, ids=ids,
    )  # fmt: skip
    return Sorted(starts[:-1], ends, ids)


def pairs_sum(post: Tensor, pre: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
    """`edges.products` for each step, summed over the steps and the samples."""
    pre, post = (x if x.stride(2) == 1 else contiguous(x) for x in (pre, post))
    (steps, batch, size), count = pre.shape, len(sources)
    threads = thread_count(steps * batch * count // 16)
    totals = workspace.empty((threads, count), pre.dtype).zero_()
    run_kernel(
        sum_pairs, pre.dtype, threads,
        steps=steps, batch=batch, share=math.ceil(steps * batch / threads), size=size, count=count,
        pre=pre, pre_pitch=pre.stride(1), post=post, post_pitch=post.stride(1), totals=totals,
        **sorted_by(sources, size, targets, post.shape[2])._asdict(),
    )  # fmt: skip
    return totals.sum(0)
