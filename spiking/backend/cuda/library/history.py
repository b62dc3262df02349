"""Routines on the past values of one sample. Each makes the elements from `first` to `last`."""

import triton
import triton.language as tl


@triton.jit
def excerpt(
    out: tl.tensor, x: tl.tensor, size: tl.tensor, start: tl.tensor,
    first: tl.tensor, last: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """x from `start` on, which is zero beyond either of its ends."""
    for i0 in range(first, last, BLOCK):
        i = i0 + tl.arange(0, BLOCK)
        exists = (i < last) & (start + i >= 0) & (start + i < size)
        tl.store(out + i, tl.load(x + start + i, exists, 0), i < last)


@triton.jit
def shift_history(
    out: tl.tensor, history: tl.tensor, x: tl.tensor, kept: tl.tensor, size: tl.tensor,
    first: tl.tensor, last: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Put x first, and after it all but the oldest row of the history, each scaled by `kept`."""
    for i0 in range(first, last, BLOCK):
        i = i0 + tl.arange(0, BLOCK)
        is_old = (i >= size) & (i < last)
        old = tl.load(history + i - size, is_old, 0) * tl.load(kept + i % size, is_old, 0)
        tl.store(out + i, tl.where(is_old, old, tl.load(x + i, i < size, 0)), i < last)


@triton.jit
def filter_history(
    out: tl.tensor, history: tl.tensor, taps: tl.tensor, steps: tl.tensor, size: tl.tensor,
    first: tl.tensor, last: tl.tensor, DEPTH: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The sum of the rows of a history, with a weight for each."""
    for i0 in range(first, last, BLOCK):
        i = i0 + tl.arange(0, BLOCK)
        total = tl.zeros([DEPTH, BLOCK], out.dtype.element_ty)
        for k0 in range(0, steps, DEPTH):
            k = k0 + tl.arange(0, DEPTH)[:, None]
            rows = tl.load(history + k * size + i[None, :], (k < steps) & (i[None, :] < last), 0)
            total += tl.load(taps + k, k < steps, 0) * rows
        tl.store(out + i, tl.sum(total, 0), i < last)
