"""Event-driven building blocks that kernels call. Arrays are flat, and `*_at` is an offset in one.

An *event* is an element that is not zero. A list of events is a stretch of an `index` array and
the same stretch of a `value` array.
"""

from typing import Any

from numba import njit

from spiking.backend.cpu.memory import (
    count_bits,
    element,
    lanes_of,
    load,
    load_block,
    load_like,
    lowest_bit,
    store,
    take_number,
    zero_block,
    zeros,
)
from spiking.backend.cpu.vector import lane_bits, multiply_add

Array = Any
routine = njit(
    error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
)

#: How many elements of a row can be updated in the time that one of a column takes.
_COLUMN_COST = 8


@routine
def next_tile(args: Any, batch: int, samples: int, size: int, lanes: int) -> tuple[int, ...]:
    """The samples and lanes of the next free task. After the last, they lie beyond the batch."""
    task, across = take_number(args, 0), -(-size // lanes)
    b, i = task // across * samples, task % across * lanes
    return b, min(b + samples, batch), i, min(i + lanes, size)


@routine
def count_events(x: Array, x_at: int, size: int) -> int:
    count = 0
    for i in range(0, size, lanes_of(zero_block(x))):
        count += count_bits(lane_bits(load_block(x, x_at + i, size - i)))
    return count


@routine
def list_events(x: Array, x_at: int, size: int, index: Array, value: Array, end: int) -> int:
    """Append the events of a row to the list that ends at `end`, and return its new end."""
    for i in range(0, size, lanes_of(zero_block(x))):
        bits = lane_bits(load_block(x, x_at + i, size - i))
        while bits:
            k = i + lowest_bit(bits)
            index[end], value[end] = k, element(x, x_at + k)
            end += 1
            bits &= bits - 1
    return end


@routine
def add_rows(
    total: Any, table: Array, at: int, stride: int, n: int,
    index: Array, value: Array, start: int, end: int,
) -> Any:  # fmt: skip
    """Add to a vector or block each event's value times the row of the table that it selects."""
    if n >= lanes_of(total):
        for e in range(start, end):
            row = load_like(total, table, at + element(index, e) * stride, lanes_of(total))
            total = multiply_add(row, element(value, e), total)
    else:
        for e in range(start, end):
            row = load_like(total, table, at + element(index, e) * stride, n)
            total = multiply_add(row, element(value, e), total)
    return total


@routine
def product(
    out: Array, out_at: int, x: Array, x_at: int, table: Array, table_at: int,
    rows: int, lanes: int, index: Array, value: Array, start: int, finite: bool,
) -> None:  # fmt: skip
    """out = x·table for one sample. Zeros in x are skipped only if the table is finite."""
    if finite:
        end = list_events(x, x_at, rows, index, value, start)
    else:
        end = start + rows
        for k in range(rows):
            index[start + k], value[start + k] = k, element(x, x_at + k)
    for i in range(0, lanes, lanes_of(zero_block(x))):
        total = add_rows(
            zero_block(x), table, table_at + i, lanes, lanes - i, index, value, start, end
        )
        store(out, out_at + i, total, lanes - i)


@routine
def fill(out: Array, start: int, end: int, vector: Any) -> None:
    for i in range(start, end, lanes_of(vector)):
        store(out, i, vector, end - i)


@routine
def _mark(marks: Array, x: Array, x_at: int, size: int) -> None:
    for i in range(0, size, lanes_of(zeros(x))):
        store(marks, i, load(marks, i, size - i) + (load(x, x_at + i, size - i) != 0), size - i)


@routine
def survey_outer(
    a: Array, a_at: int, lanes: int, x: Array, x_at: int, rows: int, batch: int,
    alive: Array, row_marks: Array, lane_marks: Array,
) -> None:  # fmt: skip
    """Find the samples whose outer product of a and x is not zero, and mark where it is not.

    Either the rows or the columns of a sample cover it; the cheaper of the two are marked.
    """
    for b in range(batch):
        across = count_events(a, a_at + b * lanes, lanes)
        down = count_events(x, x_at + b * rows, rows) if across else 0
        alive[b] = down > 0
        if down * lanes > _COLUMN_COST * across * rows:
            _mark(lane_marks, a, a_at + b * lanes, lanes)
        elif down:
            _mark(row_marks, x, x_at + b * rows, rows)


@routine
def list_samples(
    x: Array, x_at: int, stride: int, batch: int, alive: Array, index: Array, value: Array
) -> int:
    """List the live samples in which one element of x is an event, and return their number."""
    end = 0
    for b in range(batch):
        index[end], value[end] = b, element(x, x_at + b * stride)
        end += (element(value, end) != 0) & (element(alive, b) != 0)
    return end


@routine
def shift_history(
    out: Array,
    out_at: int,
    history: Array,
    history_at: int,
    x: Array,
    x_at: int,
    steps: int,
    size: int,
) -> None:
    width, older = lanes_of(zeros(x)), (steps - 1) * size
    for i in range(0, size, width):
        store(out, out_at + i, load(x, x_at + i, size - i), size - i)
    for i in range(0, older, width):
        store(out, out_at + size + i, load(history, history_at + i, older - i), older - i)


@routine
def filter_history(
    out: Array,
    out_at: int,
    history: Array,
    history_at: int,
    taps: Array,
    taps_at: int,
    steps: int,
    size: int,
) -> None:
    for i in range(0, size, lanes_of(zero_block(out))):
        total = zero_block(out)
        for k in range(steps):
            row = load_block(history, history_at + k * size + i, size - i)
            total = multiply_add(row, element(taps, taps_at + k), total)
        store(out, out_at + i, total, size - i)
