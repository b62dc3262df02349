"""The kernels of products over all steps at once. `launch.products` describes their data."""

from typing import Any

from spiking.backend.cpu.compiler.arrays import Array, Int32s, Int64s, Reals
from spiking.backend.cpu.compiler.kernels import Kernel, tasks
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import smallest
from spiking.backend.cpu.library.functions import multiply_add
from spiking.backend.cpu.library.lanes import lane_bits, set_bits
from spiking.backend.cpu.library.memory import (
    block_lanes,
    fill,
    load_block,
    prefetch,
    prefetch_block,
    store,
    vector_lanes,
    zero_block,
    zeros,
)
from spiking.backend.cpu.library.sizes import BUNDLE, pieces
from spiking.backend.cpu.library.tiles import transpose_square

#: The columns that a thread transposes at a time.
_STRIP = 64


def _rows_of(bundle: int, steps: int, batch: int) -> tuple[int, int]:
    """The first row of a bundle, and how many it has. They lie `batch` rows apart."""
    step = bundle // batch * BUNDLE
    return step * batch + bundle % batch, smallest(BUNDLE, steps - step)


def _bounds_of(bounds: Array, bundle: int, k: int) -> Array:
    """The start and the end of a bundle's list k: the common events, then those of each step."""
    return bounds[2 * (bundle * (BUNDLE + 1) + k) :]


@Kernel
def transpose(rows: int, columns: int, height: int, target: Reals, source: Reals) -> None:
    """Transposes each band of `height` rows by itself. The last band may be short."""
    side, strips = vector_lanes(), pieces(columns, _STRIP)
    for task in tasks(pieces(rows, height) * strips):
        top, left = task // strips * height, task % strips * _STRIP
        count = min(height, rows - top)
        for i in range(0, count, side):
            for j in range(left, min(left + _STRIP, columns), side):
                to, at = top * columns + j * height + i, (top + i) * columns + j
                for k in range(side):
                    prefetch(source, at + (side + k) * columns)
                    prefetch(target, to + side + k * height)
                transpose_square(target[to:], height, source[at:], columns, count - i, columns - j)


@Kernel
def list_bundles(
    steps: int, batch: int, size: int, bundles: int, bounds: Int64s, index: Int32s, value: Reals,
    share: int, room: int, allowance: int, x: Reals, common: Int64s, failed: Int64s,
) -> None:  # fmt: skip
    """A task lists `share` bundles in `room` places, and gives up beyond `allowance` a bundle.

    It has a row of `common` for the bits of the events that all steps of a bundle share.
    """
    width = block_lanes()
    for task in tasks(pieces(bundles, share)):
        first, end, shared = task * share, task * room, common[task * size :]
        for bundle in range(first, min(first + share, bundles)):
            if end - task * room > (bundle - first + share // 8) * allowance:
                failed[0] = 1
                break
            row, count = _rows_of(bundle, steps, batch)
            steps_of, ends = x[row * size :], _bounds_of(bounds, bundle, 0)
            ends[0] = end
            for i in range(0, size, width):
                shared[i // width] = bits = _common_events(
                    steps_of[i:], size - i, count, batch * size
                )
                end = _append(steps_of, set_bits(bits, i), index, value, end)
            ends[1] = end
            for k in range(count):
                step, ends = steps_of[k * batch * size :], _bounds_of(bounds, bundle, k + 1)
                ends[0] = end
                for i in range(0, size, width):
                    prefetch_block(step, i + size)
                    bits = lane_bits(load_block(step, i, size - i)) & ~shared[i // width]
                    end = _append(step, set_bits(bits, i), index, value, end)
                ends[1] = end


@routine
def _common_events(x: Array, n: int, count: int, stride: int) -> int:
    """The bits of the events in a block that `count` rows, `stride` apart, have with one value."""
    block = load_block(x, 0, n)
    bits = lane_bits(block)
    for other in range(1, count):
        if not bits:
            break
        bits &= lane_bits(load_block(x, other * stride, n) == block)
    return bits


@routine
def _append(x: Array, places: Any, index: Array, value: Array, end: int) -> int:
    """Add some elements of x to a list of events, and return its new end."""
    for place in places:
        index[end], value[end] = place, x[place]
        end += 1
    return end


@Kernel
def multiply(
    steps: int, batch: int, size: int, bundles: int, bounds: Int64s, index: Int32s, value: Reals,
    columns: int, share: int, panels: Reals, out: Reals,
) -> None:  # fmt: skip
    """Each task makes one panel's columns of the output, for `share` bundles."""
    width, shares = block_lanes(), pieces(bundles, share)
    for task in tasks(pieces(columns, width) * shares):
        i, first = task // shares * width, task % shares * share
        panel = panels[i * size :]
        for bundle in range(first, min(first + share, bundles)):
            row, count = _rows_of(bundle, steps, batch)
            common = zero_block()
            for k in range(count + 1):
                ends, total = _bounds_of(bounds, bundle, k), common
                for e in range(ends[0], ends[1]):
                    total = multiply_add(
                        load_block(panel, index[e] * width, width), value[e], total
                    )
                if k:
                    at = (row + (k - 1) * batch) * columns + i
                    prefetch_block(out, at + columns)
                    store(out, at, total, columns - i)
                else:
                    common = total


@Kernel
def weight_gradient(
    steps: int, batch: int, size: int, bundles: int, bounds: Int64s, index: Int32s, value: Reals,
    columns: int, share: int, gradient: Reals, panels: Reals, spare: Reals,
) -> None:  # fmt: skip
    """Each event adds its step's gradient to one row of a panel.

    Task n takes `share` pairs of a panel and a bundle. If it begins within a panel, it sums that
    one in its own, `spare[n]`.
    """
    width = block_lanes()
    pairs = pieces(columns, width) * bundles
    for task in tasks(pieces(pairs, share)):
        panel = spare[task * size * width :]
        for pair in range(task * share, min(task * share + share, pairs)):
            i, bundle = pair // bundles * width, pair % bundles
            if not bundle:
                panel = panels[i * size :]
            if not bundle or pair == task * share:
                fill(panel, size * width, zeros())
            row, count = _rows_of(bundle, steps, batch)
            common = zero_block()
            for k in range(count, -1, -1):
                ends, term = _bounds_of(bounds, bundle, k), common
                if k:
                    at = (row + (k - 1) * batch) * columns + i
                    prefetch_block(gradient, at + columns)
                    term = load_block(gradient, at, columns - i)
                    common = common + term
                for e in range(ends[0], ends[1]):
                    to = index[e] * width
                    store(
                        panel, to, multiply_add(term, value[e], load_block(panel, to, width)), width
                    )
