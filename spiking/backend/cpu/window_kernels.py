"""The kernels of convolution and pooling. `windows` describes their data.

A task is `share` frames. A *plane* holds one vector of channels for each position of a frame, and
then one that stands for the padding.
"""

import math
from typing import Any

from numba import int32

from spiking.backend.cpu.memory import buffer, lanes_of, load, store, take_number, zeros
from spiking.backend.cpu.routines import Array, fill, list_events, routine
from spiking.backend.cpu.vector import multiply_add, where


@routine
def convolve_kernel(args: Any, real: Any) -> None:
    """Each event adds its weights to the positions that it feeds; or, backwards, the reverse."""
    frames, share, size, channels = args[1], args[2], args[3], args[4]
    positions, filters, taps, backwards = args[5], args[6], args[7], args[8]
    x, y, panels = buffer(args, 9, real), buffer(args, 12, real), buffer(args, 15, real)
    fed, origin = buffer(args, 18, int32), buffer(args, 21, int32)
    planes, index, value = buffer(args, 24, real), buffer(args, 27, int32), buffer(args, 30, real)
    width = lanes_of(zeros(x))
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
                    store(planes, plane + p * width, load(y, at + p * filters, filters - i), width)
                for e in range(task * size, end):
                    q, factor = origin[index[e]], value[e]
                    row = panel + (index[e] - q * channels) * taps * width
                    if backwards:
                        for k in range(taps):
                            _add(panels, row + k * width, planes, plane + fed[q * taps + k], factor)
                    else:
                        for k in range(taps):
                            _add(planes, plane + fed[q * taps + k], panels, row + k * width, factor)
                for p in range(positions * (1 - backwards)):
                    store(y, at + p * filters, load(planes, plane + p * width, width), filters - i)
                    store(planes, plane + p * width, zeros(x), width)


@routine
def _add(target: Array, to: int, source: Array, at: int, factor: float) -> None:
    width = lanes_of(zeros(target))
    store(target, to, multiply_add(load(source, at, width), factor, load(target, to, width)), width)


@routine
def pool_kernel(args: Any, real: Any) -> None:
    """With `sign` 1 or -1, the largest or smallest of each window, and its tap; with 0, the sum."""
    frames, share, size, channels = args[1], args[2], args[3], args[4]
    positions, taps, sign, backwards = args[5], args[6], args[7], args[8]
    x, y, winners = buffer(args, 9, real), buffer(args, 12, real), buffer(args, 15, real)
    read = buffer(args, 18, int32)
    while True:
        first = take_number(args, 0) * share
        if first >= frames:
            break
        for frame in range(first, min(first + share, frames)):
            if backwards:
                fill(x, frame * size, frame * size + size, zeros(x))
            for i in range(0, channels, lanes_of(zeros(x))):
                x_at, n = frame * size + i, channels - i
                for p in range(positions):
                    at = (frame * positions + p) * channels + i
                    if backwards:
                        _unpool(x, x_at, y, winners, at, read, p * taps, taps, sign, n)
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
    read: Array, read_at: int, taps: int, sign: int, n: int,
) -> None:  # fmt: skip
    gradient = load(y, at, n)
    for k in range(taps):
        if read[read_at + k] >= 0:
            to = x_at + read[read_at + k]
            term = where(load(winners, at, n) == k, gradient, 0) if sign else gradient
            store(x, to, load(x, to, n) + term, n)
