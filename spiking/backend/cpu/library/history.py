"""Routines on the past values of one sample."""

from spiking.backend.cpu.compiler.arrays import Reals
from spiking.backend.cpu.compiler.kernels import Linked
from spiking.backend.cpu.library.functions import multiply_add
from spiking.backend.cpu.library.memory import (
    block_lanes,
    fill,
    load,
    load_block,
    store,
    vector_lanes,
    zero_block,
    zeros,
)


@Linked
def shift_history(out: Reals, history: Reals, x: Reals, kept: Reals, steps: int, size: int) -> None:
    """Put x first, and after it all but the oldest row of the history, each scaled by `kept`."""
    for k in range(steps):
        for i in range(0, size, vector_lanes()):
            n = size - i
            row = load(history, (k - 1) * size + i, n) * load(kept, i, n) if k else load(x, i, n)
            store(out, k * size + i, row, n)


@Linked
def filter_history(out: Reals, history: Reals, taps: Reals, steps: int, size: int) -> None:
    """The sum of the rows of a history, with a weight for each."""
    for i in range(0, size, block_lanes()):
        total = zero_block()
        for k in range(steps):
            total = multiply_add(load_block(history, k * size + i, size - i), taps[k], total)
        store(out, i, total, size - i)


@Linked
def excerpt(out: Reals, size: int, x: Reals, length: int, start: int) -> None:
    """`size` elements of x from `start` on, which are zero beyond either of its ends."""
    first, last = max(0, -start), min(size, length - start)
    fill(out, first, zeros())
    for i in range(first, last, vector_lanes()):
        store(out, i, load(x, start + i, last - i), last - i)
    fill(out[last:], size - last, zeros())
