"""An array that is mostly zeros, in the form that kernels read and the backward pass keeps."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.launch.threads import run_kernel, thread_count
from spiking.backend.cpu.library import packing as kernels
from spiking.backend.cpu.library.sizes import WORD, pieces

#: The words of a task.
_SHARE = 2048
#: Other values than ones are not worth packing beyond this density.
_MOST_VALUES = 0.7


class Packed(NamedTuple):
    """The events of a flat array, under the names by which the kernels take them.

    Attributes:
        bits: One for each element, set if it is not zero. A last word is spare.
        ranks: For each word, the events before it. It is empty if all events are 1.
        values: Those of the events, in order; or again empty.
    """

    bits: Tensor
    ranks: Tensor
    values: Tensor

    @property
    def valued(self) -> bool:
        return self.ranks.numel() > 0


def pack(x: Tensor) -> tuple[Packed | None, int]:
    """The packed form of a contiguous array, unless it is too dense; and its number of events."""
    size, threads = x.numel(), thread_count(x.numel())
    words = pieces(size, WORD)
    bits = workspace.empty([words + 1], torch.int64)
    counts = workspace.empty((pieces(words, _SHARE), 2), torch.int64)
    given = {"size": size, "share": _SHARE, "x": x, "bits": bits}
    run_kernel(kernels.find_bits, x.dtype, threads, **given, counts=counts)
    events, valued = counts.sum(0).tolist()
    if valued and events > _MOST_VALUES * size:
        return None, events
    ranks = workspace.empty([words * bool(valued)], torch.int64)
    values = workspace.empty([events * bool(valued)], x.dtype)
    if valued:
        starts = counts[:, 0].cumsum(0) - counts[:, 0]
        run_kernel(
            kernels.gather_values, x.dtype, threads,
            **given, starts=starts, ranks=ranks, values=values
        )  # fmt: skip
    return Packed(bits, ranks, values), events


def unpack(packed: Packed, shape: Sequence[int]) -> Tensor:
    x = workspace.empty(shape, packed.values.dtype)
    run_kernel(
        kernels.unpack, x.dtype, thread_count(x.numel()),
        size=x.numel(), share=_SHARE, x=x, **packed._asdict(), valued=packed.valued,
    )  # fmt: skip
    return x
