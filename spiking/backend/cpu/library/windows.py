"""The kernel of convolution, and the routines of pooling. `write.tables` describes their data.

A *frame* is one step of one sample, with its channels last. A *tap* is one position of a window.
"""

import math

from spiking.backend.cpu.compiler.arrays import Array, Int32s, Reals
from spiking.backend.cpu.compiler.kernels import Fixed, Kernel, tasks
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import Vector
from spiking.backend.cpu.library.events import list_events
from spiking.backend.cpu.library.functions import maximum, minimum, multiply_add
from spiking.backend.cpu.library.memory import fill, load, prefetch, store, vector_lanes, zeros
from spiking.backend.cpu.library.sizes import pieces

#: How many elements ahead memory is fetched.
_AHEAD = 1536


@Kernel
def convolve(
    frames: int, share: int, size: int, channels: int, positions: int, filters: int,
    x: Reals, y: Reals, panels: Reals, fed: Int32s, origin: Int32s,
    planes: Reals, index: Int32s, value: Reals, taps: Fixed, vectors: Fixed, backwards: Fixed,
) -> None:  # fmt: skip
    """Each event of x adds its weights to the positions of y that it feeds.

    Backwards y is a gradient, and each event adds from those positions to its weights instead. A
    task takes `share` frames, and works on `vectors` of filters at a time. Their weights are a
    *panel*. Its *plane* holds them for each position of y, and for one that stands for the padding.
    """
    lanes = vector_lanes()
    width = vectors * lanes
    for task in tasks(pieces(frames, share)):
        plane = planes[task * planes.stride :]
        places, values = index[task * size :], value[task * size :]
        own_panels = panels[task * panels.stride :] if backwards else panels
        fill(plane, (positions + 1) * width, zeros())
        for frame in range(task * share, min(task * share + share, frames)):
            events = list_events(x[frame * size :], size, places, values)
            for i in range(0, filters, width):
                result, panel = (
                    y[frame * positions * filters + i :],
                    own_panels[i * channels * taps :],
                )
                if backwards:
                    for p in range(positions):
                        for j in range(0, width, lanes):
                            prefetch(result, p * filters + j + _AHEAD)
                            term = load(result, p * filters + j, max(0, filters - i - j))
                            store(plane, p * width + j, term, lanes)
                for e in range(events):
                    q, factor = origin[places[e]], values[e]
                    row = panel[(places[e] - q * channels) * taps * width :]
                    for k in range(taps):
                        sums, weights = plane[fed[q * taps + k] * width :], row[k * width :]
                        target, source = (weights, sums) if backwards else (sums, weights)
                        _add_scaled(target, source, factor, vectors)
                if not backwards:
                    for p in range(positions):
                        for j in range(0, width, lanes):
                            total = load(plane, p * width + j, lanes)
                            prefetch(result, p * filters + j + _AHEAD)
                            store(result, p * filters + j, total, max(0, filters - i - j))
                            store(plane, p * width + j, zeros(), lanes)


def _add_scaled(target: Array, source: Array, factor: Vector, vectors: int) -> None:
    n = vector_lanes()
    for i in range(0, vectors * n, n):
        store(target, i, multiply_add(load(source, i, n), factor, load(target, i, n)), n)


@routine
def pool(
    y: Array, x: Array,
    read: Array, positions: int, channels: int, taps: int, sign: int, divisor: int,
) -> None:  # fmt: skip
    """With `sign` 1 or -1, the largest or smallest of each window; with 0, the sum."""
    for i in range(0, channels, vector_lanes()):
        for p in range(positions):
            value = _reduced(x[i:], read[p * taps :], taps, sign, channels - i)
            store(y, p * channels + i, value / divisor, channels - i)


@routine
def unpool(
    out: Array, y: Array, x: Array,
    read: Array, positions: int, channels: int, taps: int, sign: int, divisor: int, adds: bool,
) -> None:  # fmt: skip
    """The gradient of x from that of y. It `adds` to `out` unless the windows tile x exactly.

    As in PyTorch, the first of equal values takes the gradient, but the last NaN before any.
    """
    for i in range(0, channels, vector_lanes()):
        for p in range(positions):
            n, window = channels - i, read[p * taps :]
            gradient = load(y, p * channels + i, n) / divisor
            winner = _winning_tap(x[i:], window, taps, sign, n) if sign else zeros()
            for k in range(taps):
                if window[k] >= 0:
                    term, to = (
                        winner.choose("==", k, gradient, 0) if sign else gradient,
                        window[k] + i,
                    )
                    store(out, to, load(out, to, n) + term if adds else term, n)


@routine
def _reduced(x: Array, window: Array, taps: int, sign: int, n: int) -> Vector:
    total = zeros() - sign * math.inf if sign else zeros()
    for k in range(taps):
        if window[k] >= 0:
            term = load(x, window[k], n)
            if sign:
                total = maximum(total, term) if sign > 0 else minimum(total, term)
            else:
                total = total + term
    return total


@routine
def _winning_tap(x: Array, window: Array, taps: int, sign: int, n: int) -> Vector:
    """The taps are taken last to first, so that one which only equals the best so far wins."""
    best, winner = zeros() - math.inf, zeros()
    for k in range(taps - 1, -1, -1):
        if window[k] >= 0:
            term = load(x, window[k], n) * sign
            # A NaN wins unless a later one has: then `best` is NaN, and no comparison holds.
            better = term.choose("<", best, best, term)
            winner = best.choose("!=", best, winner, term.choose("<", best, winner, k))
            best = best.choose("!=", best, best, better)
    return winner
