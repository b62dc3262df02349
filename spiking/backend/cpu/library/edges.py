"""What kernels do with lists of synapses.

A list comes sorted by one of its ends: the edges of element k there are those from `starts[k]` to
`starts[k + 1]`. `ends` has their other ends, and `ids` their places among the weights.
"""

from spiking.backend.cpu.compiler.arrays import Array, Int32s, Int64s, Reals
from spiking.backend.cpu.compiler.kernels import Kernel, Linked, tasks
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.library.events import events_in_block
from spiking.backend.cpu.library.marks import mark
from spiking.backend.cpu.library.memory import block_lanes, fill, vector_lanes, zeros
from spiking.backend.cpu.library.sizes import pieces


@Kernel
def sort_edges(
    count: int, size: int, members: int, share: int, by_ends: int, keys: Int64s, others: Int64s,
    starts: Int32s, ends: Int32s, ids: Int32s,
) -> None:  # fmt: skip
    """A stable counting sort, first by the member whose `share` of the ends or ids an edge is in.

    `starts` begins as zeros, and has two more elements than there are lists.
    """
    for e in range(count):
        starts[_list_of(e, size, members, share, by_ends, keys, others) + 2] += 1
    for k in range(2, size * members + 2):
        starts[k] += starts[k - 1]
    # Element k + 1 moves from the start of list k to its end, which is the start of the next.
    for e in range(count):
        k = _list_of(e, size, members, share, by_ends, keys, others) + 1
        ends[starts[k]], ids[starts[k]] = others[e], e
        starts[k] += 1


@routine
def _list_of(
    e: int, size: int, members: int, share: int, by_ends: int, keys: Array, others: Array
) -> int:
    if members == 1:
        return keys[e]
    return keys[e] + (others[e] if by_ends else e) // share * size


@Linked
def find_news(news: Int32s, x: Reals, start: int, first: int, last: int) -> None:
    """Write the count and then the places of the events from `start + first` to `start + last`."""
    count = 0
    for i in range(start + first, start + last, block_lanes()):
        for row in events_in_block(x, i, start + last):
            count += 1
            news[count] = row
    news[0] = count


@Linked
def spread(
    out: Reals, first: int, last: int, x: Reals, rows: int, slide: int, t: int, weight: Reals,
    starts: Int32s, ends: Int32s, ids: Int32s,
    known: Int32s, news: Int32s, lists: int, pitch: int, finite: int,
) -> None:  # fmt: skip
    """One sample's product in step t, by edges that all end from `first` to `last`.

    Between steps, x moves on by `slide` elements. The events among these new ones are in some
    `lists` of `news`, and `known` keeps the count and the places of the others. If the weights are
    not `finite`, every element counts as an event.
    """
    fill(out[first:], last - first, zeros())
    if not t:
        find_news(known, x, 0, 0, rows - slide)
    places, count, kept = known[1:], known[0], 0
    for some in range(lists):
        for e in range(news[some * pitch]):
            places[count] = news[some * pitch + e + 1]
            count += 1
    for e in range(count if finite else rows):
        row = places[e] if finite else e
        value = x[row]
        for k in range(starts[row], starts[row + 1]):
            out[ends[k]] += weight[ids[k]] * value
        if finite and row >= slide:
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
