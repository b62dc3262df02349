"""Sets of whole numbers, such as the rows that a step has to visit. Their cost follows their size.

A set is an array of `room_for_marks` integers, which are zero while it is empty. First comes the
count, and then in turn a flag for each possible member and an entry of the list of members.
"""

from dataclasses import replace
from typing import Any

from spiking.backend.cpu.compiler.arrays import Array, Int32s, Reals
from spiking.backend.cpu.compiler.flow import counting
from spiking.backend.cpu.compiler.kernels import Linked
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.library.events import count_events, events_in_block
from spiking.backend.cpu.library.memory import block_lanes


def room_for_marks(size: int) -> int:
    return 2 * size + 1


def is_marked(marks: Array, k: int) -> int:
    return marks[2 * k + 1]


def marked(marks: Array) -> Any:
    """A loop over the members."""
    return replace(counting(marks[0]), item=lambda e: marks[2 * e + 2])


@routine
def mark(marks: Array, k: int, turns: int = 1) -> None:
    """Add a member, which stays for that many calls of `age`."""
    if not is_marked(marks, k):
        marks[0] += 1
        marks[2 * marks[0]] = k
    marks[2 * k + 1] = turns


@routine
def age(marks: Array) -> None:
    """Take a turn from each member, and drop those that have none left."""
    kept = 0
    for k in marked(marks):
        marks[2 * k + 1] -= 1
        if is_marked(marks, k):
            kept += 1
            marks[2 * kept] = k
    marks[0] = kept


@Linked
def mark_all(marks: Int32s, first: int, last: int, turns: int) -> None:
    for k in range(first, last):
        mark(marks, k, turns)


@Linked
def mark_events(
    marks: Int32s, x: Reals, samples: int, size: int, first: int, last: int, turns: int
) -> None:
    """Mark the places from `first` to `last` at which a sample of x has an event.

    If a sample has only one element, that stands for them all.
    """
    if size == 1:
        if count_events(x, samples):
            mark_all(marks, first, last, turns)
        return
    for b in range(samples):
        for i in range(first, last, block_lanes()):
            for k in events_in_block(x[b * size :], i, last):
                mark(marks, k, turns)


@Linked
def mark_outer(
    row_marks: Int32s, column_marks: Int32s, post: Reals, pre: Reals, samples: int,
    rows: int, lanes: int, first: int, last: int, column_cost: int, turns: int,
) -> None:  # fmt: skip
    """Cover what is not zero in the rows `first` to `last` of the outer product of post and pre.

    That takes either rows or columns, whichever cost less. An element of a column costs as much as
    `column_cost` of a row; 0 rules columns out.
    """
    some_rows, some_columns = 0, 0
    for b in range(samples):
        count = count_events(post[b * rows + first :], last - first)
        if count:
            some_rows += count
            some_columns += count_events(pre[b * lanes :], lanes)
    by_rows, by_columns = min(some_rows, last - first) * lanes, some_columns * (last - first)
    if some_columns and column_cost and by_rows > column_cost * by_columns:
        mark_events(column_marks, pre, samples, lanes, 0, lanes, 1)
    elif some_columns:
        mark_events(row_marks, post, samples, rows, first, last, turns)
