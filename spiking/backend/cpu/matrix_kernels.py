"""The kernels of products over all steps at once. `products` describes their data."""

from typing import Any

from numba import int32, int64

from spiking.backend.cpu.memory import (
    buffer,
    lanes_of,
    load_block,
    prefetch,
    store,
    take_number,
    transpose_square,
    zero_block,
    zeros,
)
from spiking.backend.cpu.routines import add_rows, append_events, routine
from spiking.backend.cpu.sizes import BUNDLE
from spiking.backend.cpu.vector import lane_bits

#: The columns that a thread transposes at a time.
_STRIP = 64


@routine
def _rows_of(bundle: int, steps: int, batch: int) -> tuple[int, int]:
    """The first row of a bundle, and how many it has. They lie `batch` rows apart."""
    step = bundle // batch * BUNDLE
    return step * batch + bundle % batch, min(BUNDLE, steps - step)


@routine
def _prefetch_block(array: Any, at: int) -> None:
    for i in range(0, lanes_of(zero_block(array)), lanes_of(zeros(array))):
        prefetch(array, at + i)


@routine
def transpose_kernel(args: Any, real: Any) -> None:
    """Transposes each band of `height` rows by itself. The last band may be short."""
    rows, columns, height = args[1], args[2], args[3]
    target, source = buffer(args, 4, real), buffer(args, 7, real)
    side, strips = lanes_of(zeros(source)), -(-columns // _STRIP)
    while True:
        task = take_number(args, 0)
        top, left = task // strips * height, task % strips * _STRIP
        if top >= rows:
            break
        count = min(height, rows - top)
        for i in range(0, count, side):
            for j in range(left, min(left + _STRIP, columns), side):
                to, at = top * columns + j * height + i, (top + i) * columns + j
                transpose_square(target, to, height, source, at, columns, count - i, columns - j)


@routine
def list_kernel(args: Any, real: Any) -> None:
    """A task lists `share` bundles in `room` places, and gives up beyond `allowance` a bundle."""
    steps, batch, size, bundles = args[1], args[2], args[3], args[4]
    share, room, allowance = args[5], args[6], args[7]
    x, masks, found = buffer(args, 8, real), buffer(args, 11, int64), buffer(args, 14, int64)
    bounds, index, value = buffer(args, 17, int64), buffer(args, 20, int32), buffer(args, 23, real)
    width = lanes_of(zero_block(x))
    while True:
        task = take_number(args, 0)
        first, end = task * share, task * room
        if first >= bundles:
            break
        for bundle in range(first, min(first + share, bundles)):
            if end - task * room > (bundle - first + share // 8) * allowance:
                end = task * room - 1
                break
            row, count = _rows_of(bundle, steps, batch)
            for k in range(BUNDLE + 1):
                at, slot = (row + max(k - 1, 0) * batch) * size, 2 * (bundle * (BUNDLE + 1) + k)
                bounds[slot] = end
                for i in range(0, size if k <= count else 0, width):
                    block, mask = load_block(x, at + i, size - i), task * size + i // width
                    bits = lane_bits(block)
                    if k:
                        bits &= ~masks[mask]
                    else:
                        for other in range(at + i, at + i + count * batch * size, batch * size):
                            _prefetch_block(x, other + size)
                            bits &= lane_bits(load_block(x, other, size - i) == block)
                        masks[mask] = bits
                    end = append_events(bits, x, at, i, index, value, end)
                bounds[slot + 1] = end
        found[task] = end - task * room


@routine
def multiply_kernel(args: Any, real: Any) -> None:
    """Each task sums one block of output columns, for `share` bundles."""
    steps, batch, size, bundles = args[1], args[2], args[3], args[4]
    columns, share = args[5], args[6]
    bounds, index, value = buffer(args, 7, int64), buffer(args, 10, int32), buffer(args, 13, real)
    panels, out = buffer(args, 16, real), buffer(args, 19, real)
    width, shares = lanes_of(zero_block(out)), -(-bundles // share)
    while True:
        task = take_number(args, 0)
        i, first = task // shares * width, task % shares * share
        if i >= columns:
            break
        for bundle in range(first, min(first + share, bundles)):
            row, count = _rows_of(bundle, steps, batch)
            common = zero_block(out)
            for k in range(count + 1):
                slot, at = 2 * (bundle * (BUNDLE + 1) + k), (row + (k - 1) * batch) * columns + i
                start, end = bounds[slot], bounds[slot + 1]
                total = add_rows(common, panels, i * size, width, width, index, value, start, end)
                if k:
                    _prefetch_block(out, at + columns)
                    store(out, at, total, columns - i)
                else:
                    common = total


@routine
def regroup_kernel(args: Any, real: Any) -> None:
    """A counting sort by column of the events in each `band` of lists."""
    lists, size, band = args[1], args[2], args[3]
    bounds, index, value = buffer(args, 4, int64), buffer(args, 7, int32), buffer(args, 10, real)
    ends, rows, values = buffer(args, 13, int64), buffer(args, 16, int32), buffer(args, 19, real)
    position = counted = 0
    while True:
        task = take_number(args, 0)
        first, last, at = task * band, min(task * band + band, lists), task * size + 1
        if first >= lists:
            break
        for m in range(counted, first):
            position += bounds[2 * m + 1] - bounds[2 * m]
        counted = last
        for k in range(at, at + size):
            ends[k] = 0
        for m in range(first, last):
            for e in range(bounds[2 * m], bounds[2 * m + 1]):
                ends[at + index[e]] += 1
        for k in range(at, at + size):
            ends[k], position = position, position + ends[k]
        for m in range(first, last):
            for e in range(bounds[2 * m], bounds[2 * m + 1]):
                slot = at + index[e]
                to = ends[slot]
                rows[to], values[to], ends[slot] = m - first, value[e], to + 1


@routine
def gradient_kernel(args: Any, real: Any) -> None:
    """Each task sums one block of the gradient's columns for `share` inputs, a band at a time."""
    steps, batch, size, bundles = args[1], args[2], args[3], args[4]
    columns, share, band = args[5], args[6], args[7]
    ends, rows, values = buffer(args, 8, int64), buffer(args, 11, int32), buffer(args, 14, real)
    gradient, out, panels = buffer(args, 17, real), buffer(args, 20, real), buffer(args, 23, real)
    width, shares = lanes_of(zero_block(out)), -(-size // share)
    panel = take_number(args, 26) * band * (BUNDLE + 1) * width
    while True:
        task = take_number(args, 0)
        i, first = task // shares * width, task % shares * share
        if i >= columns:
            break
        for top in range(0, bundles, band):
            for bundle in range(top, min(top + band, bundles)):
                row, count = _rows_of(bundle, steps, batch)
                to, total = panel + (bundle - top) * (BUNDLE + 1) * width, zero_block(out)
                for k in range(count):
                    at = (row + k * batch) * columns + i
                    _prefetch_block(gradient, at + 2 * columns)
                    block = load_block(gradient, at, columns - i)
                    store(panels, to + (k + 1) * width, block, width)
                    total = total + block
                store(panels, to, total, width)
            for j in range(first, min(first + share, size)):
                slot, at = top // band * size + j, j * columns + i
                start, end = ends[slot], ends[slot + 1]
                _prefetch_block(out, at + 4 * columns)
                total = load_block(out, at, columns - i if top else 0)
                total = add_rows(total, panels, panel, width, width, rows, values, start, end)
                store(out, at, total, columns - i)
