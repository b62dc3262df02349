"""What kernels do with lists of synapses and with windows.

A list comes sorted by one of its ends: the edges of element k there are those from `starts[k]` to
`starts[k + 1]`. `ends` has their other ends, and `ids` their places among the weights.
"""

from typing import Any

from numba import int32

from spiking.backend.cpu.buffers import buffer
from spiking.backend.cpu.memory import (
    lanes_of,
    load,
    load_block,
    lowest_bit,
    store,
    take_number,
    zero_block,
    zeros,
)
from spiking.backend.cpu.routines import Array, fill, routine
from spiking.backend.cpu.vector import lane_bits


@routine
def _list_places(x: Array, x_at: int, first: int, last: int, index: Array, end: int) -> int:
    for i in range(first, last, lanes_of(zero_block(x))):
        bits = lane_bits(load_block(x, x_at + i, last - i))
        while bits:
            index[end] = i + lowest_bit(bits)
            end += 1
            bits &= bits - 1
    return end


@routine
def spread(
    out: Array, out_at: int, size: int, x: Array, x_at: int, rows: int, slide: int, t: int,
    weight: Array, weight_at: int, starts: Array, ends: Array, ids: Array,
    index: Array, index_at: int, finite: bool,
) -> None:  # fmt: skip
    """One sample's product. Between steps, x moves on by `slide` elements.

    Only those are searched, for `index` keeps the count and the places of the other events.
    """
    fill(out, out_at, out_at + size, zeros(out))
    kept = first = index_at + 1
    if finite:
        known = index[index_at] if t else 0
        end = _list_places(x, x_at, rows - slide if t else 0, rows, index, first + known)
    else:
        end = first + rows
    for e in range(first, end):
        row = index[e] if finite else e - first
        value = x[x_at + row]
        for k in range(starts[row], starts[row + 1]):
            out[out_at + ends[k]] += weight[weight_at + ids[k]] * value
        if row >= slide:
            index[kept] = row - slide
            kept += 1
    index[index_at] = kept - first


@routine
def count_edges(x: Array, x_at: int, size: int, starts: Array) -> int:
    """The edges of a sample's events."""
    count = 0
    for i in range(0, size, lanes_of(zero_block(x))):
        bits = lane_bits(load_block(x, x_at + i, size - i))
        while bits:
            count += starts[i + lowest_bit(bits) + 1] - starts[i + lowest_bit(bits)]
            bits &= bits - 1
    return count


@routine
def add_pairs(
    total: Array, total_at: int, x: Array, x_at: int, size: int, other: Array, other_at: int,
    starts: Array, ends: Array, ids: Array, marks: Array, marking: bool,
) -> None:  # fmt: skip
    """For each edge of an event in x, add the product of its two ends to the total."""
    for i in range(0, size, lanes_of(zero_block(x))):
        bits = lane_bits(load_block(x, x_at + i, size - i))
        while bits:
            row = i + lowest_bit(bits)
            bits &= bits - 1
            for k in range(starts[row], starts[row + 1]):
                term = x[x_at + row] * other[other_at + ends[k]]
                if not marking:
                    total[total_at + ids[k]] += term
                elif term != 0:
                    total[total_at + ids[k]] += term
                    mark(marks, ids[k] // lanes_of(zeros(x)))


@routine
def mark(marks: Array, vector: int) -> None:
    """`marks` has a count, then in turn a flag for each vector and an entry of their list."""
    if not marks[2 * vector + 1]:
        marks[2 * vector + 1] = 1
        marks[0] += 1
        marks[2 * marks[0]] = vector


@routine
def unmark(marks: Array) -> int:
    """Take a vector off the list."""
    vector = marks[2 * marks[0]]
    marks[0] -= 1
    marks[2 * vector + 1] = 0
    return vector


@routine
def gather(out: Array, out_at: int, x: Array, x_at: int, index: Array, size: int) -> None:
    for e in range(size):
        out[out_at + e] = x[x_at + index[e]]


@routine
def excerpt(
    out: Array, out_at: int, size: int, x: Array, x_at: int, length: int, start: int
) -> None:
    first, last = max(0, -start), min(size, length - start)
    fill(out, out_at, out_at + first, zeros(x))
    for i in range(first, last, lanes_of(zeros(x))):
        store(out, out_at + i, load(x, x_at + start + i, last - i), last - i)
    fill(out, out_at + last, out_at + size, zeros(x))


@routine
def pairs_kernel(args: Any, real: Any) -> None:
    """The products of `add_pairs` over all steps. A task has `share` frames and its own total."""
    steps, batch, share, size, count = args[1], args[2], args[3], args[4], args[5]
    pre_pitch, post_pitch, pre_stride, post_stride = args[6], args[7], args[10], args[13]
    pre, post, totals = buffer(args, 8, real), buffer(args, 11, real), buffer(args, 14, real)
    starts, ends, ids = buffer(args, 17, int32), buffer(args, 20, int32), buffer(args, 23, int32)
    while True:
        task = take_number(args, 0)
        if task * share >= steps * batch:
            break
        for frame in range(task * share, min(task * share + share, steps * batch)):
            b, t = frame // steps, frame % steps
            at, other = t * pre_stride + b * pre_pitch, t * post_stride + b * post_pitch
            add_pairs(
                totals, task * count, pre, at, size, post, other, starts, ends, ids, ids, False
            )
