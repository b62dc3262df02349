"""The two kernels of event-driven convolution. `launch.event_convolution` describes their data.

A *frame* is one step of one sample, with its channels last. A *tap* is one position of a window.
Each kernel works on some `vectors` of filters at a time, whose weights are a *panel*.

`backwards`, y is a gradient, and each event adds from y to its weights instead. Every task then
has its own panels.
"""

from typing import Any, NamedTuple

from spiking.backend.cpu.compiler.arrays import Array, Int32s, Int64s, Reals
from spiking.backend.cpu.compiler.kernels import Fixed, Kernel, tasks
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import Vector
from spiking.backend.cpu.library.functions import multiply_add
from spiking.backend.cpu.library.lanes import set_bits
from spiking.backend.cpu.library.memory import fill, load, prefetch, store, vector_lanes, zeros
from spiking.backend.cpu.library.packing import bits_at, rank_at
from spiking.backend.cpu.library.sizes import AHEAD, WORD, pieces


class Strip(NamedTuple):
    """A row of the table `strips`: what a row of x gives to one of y, with one panel.

    Attributes:
        tap: Its tap of all axes but the last. `reads` has the row of x for that and a row of y.
        start: The element of the row of x at which it begins.
        inputs: How many positions it visits.
        channels: How many it reads at each.
        output: The position that the first tap of the first input feeds. It may lie outside.
    """

    tap: int
    start: int
    inputs: int
    channels: int
    output: int


