"""The kernels of products over all steps at once. `products` says what their arguments mean."""

from typing import Any

from numba import int32, int64

from spiking.backend.cpu.memory import (
    buffer,
    element,
    lanes_of,
    load_block,
    store,
    take_number,
    transpose_square,
    zero_block,
    zeros,
)
from spiking.backend.cpu.routines import add_rows, count_events, list_events, routine

#: The rows that a thread takes at a time.
_ROWS = 64


@routine
def transpose_kernel(args: Any, real: Any) -> None:
    count, rows, columns = args[1], args[2], args[3]
    target, source = buffer(args, 4, real), buffer(args, 7, real)
    side, bands = lanes_of(zeros(source)), -(-columns // _ROWS)
    while True:
        task = take_number(args, 0)
        if task >= count * bands:
            break
        at, first = task // bands * rows * columns, task % bands * _ROWS
        for i in range(0, rows, side):
            for j in range(first, min(first + _ROWS, columns), side):
                to, start = at + j * rows + i, at + i * columns + j
                transpose_square(target, to, rows, source, start, columns, rows - i, columns - j)


@routine
def count_kernel(args: Any, real: Any) -> None:
    rows, size = args[1], args[2]
    x, counts = buffer(args, 3, real), buffer(args, 6, int64)
    while True:
        first = take_number(args, 0) * _ROWS
        if first >= rows:
            break
        for m in range(first, min(first + _ROWS, rows)):
            counts[m + 1] = count_events(x, m * size, size)


@routine
def list_kernel(args: Any, real: Any) -> None:
    rows, size = args[1], args[2]
    x, starts = buffer(args, 3, real), buffer(args, 6, int64)
    index, value = buffer(args, 9, int32), buffer(args, 12, real)
    while True:
        first = take_number(args, 0) * _ROWS
        if first >= rows:
            break
        for m in range(first, min(first + _ROWS, rows)):
            list_events(x, m * size, size, index, value, starts[m])


@routine
def regroup_kernel(args: Any, real: Any) -> None:
    """A counting sort of each band's events by column."""
    rows, size, band = args[1], args[2], args[3]
    starts, index, value = buffer(args, 4, int64), buffer(args, 7, int32), buffer(args, 10, real)
    ends, new_index, new_value = (
        buffer(args, 13, int64),
        buffer(args, 16, int32),
        buffer(args, 19, real),
    )
    while True:
        task = take_number(args, 0)
        if task * band >= rows:
            break
        first, last, at = task * band, min(task * band + band, rows), task * size + 1
        for k in range(size):
            ends[at + k] = 0
        for e in range(starts[first], starts[last]):
            ends[at + element(index, e)] += 1
        position = starts[first]
        for k in range(size):
            ends[at + k], position = position, position + ends[at + k]
        for m in range(first, last):
            for e in range(starts[m], starts[m + 1]):
                slot = at + element(index, e)
                position = element(ends, slot)
                new_index[position], new_value[position] = m - first, element(value, e)
                ends[slot] = position + 1


@routine
def multiply_kernel(args: Any, real: Any) -> None:
    """A task sums one block of columns for some rows, from a panel that fits the cache."""
    rows, inner, columns, band, share, transposed = (
        args[1],
        args[2],
        args[3],
        args[4],
        args[5],
        args[6],
    )
    starts, index, value = buffer(args, 7, int64), buffer(args, 10, int32), buffer(args, 13, real)
    table, out, panels = buffer(args, 16, real), buffer(args, 19, real), buffer(args, 22, real)
    side, width = lanes_of(zeros(out)), lanes_of(zero_block(out))
    shares = -(-rows // share)
    panel = take_number(args, 25) * band * width
    packed = -1
    while True:
        task = take_number(args, 0)
        i, first = task // shares * width, task % shares * share
        if i >= columns:
            break
        n = columns - i
        for k0 in range(0, inner, band):
            height = min(band, inner - k0)
            if packed != i or band < inner:
                if transposed:
                    for j in range(0, width, side):
                        for k in range(0, height, side):
                            to, at = panel + k * width + j, (i + j) * inner + k0 + k
                            transpose_square(panels, to, width, table, at, inner, n - j, height - k)
                else:
                    for k in range(height):
                        store(
                            panels,
                            panel + k * width,
                            load_block(table, (k0 + k) * columns + i, n),
                            width,
                        )
                packed = i
            lists = k0 // band * rows
            for m in range(first, min(first + share, rows)):
                start, end = element(starts, lists + m), element(starts, lists + m + 1)
                total = load_block(out, m * columns + i, n) if k0 else zero_block(out)
                total = add_rows(total, panels, panel, width, width, index, value, start, end)
                store(out, m * columns + i, total, n)
