"""The kernel of convolution, and the routines of pooling. `tables` describes their data.

A convolution's task is `share` frames. A *plane* holds a few vectors of channels for each position
of a frame, and then one that stands for the padding.
"""

import math
from typing import Any

from numba import int32

from spiking.backend.cpu.buffers import buffer
from spiking.backend.cpu.memory import lanes_of, load, prefetch, store, take_number, zeros
from spiking.backend.cpu.routines import Array, fill, list_events, routine
from spiking.backend.cpu.vector import maximum, minimum, multiply_add, where

#: How many elements ahead memory is fetched.
_AHEAD = 1536


@routine
def convolve_kernel(args: Any, real: Any, taps: int, vectors: int, backwards: int) -> None:
    """Each event adds its weights to the positions that it feeds; or, backwards, the reverse."""
    frames, share, size, channels = args[1], args[2], args[3], args[4]
    positions, filters = args[5], args[6]
    x, y, panels = buffer(args, 7, real), buffer(args, 10, real), buffer(args, 13, real)
    fed, origin = buffer(args, 16, int32), buffer(args, 19, int32)
    planes, index, value = buffer(args, 22, real), buffer(args, 25, int32), buffer(args, 28, real)
    lanes = lanes_of(zeros(x))
    width = vectors * lanes
    while True:
        task = take_number(args, 0)
        if task * share >= frames:
            break
        plane = task * (positions + 1) * width
        fill(planes, plane, plane + (positions + 1) * width, zeros(x))
        for frame in range(task * share, min(task * share + share, frames)):
            end = list_events(x, frame * size, size, index, value, task * size)
            for i in range(0, filters, width):
                at = frame * positions * filters + i
                panel = (backwards * task * -(-filters // width) * width + i) * channels * taps
                for p in range(positions * backwards):
                    for j in range(0, width, lanes):
                        prefetch(y, at + p * filters + j + _AHEAD)
                        term = load(y, at + p * filters + j, max(0, filters - i - j))
                        store(planes, plane + p * width + j, term, lanes)
                for e in range(task * size, end):
                    q, factor = origin[index[e]], value[e]
                    row = panel + (index[e] - q * channels) * taps * width
                    for k in range(taps):
                        place, weights = plane + fed[q * taps + k] * width, row + k * width
                        for j in range(0, width, lanes):
                            if backwards:
                                _add(panels, weights + j, planes, place + j, factor)
                            else:
                                _add(planes, place + j, panels, weights + j, factor)
                for p in range(positions * (1 - backwards)):
                    for j in range(0, width, lanes):
                        total = load(planes, plane + p * width + j, lanes)
                        prefetch(y, at + p * filters + j + _AHEAD)
                        store(y, at + p * filters + j, total, max(0, filters - i - j))
                        store(planes, plane + p * width + j, zeros(x), lanes)


@routine
def _add(target: Array, to: int, source: Array, at: int, factor: float) -> None:
    width = lanes_of(zeros(target))
    store(target, to, multiply_add(load(source, at, width), factor, load(target, to, width)), width)


@routine
def pool(
    y: Array, y_at: int, x: Array, x_at: int,
    read: Array, positions: int, channels: int, taps: int, sign: int, divisor: int,
) -> None:  # fmt: skip
    """With `sign` 1 or -1, the largest or smallest of each window; with 0, the sum."""
    for i in range(0, channels, lanes_of(zeros(x))):
        for p in range(positions):
            value = _reduced(x, x_at + i, read, p * taps, taps, sign, channels - i)
            store(y, y_at + p * channels + i, value / divisor, channels - i)


@routine
def unpool(
    out: Array, out_at: int, y: Array, y_at: int, x: Array, x_at: int,
    read: Array, positions: int, channels: int, taps: int, sign: int, divisor: int, adds: bool,
) -> None:  # fmt: skip
    """The gradient of x from that of y. As in PyTorch, the first of equals wins, and a NaN does."""
    for i in range(0, channels, lanes_of(zeros(x))):
        for p in range(positions):
            n = channels - i
            rest = load(y, y_at + p * channels + i, n) / divisor
            best = _reduced(x, x_at + i, read, p * taps, taps, sign, n) if sign else rest
            for k in range(p * taps, p * taps + taps):
                if read[k] >= 0:
                    term, to = rest, out_at + read[k] + i
                    if sign:
                        value = load(x, x_at + read[k] + i, n)
                        wins = where(value == best, 1, value != value)
                        term, rest = where(wins, rest, 0), where(wins, 0, rest)
                    store(out, to, load(out, to, n) + term if adds else term, n)


@routine
def _reduced(x: Array, x_at: int, read: Array, first: int, taps: int, sign: int, n: int) -> Any:
    total = zeros(x) - sign * math.inf if sign else zeros(x)
    for k in range(first, first + taps):
        if read[k] >= 0:
            term = load(x, x_at + read[k], n)
            if sign:
                total = maximum(total, term) if sign > 0 else minimum(total, term)
            else:
                total = total + term
    return total
