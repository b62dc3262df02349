"""What kernels do with lists of synapses.

A list is sorted by one of its ends: the edges of neuron k are `ids[starts[k] : starts[k + 1]]`. One
that is sorted by both has the post neurons after the pre neurons. A tile has a row for each of some
neurons, and goes along their edges.
"""

import triton
import triton.language as tl

from spiking.backend.cuda.library.events import append, is_event, take_events


@triton.jit
def edges_of(starts: tl.tensor, k: tl.tensor, exists: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Where those of some neurons begin, and how many each has."""
    begin = tl.load(starts + k, exists, 0)
    return begin, tl.load(starts + k + 1, exists, 0) - begin


@triton.jit
def take_edges(
    ids: tl.tensor, begin: tl.tensor, degree: tl.tensor, start: tl.tensor, COLUMNS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The next edges of each neuron, and which of them exist."""
    c = start + tl.arange(0, COLUMNS)[None, :]
    return tl.load(ids + begin + c, c < degree, 0), c < degree


@triton.jit
def scatter(
    out: tl.tensor, x: tl.tensor, weights: tl.tensor, targets: tl.tensor, starts: tl.tensor,
    ids: tl.tensor, events: tl.tensor, count: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Add what the events of x send along their edges. The order of the sums is not fixed."""
    for e0 in range(0, count, ROWS):
        k, exists = take_events(events, e0, count, ROWS)
        value = tl.load(x + k, exists, 0).to(out.dtype.element_ty)
        begin, degree = edges_of(starts, k, exists)
        for c0 in range(0, tl.max(degree), COLUMNS):
            edge, inside = take_edges(ids, begin, degree, c0, COLUMNS)
            term = value * tl.load(weights + edge, inside, 0)
            tl.atomic_add(out + tl.load(targets + edge, inside, 0), term, inside, sem="relaxed")


@triton.jit
def collect(
    out: tl.tensor, x: tl.tensor, weights: tl.tensor, sources: tl.tensor, starts: tl.tensor,
    ids: tl.tensor, first: tl.tensor, last: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """The same product in a fixed order: each target goes through all its edges."""
    for k0 in range(first, last, ROWS):
        k = k0 + tl.arange(0, ROWS)[:, None]
        begin, degree = edges_of(starts, k, k < last)
        total = tl.zeros([ROWS, COLUMNS], out.dtype.element_ty)
        for c0 in range(0, tl.max(degree), COLUMNS):
            edge, inside = take_edges(ids, begin, degree, c0, COLUMNS)
            value = tl.load(x + tl.load(sources + edge, inside, 0), inside, 0).to(total.dtype)
            total += value * tl.load(weights + edge, inside, 0)
        tl.store(out + k, tl.sum(total, 1)[:, None], k < last)


@triton.jit
def _count_edges(
    x: tl.tensor, pitch: tl.tensor, samples: tl.tensor, size: tl.tensor, starts: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    total = tl.zeros([BLOCK], tl.int32)
    for i0 in range(0, size, BLOCK):
        i = i0 + tl.arange(0, BLOCK)
        _, degree = edges_of(starts, i, is_event(x, pitch, samples, i, i < size))
        total += degree
    return tl.sum(total)


@triton.jit
def list_cheaper_side(
    events: tl.tensor, pre: tl.tensor, pre_pitch: tl.tensor, pre_size: tl.tensor,
    post: tl.tensor, post_pitch: tl.tensor, post_size: tl.tensor, samples: tl.tensor,
    starts: tl.tensor, BLOCK: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """List the events of the side on which they have fewer edges, and return how many they are."""
    from_pre = _count_edges(pre, pre_pitch, samples, pre_size, starts, BLOCK)
    from_post = _count_edges(post, post_pitch, samples, post_size, starts + pre_size, BLOCK)
    count = 0
    for i0 in range(0, tl.where(from_pre <= from_post, pre_size, 0), BLOCK):
        i = i0 + tl.arange(0, BLOCK)
        count = append(events, count, i, is_event(pre, pre_pitch, samples, i, i < pre_size))
    for j0 in range(0, tl.where(from_pre <= from_post, 0, post_size), BLOCK):
        j = j0 + tl.arange(0, BLOCK)
        chosen = is_event(post, post_pitch, samples, j, j < post_size)
        count = append(events, count, pre_size + j, chosen)
    return count


@triton.jit
def gather(
    out: tl.tensor, x: tl.tensor, index: tl.tensor, first: tl.tensor, last: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    for i0 in range(first, last, BLOCK):
        i = i0 + tl.arange(0, BLOCK)
        tl.store(out + i, tl.load(x + tl.load(index + i, i < last, 0), i < last), i < last)


_SIZES = ["count", "steps", "batch", "pre_stride", "pre_pitch", "post_stride", "post_pitch"]


@triton.jit(do_not_specialize=_SIZES)
def sum_pairs(
    out: tl.tensor, pre: tl.tensor, post: tl.tensor, sources: tl.tensor, targets: tl.tensor,
    count: tl.tensor, steps: tl.tensor, batch: tl.tensor, pre_stride: tl.tensor,
    pre_pitch: tl.tensor, post_stride: tl.tensor, post_pitch: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A kernel: for each edge, the product of its ends, summed over the steps and the samples."""
    edge = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = edge < count
    source, target = tl.load(sources + edge, inside, 0), tl.load(targets + edge, inside, 0)
    total = tl.zeros([BLOCK], out.dtype.element_ty)
    for t in range(steps.to(tl.int64)):
        of_step = tl.zeros([BLOCK], out.dtype.element_ty)
        for b in range(batch.to(tl.int64)):
            x = tl.load(pre + t * pre_stride + b * pre_pitch + source, inside, 0)
            of_step += x * tl.load(post + t * post_stride + b * post_pitch + target, inside, 0)
        total += of_step
    tl.store(out + edge, total, inside)
