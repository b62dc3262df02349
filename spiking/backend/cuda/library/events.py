"""Lists of events, and products that follow them. A list holds the places of its events."""

import triton
import triton.language as tl


@triton.jit
def stretch(size: tl.tensor, member: tl.tensor, members: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The part of an axis that a program has, if several divide it."""
    each = tl.cdiv(size, members)
    return tl.minimum(member * each, size), tl.minimum(member * each + each, size)


@triton.jit
def is_event(
    x: tl.tensor, pitch: tl.tensor, samples: tl.tensor, i: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    """Whether any of some samples, which lie `pitch` apart, is not zero at i."""
    found = i < 0
    for b in range(samples):
        found = found | (tl.load(x + b * pitch + i, inside, 0) != 0)
    return found


@triton.jit
def append(events: tl.tensor, count: tl.tensor, i: tl.tensor, chosen: tl.tensor) -> tl.tensor:
    """Add the chosen places to a list, and return its new length."""
    flags = chosen.to(tl.int32)
    tl.store(events + count + tl.cumsum(flags, 0) - flags, i, chosen)
    return count + tl.sum(flags)


@triton.jit
def list_events(
    events: tl.tensor, x: tl.tensor, pitch: tl.tensor, samples: tl.tensor,
    first: tl.tensor, last: tl.tensor, checksum: tl.tensor, BLOCK: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """List those from `first` to `last`, and return how many there are.

    A zero may be skipped only if the weights that it meets are finite, as their `checksum` then is.
    """
    count = 0
    for i0 in range(first, last, BLOCK):
        i = i0 + tl.arange(0, BLOCK)
        chosen = is_event(x, pitch, samples, i, i < last) | (i * 0 * checksum != 0)
        count = append(events, count, i, chosen & (i < last))
    return count


@triton.jit
def take_events(
    events: tl.tensor, start: tl.tensor, count: tl.tensor, SIZE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The next places of a list as a column, and which of them exist."""
    e = start + tl.arange(0, SIZE)[:, None]
    return tl.load(events + e, e < count, 0).to(tl.int64), e < count


@triton.jit
def sum_rows(
    out: tl.tensor, x: tl.tensor, weights: tl.tensor, pre_stride: tl.tensor, post_stride: tl.tensor,
    events: tl.tensor, count: tl.tensor, first: tl.tensor, last: tl.tensor,
    DEPTH: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """out = x·weights, from `first` to `last`, for an x that is zero but at the events."""
    for i0 in range(first, last, BLOCK):
        i = i0 + tl.arange(0, BLOCK)
        columns = weights + i[None, :].to(tl.int64) * post_stride
        total = tl.zeros([DEPTH, BLOCK], out.dtype.element_ty)
        for e0 in range(0, count, DEPTH):
            k, exists = take_events(events, e0, count, DEPTH)
            rows = tl.load(columns + k * pre_stride, exists & (i[None, :] < last), 0)
            total += tl.load(x + k, exists, 0).to(total.dtype) * rows
        tl.store(out + i, tl.sum(total, 0), i < last)
