"""Convolution and competition within a time loop, on one sample's feature maps.

Maps have their channels last, and weights are [channels in a group, taps, filters]. Two tables give
for each position and tap the position that it `reads`, or that it `feeds`; -1 stands for none.
"""

import math

from spiking.backend.cpu.compiler.arrays import Array, Int32s, Reals
from spiking.backend.cpu.compiler.ir import code
from spiking.backend.cpu.compiler.kernels import Fixed, Linked
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.library.events import count_events, events_in_block
from spiking.backend.cpu.library.functions import multiply_add
from spiking.backend.cpu.library.history import excerpt
from spiking.backend.cpu.library.memory import (
    block_lanes,
    fill,
    load,
    splat,
    store,
    vector_lanes,
    zeros,
)

#: Following the events is faster if fewer than one element in this many is one.
_SPARSE = 5


@Linked
def convolve(
    out: Reals, x: Reals, weights: Reals, feeds: Int32s, reads: Int32s, padded: Reals,
    sources: int, channels: int, positions: int, filters: int, taps: int, groups: int, finite: int,
) -> None:  # fmt: skip
    """x has `sources` positions, and `padded` has room for one more."""
    size, depth, width = sources * channels, channels // groups, filters // groups
    if finite and _SPARSE * count_events(x, size) < size:
        fill(out, positions * filters, zeros())
        for i in range(0, size, block_lanes()):
            for e in events_in_block(x, i, size):
                source, channel = e // channels, e % channels
                first = channel // depth * width
                rows = weights[channel % depth * taps * filters + first :]
                for tap in range(taps):
                    to = feeds[source * taps + tap]
                    if to >= 0:
                        _add_row(out[to * filters + first :], rows[tap * filters :], x[e], width)
        return
    # Position -1 is a row of zeros in front.
    excerpt(padded, size + channels, x, size, -channels)
    for group in range(groups):
        for first in range(group * width, group * width + width, vector_lanes()):
            _gather_windows(
                out[first:], padded[channels + group * depth :], weights[first:], reads,
                channels, depth, positions, filters, taps, group * width + width - first,
            )  # fmt: skip


@routine
def _add_row(total: Array, row: Array, factor: float, size: int) -> None:
    for i in range(0, size, vector_lanes()):
        n = size - i
        store(total, i, multiply_add(load(row, i, n), factor, load(total, i, n)), n)


@routine
def _gather_windows(
    out: Array, x: Array, weights: Array, reads: Array,
    channels: int, depth: int, positions: int, filters: int, taps: int, n: int,
) -> None:  # fmt: skip
    """One vector of filters at all positions, with the sums of several in registers."""
    height = 8 if code().options.avx512 else 6
    for top in range(0, positions, height):
        rows = [min(top + k, positions - 1) for k in range(height)]
        sums = [zeros()] * height
        for tap in range(taps):
            starts = [reads[p * taps + tap] * channels for p in rows]
            for c in range(depth):
                row = load(weights, (c * taps + tap) * filters, n)
                sums = [
                    multiply_add(row, splat(x, start + c), total)
                    for start, total in zip(starts, sums, strict=True)
                ]
        for p, total in zip(rows, sums, strict=True):
            store(out, p * filters, total, n)


@Linked
def add_kernel_pairs(
    total: Reals, post: Reals, pre: Reals, feeds: Int32s, reads: Int32s,
    sources: int, channels: int, positions: int, filters: int, taps: int, groups: int,
) -> None:  # fmt: skip
    """Add to each weight the products of its neurons, by the events of the cheaper side."""
    depth, width, size = channels // groups, filters // groups, sources * channels
    from_post = count_events(post, positions * filters) * depth
    if not from_post:
        return
    if from_post <= count_events(pre, size) * (1 + width // vector_lanes()):
        for i in range(0, positions * filters, block_lanes()):
            for e in events_in_block(post, i, positions * filters):
                position, map = e // filters, e % filters
                for tap in range(taps):
                    source = reads[position * taps + tap]
                    if source >= 0:
                        read = pre[source * channels + map // width * depth :]
                        for c in range(depth):
                            total[(c * taps + tap) * filters + map] += post[e] * read[c]
        return
    for i in range(0, size, block_lanes()):
        for e in events_in_block(pre, i, size):
            source, channel = e // channels, e % channels
            first = channel // depth * width
            rows = total[channel % depth * taps * filters + first :]
            for tap in range(taps):
                to = feeds[source * taps + tap]
                if to >= 0:
                    _add_row(rows[tap * filters :], post[to * filters + first :], pre[e], width)


@Linked
def choose_winners(
    out: Reals, spikes: Reals, strength: Reals, earlier: Reals, places: Int32s, lists: Int32s,
    size: int, most: int, radius: int, axes: Fixed,
) -> None:  # fmt: skip
    """As `graph.choices.winners`. `lists` has room for all elements, twice.

    The row of `places` for an element has its rank, its map, and where it lies on each of `axes`.
    """
    fill(out, size, zeros())
    won, firing = lists, lists[size:]
    winners, candidates, row = _list_places(won, earlier, size), 0, axes + 2
    if winners < most:
        candidates = _list_places(firing, spikes, size)
    for turn in range(most if candidates else 0):
        if turn >= winners:
            best = -1
            for k in range(candidates):
                e = firing[k]
                if spikes[e] > 0 and strength[e] > -math.inf:
                    is_tie = best >= 0 and strength[e] == strength[max(best, 0)]
                    if (
                        best < 0
                        or strength[e] > strength[best]
                        or (is_tie and places[e * row] < places[best * row])
                    ):
                        best = e
            if best < 0:
                return
            won[turn], out[best] = best, 1
        kept, winner = 0, places[won[turn] * row :]
        for k in range(candidates):
            if not _is_inhibited(places[firing[k] * row :], winner, radius, axes):
                firing[kept] = firing[k]
                kept += 1
        candidates = kept


@routine
def _list_places(places: Array, x: Array, size: int) -> int:
    count = 0
    for i in range(0, size, block_lanes()):
        for e in events_in_block(x, i, size):
            places[count] = e
            count += 1
    return count


@routine
def _is_inhibited(place: Array, winner: Array, radius: int, axes: int) -> bool:
    distance = 0 if axes else radius + 1
    for k in range(2, axes + 2):
        distance = max(distance, max(place[k] - winner[k], winner[k] - place[k]))
    return place[1] == winner[1] or distance <= radius
