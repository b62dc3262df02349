"""Event-driven products within a time loop, forwards and for learning rules.

A list of events is a stretch of an `index` array, with their places, and the same stretch of a
`value` array.
"""

from typing import Any

from spiking.backend.cpu.compiler.arrays import Array, Int32s, Reals
from spiking.backend.cpu.compiler.kernels import Linked
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import Vector
from spiking.backend.cpu.library.functions import multiply_add
from spiking.backend.cpu.library.lanes import count_bits, lane_bits, set_bits
from spiking.backend.cpu.library.memory import (
    block_lanes,
    load,
    load_block,
    splat,
    store,
    vector_lanes,
    zero_block,
    zeros,
)
from spiking.backend.cpu.library.sizes import TOGETHER
from spiking.backend.cpu.library.tiles import dense_product

#: How many elements of a row can be updated in the time that one of a column takes.
_COLUMN_COST = 8


def events_in_block(x: Array, at: int, end: int) -> Any:
    """A loop over the places of the events in the block from `at`, short of `end`."""
    return set_bits(lane_bits(load_block(x, at, end - at)), at)


@routine
def count_events(x: Array, size: int) -> int:
    count = 0
    for i in range(0, size, block_lanes()):
        count += count_bits(lane_bits(load_block(x, i, size - i)))
    return count


@Linked
def list_events(x: Reals, size: int, index: Int32s, value: Reals) -> int:
    """List the events of a row, and return how many there are."""
    count = 0
    for i in range(0, size, block_lanes()):
        for k in events_in_block(x, i, size):
            index[count], value[count] = k, x[k]
            count += 1
    return count


@Linked
def all_finite(table: Reals, size: int) -> bool:
    """Skipping a zero is only right if the weights that it would meet are finite."""
    total = zero_block()
    for i in range(0, size, block_lanes()):
        total = multiply_add(load_block(table, i, size - i), 0, total)
    return lane_bits(total) == 0


@Linked
def product(
    out: Reals, x: Reals, table: Reals, samples: int, rows: int, lanes: int,
    index: Int32s, value: Reals, finite: int,
) -> None:  # fmt: skip
    """out = x·table, for a table of [rows, lanes]. Zeros in x are skipped if it is `finite`."""
    for first in range(0, samples, TOGETHER):
        count, group = min(TOGETHER, samples - first), x[first * rows :]
        # A dense product loads each row once for the group. That wins from 1.5 events a row.
        if not finite or 2 * count_events(group, count * rows) > 3 * rows:
            dense_product(out[first * lanes :], group, table, count, rows, lanes)
            continue
        for b in range(first, first + count):
            events = list_events(x[b * rows :], rows, index, value)
            for i in range(0, lanes, block_lanes()):
                total = zero_block()
                for e in range(events):
                    row = load_block(table, index[e] * lanes + i, lanes - i)
                    total = multiply_add(row, value[e], total)
                store(out, b * lanes + i, total, lanes - i)


@Linked
def mark_outer(
    a: Reals, lanes: int, x: Reals, rows: int, batch: int,
    active: Int32s, row_marks: Reals, lane_marks: Reals,
) -> None:  # fmt: skip
    """Flag as `active` the samples whose outer product of a and x is not zero, and mark where.

    Either the rows or the columns of a sample cover it; the cheaper of the two are marked.
    """
    for b in range(batch):
        across = count_events(a[b * lanes :], lanes)
        down = count_events(x[b * rows :], rows) if across else 0
        active[b] = down > 0
        if down * lanes > _COLUMN_COST * across * rows:
            _mark_events(lane_marks, a[b * lanes :], lanes)
        elif down:
            _mark_events(row_marks, x[b * rows :], rows)


@routine
def _mark_events(marks: Array, x: Array, size: int) -> None:
    for i in range(0, size, vector_lanes()):
        store(marks, i, load(marks, i, size - i) + (load(x, i, size - i) != 0), size - i)


@routine
def outer_line(
    a: Array, size: int, x: Array, stride: int, batch: int, active: Array, total: Array
) -> tuple[Array, Vector]:
    """One row or column of an outer product, as an array and a factor to multiply it by.

    It is the sum over the active samples of a times one element of x. Mostly at most one sample
    counts, and then nothing is copied; otherwise the sum is made in `total`.
    """
    line, factor, found = a, zeros(), False
    for b in range(batch):
        if x[b * stride] != 0 and active[b]:
            if found:
                for i in range(0, size, vector_lanes()):
                    more = load(a, b * size + i, size - i) * x[b * stride]
                    store(total, i, load(line, i, size - i) * factor + more, size - i)
                line, factor = total, zeros() + 1
            else:
                line, factor, found = a[b * size :], splat(x, b * stride), True
    return line, factor
