"""The kernels of products over all steps at once. `products` describes their data."""

from typing import Any

from numba import int32, int64

from spiking.backend.cpu.buffers import buffer
from spiking.backend.cpu.memory import (
    lanes_of,
    load_block,
    prefetch,
    store,
    take_number,
    zero_block,
    zeros,
)
from spiking.backend.cpu.routines import append_events, fill, routine
from spiking.backend.cpu.sizes import BUNDLE
from spiking.backend.cpu.tiles import transpose_square
from spiking.backend.cpu.vector import lane_bits, multiply_add

#: The columns that a thread transposes at a time.
_STRIP = 64


@routine
def _rows_of(bundle: int, steps: int, batch: int) -> tuple[int, int]:
    """The first row of a bundle, and how many it has. They lie `batch` rows apart."""
    step = bundle // batch * BUNDLE
    return step * batch + bundle % batch, min(BUNDLE, steps - step)


@routine
def _prefetch(array: Any, at: int, count: int) -> None:
    for i in range(0, count, lanes_of(zeros(array))):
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
                for k in range(side):
                    prefetch(source, at + (side + k) * columns)
                    prefetch(target, to + side + k * height)
                transpose_square(target, to, height, source, at, columns, count - i, columns - j)


@routine
def list_kernel(args: Any, real: Any) -> None:
    """A task lists `share` bundles in `room` places, and gives up beyond `allowance` a bundle."""
    steps, batch, size, bundles = args[1], args[2], args[3], args[4]
    share, room, allowance = args[5], args[6], args[7]
    x, masks, failed = buffer(args, 8, real), buffer(args, 11, int64), buffer(args, 14, int64)
    bounds, index, value = buffer(args, 17, int64), buffer(args, 20, int32), buffer(args, 23, real)
    width = lanes_of(zero_block(x))
    while True:
        task = take_number(args, 0)
        first, end = task * share, task * room
        if first >= bundles:
            break
        for bundle in range(first, min(first + share, bundles)):
            if end - task * room > (bundle - first + share // 8) * allowance:
                failed[0] = 1
                break
            row, count = _rows_of(bundle, steps, batch)
            for k in range(BUNDLE + 1):
                at, slot = (row + max(k - 1, 0) * batch) * size, 2 * (bundle * (BUNDLE + 1) + k)
                bounds[slot] = end
                for i in range(0, size if k <= count else 0, width):
                    block, mask = load_block(x, at + i, size - i), task * size + i // width
                    bits = lane_bits(block)
                    if k:
                        _prefetch(x, at + i + size, width)
                        bits &= ~masks[mask]
                    else:
                        for other in range(1, count):
                            later = load_block(x, at + i + other * batch * size, size - i)
                            if not (bits := bits & lane_bits(later == block)):
                                break
                        masks[mask] = bits
                    end = append_events(bits, x, at, i, index, value, end)
                bounds[slot + 1] = end


@routine
def multiply_kernel(args: Any, real: Any) -> None:
    """Each task makes one panel's columns of the output, for `share` bundles."""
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
                total = common
                for e in range(bounds[slot], bounds[slot + 1]):
                    weights = load_block(panels, i * size + index[e] * width, width)
                    total = multiply_add(weights, value[e], total)
                if k:
                    _prefetch(out, at + columns, width)
                    store(out, at, total, columns - i)
                else:
                    common = total


@routine
def gradient_kernel(args: Any, real: Any) -> None:
    """Each event adds its step's gradient to one row of a panel.

    Task n takes `share` pairs of a panel and a bundle. If it begins within a panel, it sums that
    one in its own, `spare[n]`.
    """
    steps, batch, size, bundles = args[1], args[2], args[3], args[4]
    columns, share = args[5], args[6]
    bounds, index, value = buffer(args, 7, int64), buffer(args, 10, int32), buffer(args, 13, real)
    gradient, panels, spare = buffer(args, 16, real), buffer(args, 19, real), buffer(args, 22, real)
    width = lanes_of(zero_block(panels))
    pairs = -(-columns // width) * bundles
    while True:
        task = take_number(args, 0)
        if task * share >= pairs:
            break
        target, start = spare, task * size * width
        for pair in range(task * share, min(task * share + share, pairs)):
            i, bundle = pair // bundles * width, pair % bundles
            if not bundle:
                target, start = panels, i * size
            if not bundle or pair == task * share:
                fill(target, start, start + size * width, zeros(panels))
            row, count = _rows_of(bundle, steps, batch)
            common = zero_block(panels)
            for k in range(count, -1, -1):
                slot, at = 2 * (bundle * (BUNDLE + 1) + k), (row + (k - 1) * batch) * columns + i
                term = common
                if k:
                    _prefetch(gradient, at + columns, width)
                    term = load_block(gradient, at, columns - i)
                    common = common + term
                for e in range(bounds[slot], bounds[slot + 1]):
                    to = start + index[e] * width
                    total = multiply_add(term, value[e], load_block(target, to, width))
                    store(target, to, total, width)
