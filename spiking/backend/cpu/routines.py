"""Event-driven building blocks that kernels call. Arrays are flat, and `*_at` is an offset in one.

An *event* is an element that is not zero. A list of events is a stretch of an `index` array and
the same stretch of a `value` array.
"""

from collections.abc import Callable
from typing import Any

from numba import njit, types

from spiking.backend.cpu.memory import (
    count_bits,
    lanes_of,
    load,
    load_block,
    lowest_bit,
    splat,
    store,
    take_number,
    zero_block,
    zeros,
)
from spiking.backend.cpu.sizes import OPTIONS, TOGETHER
from spiking.backend.cpu.tiles import dense_product
from spiking.backend.cpu.vector import lane_bits, multiply_add

Array = Any

#: How many elements of a row can be updated in the time that one of a column takes.
_COLUMN_COST = 8
#: How often each row of a table must be needed, by samples that go together, for a dense product.
_DENSE_FROM = 1.5


def routine(function: Callable[..., Any]) -> Any:
    """Make a function for kernels to call. It is inlined, so that LLVM folds constant arguments.

    Numba is kept from seeing them, or it would compile the function afresh for each value.
    """
    inlined = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
    dispatcher = inlined(function)
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve([*map(types.unliteral, args)], kws)
    return dispatcher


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
def append_events(
    bits: int, x: Array, x_at: int, i: int, index: Array, value: Array, end: int
) -> int:
    """Append the elements from i on that `bits` picks to a list, and return its new end."""
    while bits:
        k = i + lowest_bit(bits)
        index[end], value[end] = k, x[x_at + k]
        end += 1
        bits &= bits - 1
    return end


@routine
def list_events(x: Array, x_at: int, size: int, index: Array, value: Array, end: int) -> int:
    """Append the events of a row to a list, and return its new end."""
    for i in range(0, size, lanes_of(zero_block(x))):
        bits = lane_bits(load_block(x, x_at + i, size - i))
        end = append_events(bits, x, x_at, i, index, value, end)
    return end


@routine
def all_finite(table: Array, size: int) -> bool:
    """Skipping a zero is only right if the weights that it would meet are finite."""
    total = zero_block(table)
    for i in range(0, size, lanes_of(total)):
        total = multiply_add(load_block(table, i, size - i), 0, total)
    return lane_bits(total) == 0


@routine
def product(
    out: Array, x: Array, x_at: int, table: Array, table_at: int, rows: int, lanes: int,
    b0: int, b1: int, index: Array, value: Array, finite: bool,
) -> None:  # fmt: skip
    """out = x·table, for the samples from b0 to b1. Zeros are skipped if the table is finite."""
    start = b0 * rows
    for first in range(b0, b1, TOGETHER):
        last = min(first + TOGETHER, b1)
        at, samples = x_at + first * rows, last - first
        if not finite or count_events(x, at, samples * rows) > _DENSE_FROM * rows:
            dense_product(out, first * lanes, x, at, table, table_at, samples, rows, lanes)
            continue
        for b in range(first, last):
            end = list_events(x, x_at + b * rows, rows, index, value, start)
            for i in range(0, lanes, lanes_of(zero_block(x))):
                total = zero_block(x)
                for e in range(start, end):
                    row = load_block(table, table_at + index[e] * lanes + i, lanes - i)
                    total = multiply_add(row, value[e], total)
                store(out, b * lanes + i, total, lanes - i)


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
def outer_line(
    a: Array, a_at: int, size: int, x: Array, x_at: int, stride: int,
    batch: int, alive: Array, total: Array,
) -> tuple[Array, int, Any]:  # fmt: skip
    """The sum over live samples of a times one element of x, as (array, offset, factor).

    Mostly at most one sample counts, and then nothing is copied.
    """
    line, at, factor, found = a, a_at, zeros(x), False
    for b in range(batch):
        if x[x_at + b * stride] != 0 and alive[b]:
            if found:
                for i in range(0, size, lanes_of(factor)):
                    more = load(a, a_at + b * size + i, size - i) * x[x_at + b * stride]
                    store(total, i, load(line, at + i, size - i) * factor + more, size - i)
                line, at, factor = total, 0, zeros(x) + 1
            else:
                at, factor, found = a_at + b * size, splat(x, x_at + b * stride), True
    return line, at, factor


@routine
def shift_history(
    out: Array, out_at: int, history: Array, history_at: int, x: Array, x_at: int,
    kept: Array, kept_at: int, steps: int, size: int,
) -> None:  # fmt: skip
    for k in range(steps):
        for i in range(0, size, lanes_of(zeros(x))):
            n, older = size - i, history_at + (k - 1) * size + i
            row = (
                load(history, older, n) * load(kept, kept_at + i, n) if k else load(x, x_at + i, n)
            )
            store(out, out_at + k * size + i, row, n)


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
            total = multiply_add(row, taps[taps_at + k], total)
        store(out, out_at + i, total, size - i)
