"""What kernels do with lists of synapses.

A list comes sorted by one of its ends: the edges of element k there are those from `starts[k]` to
`starts[k + 1]`. `ends` has their other ends, and `ids` their places among the weights.
"""

from spiking.backend.cpu.compiler.arrays import Array, Int32s, Reals
from spiking.backend.cpu.compiler.kernels import Kernel, Linked, tasks
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.library.events import events_in_block
from spiking.backend.cpu.library.marks import mark
from spiking.backend.cpu.library.memory import block_lanes, fill, vector_lanes, zeros
from spiking.backend.cpu.library.sizes import pieces


@Linked
def spread(
    out: Reals, size: int, x: Reals, rows: int, slide: int, t: int, weight: Reals,
    starts: Int32s, ends: Int32s, ids: Int32s, known: Int32s, finite: int,
) -> None:  # fmt: skip
    """One sample's product, in step t. Between steps, x moves on by `slide` elements.

    Only those new ones are searched for events, since `known` keeps the count and then the places
    of the others. If the weights are not `finite`, every element counts as an event.
    """
    fill(out, size, zeros())
    places, count, kept = known[1:], rows, 0
    if finite:
        count = known[0] if t else 0
        for i in range(rows - slide if t else 0, rows, block_lanes()):
            for row in events_in_block(x, i, rows):
                places[count] = row
                count += 1
    for e in range(count):
        row = places[e] if finite else e
        value = x[row]
        for k in range(starts[row], starts[row + 1]):
            out[ends[k]] += weight[ids[k]] * value
        if row >= slide:
            places[kept] = row - slide
            kept += 1
    known[0] = kept


@Linked
def gather(out: Reals, x: Reals, index: Int32s, size: int) -> None:
    for e in range(size):
        out[e] = x[index[e]]


@Linked
def count_edges(x: Reals, size: int, starts: Int32s) -> int:
    """The edges of a sample's events."""
    count = 0
    for i in range(0, size, block_lanes()):
        for row in events_in_block(x, i, size):
            count += starts[row + 1] - starts[row]
    return count


@routine
def add_pairs(
    total: Array, x: Array, size: int, other: Array,
    starts: Array, ends: Array, ids: Array, marks: Array | None,
) -> None:  # fmt: skip
    """For each edge of an event in x, add the product of its two ends to the total.

    With `marks`, each vector of the total that changes is marked.
    """
    for i in range(0, size, block_lanes()):
        for row in events_in_block(x, i, size):
            for k in range(starts[row], starts[row + 1]):
                term = x[row] * other[ends[k]]
                if marks is None:
                    total[ids[k]] += term
                elif term != 0:
                    total[ids[k]] += term
                    mark(marks, ids[k] // vector_lanes())


@Kernel
def sum_pairs(
    steps: int, batch: int, share: int, size: int, count: int,
    pre: Reals, pre_pitch: int, post: Reals, post_pitch: int, totals: Reals,
    starts: Int32s, ends: Int32s, ids: Int32s,
) -> None:  # fmt: skip
    """The products of `add_pairs` over all steps and samples, which lie a *pitch* apart.

    A task takes `share` pairs of a step and a sample, and has its own row of `count` totals.
    """
    for task in tasks(pieces(steps * batch, share)):
        for frame in range(task * share, min(task * share + share, steps * batch)):
            b, t = frame // steps, frame % steps
            x, other = (
                pre[t * pre.stride + b * pre_pitch :],
                post[t * post.stride + b * post_pitch :],
            )
            add_pairs(totals[task * count :], x, size, other, starts, ends, ids, None)
