"""Lists of synapses and sliding windows of past values: their PyTorch forms and shape rules.

Edge e goes from element `sources[e]` of a flat value to element `targets[e]` of another. A *window*
holds the latest values of something flat, oldest first, one after another along its last axis. So
a delay for each synapse is a list of edges that start in a window.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from spiking.backend.errors import GraphError
from spiking.backend.shapes import BATCH, Shape, per_sample

#: Below this, the square of a width would be 0 in float32.
_NARROWEST = 1e-15


def spread(x: Tensor, weight: Tensor, sources: Tensor, targets: Tensor, *, size: int) -> Tensor:
    terms = x.index_select(1, sources) * weight
    return terms.new_zeros(len(x), size).index_add_(1, targets, terms)


def products(post: Tensor, pre: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
    return (post.index_select(1, targets) * pre.index_select(1, sources)).detach()


def push(window: Tensor, x: Tensor, *, width: int) -> Tensor:
    return torch.cat([window[:, width:], x], 1)


def excerpt(x: Tensor, *, start: int, size: int) -> Tensor:
    """`size` elements from `start` on, which are zero beyond either end."""
    return functional.pad(x, (-start, start + size - x.shape[1]))


def shift_index(index: Tensor, slots: Tensor, *, width: int) -> Tensor:
    """The elements of a window at which edges start."""
    return index + slots.detach().nan_to_num().long() * width


def _require(flat: tuple[Shape, ...], listed: tuple[Shape, ...]) -> None:
    if not all(per_sample(x) and len(x) == 2 for x in flat) or len({*listed}) > 1:
        raise GraphError(
            f"needs values of (BATCH, n) and lists of one length, not {flat}, {listed}"
        )


def spread_shape(x: Shape, weight: Shape, sources: Shape, targets: Shape, *, size: int) -> Shape:
    _require((x,), (weight, sources, targets))
    return (BATCH, size)


def pairs_shape(post: Shape, pre: Shape, sources: Shape, targets: Shape) -> Shape:
    _require((post, pre), (sources, targets))
    return sources


def gather_shape(x: Shape, index: Shape) -> Shape:
    _require((x,), (index,))
    return (BATCH, *index)


def by_slots(weight: Tensor, places: Tensor, *, slots: int, spread: Callable[[], float]) -> Tensor:
    """From weights and their places in a window, [rows, n], to each slot's share: [rows, slots, n].

    The shares follow a Gaussian whose width, in slots, `spread` gives now; or for 0 they are those
    of the two nearest slots.
    """
    weight, places = weight[:, None], places[:, None]
    if (width := spread()) > _NARROWEST:
        ranks = torch.arange(slots, dtype=places.dtype, device=places.device)[:, None]
        return weight * torch.softmax((ranks - places).square() * (-0.5 / width**2), 1)
    newer = places.detach().nan_to_num().ceil().clamp(min=min(1, slots - 1)).long()
    both, late = torch.cat([newer, (newer - 1).clamp(min=0)], 1), weight * (newer - places)
    zeros = places.new_zeros(len(places), slots, places.shape[2])
    return zeros.scatter_add(1, both, torch.cat([weight - late, late], 1))