@Kernel
def slide(
    rows: int, share: int, group: int, rows_out: int, rows_in: int, width_out: int, width_in: int,
    channels: int, filters: int, step_in: int, step_out: int, strip_count: int, panel_size: int,
    strips: Int32s, reads: Int32s, bits: Int64s, ranks: Int64s, values: Reals, panels: Reals,
    y: Reals, taps: Fixed, vectors: Fixed, whole: Fixed, valued: Fixed, backwards: Fixed,
) -> None:  # fmt: skip
    """For many channels: sums the events of each position in registers.

    A task takes `share` of all frames' rows of y, a `group` at a time, which stays in the L2 cache
    while it goes through the panels. Each panel stays in the L1 cache. If the filters fill `whole`
    panels, nothing needs a mask.
    """
    lanes = vector_lanes()
    width = vectors * lanes
    for task in tasks(pieces(rows, share)):
        own = panels[task * panels.stride :] if backwards else panels
        if backwards:
            fill(own, panels.stride, zeros())
        last = min(task * share + share, rows)
        for top in range(task * share, last, group):
            bottom = min(top + group, last)
            if not backwards:
                fill(y[top * width_out * filters :], (bottom - top) * width_out * filters, zeros())
            for i in range(0, filters, width):
                rests = [
                    lanes if whole else max(0, filters - i - k) for k in range(0, width, lanes)
                ]
                for s in range(strip_count):
                    strip = Strip(
                        *[strips[s * strips.stride + k] for k in range(len(Strip._fields))]
                    )
                    panel = own[(i // width * strip_count + s) * panel_size :]
                    # Meanwhile the strips share out the fetching of the next group.
                    later = [
                        group * width_out * filters + (2 * s + k) % vectors * lanes for k in (0, 1)
                    ]
                    for row in range(top, bottom):
                        read = reads[row % rows_out * reads.stride + strip.tap]
                        if read >= 0:
                            source = (row // rows_out * rows_in + read) * width_in * channels
                            _along_row(
                                y[row * width_out * filters + i :], filters, width_out, step_out,
                                bits, ranks, values if valued else None, source, step_in,
                                strip, panel, taps, rests, later, backwards,
                            )  # fmt: skip


@routine
def _along_row(
    y: Array, filters: int, width: int, step_out: int,
    bits: Array, ranks: Array, values: Array | None, source: int, step_in: int,
    strip: Strip, panel: Array, taps: int, rests: list[int], later: list[int], backwards: int,
) -> None:  # fmt: skip
    """One strip of one row. `sums[m]` belongs to the output that tap m of this input feeds.

    From one input to the next the sums move on by a tap, so each output is visited just once.
    """
    lanes, vectors = vector_lanes(), len(rests)
    at, inputs = source + strip.start, strip.inputs
    sums = [[zeros()] * vectors] * taps
    for u in range(1 - taps if backwards else 0, inputs + (0 if backwards else taps - 1)):
        newest = strip.output + u * step_out
        for offset in later:
            prefetch(y, newest * filters + offset)
        for k in [*range(vectors)]:
            prefetch(y, (newest + step_out) * filters + k * lanes, cache=1)
        if backwards:
            inside = newest >= 0 and newest < width
            terms = _loaded(y[newest * filters :], rests) if inside else [zeros()] * vectors
            sums = [terms, *sums[:-1]]
        if u >= 0 and u < inputs:
            rank = 0 if values is None else rank_at(bits, ranks, at)
            for channel in set_bits(bits_at(bits, at, strip.channels)):
                row = panel[channel * (taps * vectors * lanes) :]
                value = None if values is None else values[rank]
                rank += 1
                weights = [
                    _loaded(row[m * vectors * lanes :], [lanes] * vectors) for m in range(taps)
                ]
                if backwards:
                    for m in [*range(taps)]:
                        _store(row[m * vectors * lanes :], _plus(weights[m], sums[m], value))
                else:
                    sums = [_plus(sums[m], weights[m], value) for m in range(taps)]
            at += step_in
        if not backwards:
            oldest = newest - (taps - 1) * step_out
            if oldest >= 0 and oldest < width:
                out = y[oldest * filters :]
                _store(out, _plus(_loaded(out, rests), sums[-1], None), rests)
            sums = [[zeros()] * vectors, *sums[:-1]]


def _loaded(x: Array, rests: list[Any]) -> list[Vector]:
    """Consecutive vectors, with the elements that are left from the start of each."""
    return [load(x, k * vector_lanes(), n) for k, n in enumerate(rests)]


def _store(x: Array, vectors: list[Vector], rests: list[Any] | None = None) -> None:
    for k, vector in enumerate(vectors):
        store(x, k * vector.lanes, vector, rests[k] if rests else vector.lanes)


def _plus(totals: list[Vector], terms: list[Vector], factor: Vector | None) -> list[Vector]:
    pairs = zip(totals, terms, strict=True)
    return [a + b if factor is None else multiply_add(b, factor, a) for a, b in pairs]


@Kernel
def scatter(
    frames: int, share: int, size: int, channels: int, positions: int, filters: int,
    bits: Int64s, ranks: Int64s, values: Reals, y: Reals, panels: Reals, fed: Int32s,
    origin: Int32s, planes: Reals, taps: Fixed, vectors: Fixed, valued: Fixed, backwards: Fixed,
) -> None:  # fmt: skip
    """For few events at each position: each adds its weights to the positions that it feeds.

    A task takes `share` frames. Its *plane* holds the panel's filters for each position of y, and
    for one that stands for the padding.
    """
    lanes = vector_lanes()
    width, whole = vectors * lanes, [lanes] * vectors
    for task in tasks(pieces(frames, share)):
        plane = planes[task * planes.stride :]
        own = panels[task * panels.stride :] if backwards else panels
        fill(plane, (positions + 1) * width, zeros())
        if backwards:
            fill(own, panels.stride, zeros())
        for frame in range(task * share, min(task * share + share, frames)):
            for i in range(0, filters, width):
                result, panel = y[frame * positions * filters + i :], own[i * channels * taps :]
                rests = [max(0, filters - i - k) for k in range(0, width, lanes)]
                if backwards:
                    for p in range(positions):
                        _look_ahead(result[p * filters :], vectors)
                        _store(plane[p * width :], _loaded(result[p * filters :], rests))
                rank = rank_at(bits, ranks, frame * size) if valued else 0
                for first in range(0, size, WORD):
                    events = bits_at(bits, frame * size + first, min(WORD, size - first))
                    for place in set_bits(events, first):
                        q, value = origin[place], values[rank] if valued else None
                        row, rank = panel[(place - q * channels) * taps * width :], rank + 1
                        for k in range(taps):
                            sums, weights = plane[fed[q * taps + k] * width :], row[k * width :]
                            to, terms = (weights, sums) if backwards else (sums, weights)
                            _store(to, _plus(_loaded(to, whole), _loaded(terms, whole), value))
                if not backwards:
                    for p in range(positions):
                        _look_ahead(result[p * filters :], vectors)
                        _store(result[p * filters :], _loaded(plane[p * width :], whole), rests)
                        _store(plane[p * width :], [zeros()] * vectors)


def _look_ahead(x: Array, vectors: int) -> None:
    for k in range(vectors):
        prefetch(x, k * vector_lanes() + AHEAD)
