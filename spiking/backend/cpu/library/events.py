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
    prefetch_block,
    splat,
    store,
    vector_lanes,
    zero_block,
    zeros,
)
from spiking.backend.cpu.library.sizes import TOGETHER
from spiking.backend.cpu.library.tiles import dense_product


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
    out: Reals, pitch: int, x: Reals, table: Reals, samples: int, rows: int, lanes: int,
    index: Int32s, value: Reals, finite: int,
) -> None:  # fmt: skip
    """out = x·table, for a table of [rows, lanes]. Zeros in x are skipped if it is `finite`.

    The samples of `out` and the rows of the table lie `pitch` apart.
    """
    for first in range(0, samples, TOGETHER):
        count, group = min(TOGETHER, samples - first), x[first * rows :]
        # A dense product loads each row once for the group. That wins from 1.5 events a row.
        if not finite or 2 * count_events(group, count * rows) > 3 * rows:
            dense_product(out[first * pitch :], pitch, group, table, count, rows, lanes)
            continue
        for b in range(first, first + count):
            events = list_events(x[b * rows :], rows, index, value)
            sum_rows(out[b * pitch :], table, pitch, lanes, events, index, value)


@routine
def sum_rows(
    out: Array, table: Array, pitch: int, lanes: int, events: int, index: Array, value: Array
) -> None:
    """The sum of the rows of a table that some events select, each times the event's value."""
    for i in range(0, lanes, block_lanes()):
        total = zero_block()
        for e in range(events):
            row = load_block(table, index[e] * pitch + i, lanes - i)
            total = multiply_add(row, value[e], total)
            # A row's next block lies too far from the other rows' for the processor to expect it.
            prefetch_block(table, index[e] * pitch + i + block_lanes(), cache=1)
        store(out, i, total, lanes - i)


@routine
def outer_line(
    a: Array, size: int, x: Array, stride: int, batch: int, total: Array
) -> tuple[Array, Vector]:
    """One row or column of an outer product, as an array and a factor to multiply it by.

    It is the sum over the samples of a times one element of x. Mostly at most one sample counts,
    and then nothing is copied; otherwise the sum is made in `total`.
    """
    line, factor, found = a, zeros(), False
    for b in range(batch):
        if x[b * stride] != 0:
            if found:
                for i in range(0, size, vector_lanes()):
                    more = load(a, b * size + i, size - i) * x[b * stride]
                    store(total, i, load(line, i, size - i) * factor + more, size - i)
                line, factor = total, zeros() + 1
            else:
                line, factor, found = a[b * size :], splat(x, b * stride), True
    return line, factor
