"""The routines of pooling, on one step of one sample, with its channels last.

`write.tables` describes their data. A *tap* is one position of a window.
"""

import math

from spiking.backend.cpu.compiler.arrays import Array, Int32s, Reals
from spiking.backend.cpu.compiler.kernels import Fixed, Linked
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import Vector
from spiking.backend.cpu.library.functions import maximum, minimum
from spiking.backend.cpu.library.memory import load, store, vector_lanes, zeros


@Linked
def pool(
    y: Reals, x: Reals,
    read: Int32s, positions: int, channels: int, taps: Fixed, sign: Fixed, divisor: Fixed,
) -> None:  # fmt: skip
    """With `sign` 1 or -1, the largest or smallest of each window; with 0, the sum."""
    for i in range(0, channels, vector_lanes()):
        for p in range(positions):
            value = _reduced(x[i:], read[p * taps :], taps, sign, channels - i)
            store(y, p * channels + i, value / divisor, channels - i)


@Linked
def unpool(
    out: Reals, y: Reals, x: Reals,
    read: Int32s, positions: int, channels: int, taps: Fixed, sign: Fixed, divisor: Fixed,
    adds: Fixed,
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
