"""The kernels of convolution and pooling. `windows` describes their data.

A task is `share` frames. A *plane* holds a few vectors of channels for each position of a frame,
and then one that stands for the padding.
"""

import math
from typing import Any

from numba import int32

from spiking.backend.cpu.memory import buffer, lanes_of, load, prefetch, store, take_number, zeros
from spiking.backend.cpu.routines import Array, fill, list_events, routine
from spiking.backend.cpu.vector import multiply_add, where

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
def pool_kernel(args: Any, real: Any, taps: int, sign: int, backwards: int, tiled: int) -> None:
    """With `sign` 1 or -1, the largest or smallest of each window, and its tap; with 0, the sum.

    Windows that are `tiled` cover each input once, so that its gradient needs no sum.
    """
    frames, share, size, channels = args[1], args[2], args[3], args[4]
    positions, read = args[5], buffer(args, 15, int32)
    x, y, winners = buffer(args, 6, real), buffer(args, 9, real), buffer(args, 12, real)
    while True:
        first = take_number(args, 0) * share
        if first >= frames:
            break
        for frame in range(first, min(first + share, frames)):
            if backwards and not tiled:
                fill(x, frame * size, frame * size + size, zeros(x))
            for i in range(0, channels, lanes_of(zeros(x))):
                x_at, n = frame * size + i, channels - i
                for p in range(positions):
                    at = (frame * positions + p) * channels + i
                    if backwards:
                        _unpool(x, x_at, y, winners, at, read, p * taps, taps, sign, tiled, n)
                    else:
                        _pool(x, x_at, y, winners, at, read, p * taps, taps, sign, n)


@routine
def _pool(
    x: Array, x_at: int, y: Array, winners: Array, at: int,
    read: Array, read_at: int, taps: int, sign: int, n: int,
) -> None:  # fmt: skip
    """As in PyTorch, the first of equals wins, and a NaN always does."""
    total, best, winner = zeros(x), zeros(x) - math.inf, zeros(x) - 1
    for k in range(taps):
        if read[read_at + k] >= 0:
            prefetch(x, x_at + read[read_at + k] + _AHEAD)
            term = load(x, x_at + read[read_at + k], n)
            if sign:
                term = term * sign
                wins = where(term > best, 1, where(term != term, 1, winner < 0))
                best, winner = where(wins, term, best), where(wins, k, winner)
            else:
                total = total + term
    store(y, at, best * sign if sign else total, n)
    if sign:
        store(winners, at, winner, n)


@routine
def _unpool(
    x: Array, x_at: int, y: Array, winners: Array, at: int,
    read: Array, read_at: int, taps: int, sign: int, tiled: int, n: int,
) -> None:  # fmt: skip
    gradient = load(y, at, n)
    for k in range(taps):
        if read[read_at + k] >= 0:
            to = x_at + read[read_at + k]
            prefetch(x, to + _AHEAD)
            term = where(load(winners, at, n) == k, gradient, 0) if sign else gradient
            store(x, to, term if tiled else load(x, to, n) + term, n)
