"""Lines of a kernel that know which arrays they touch, and the barriers that follow from that.

Triton does not say which thread of a program has which element of a tile. So any two accesses to an
array may come from different threads, and if either is a write, a barrier has to lie between them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from spiking.backend.schedule.barriers import Access

BARRIER = "tl.debug_barrier()"


@dataclass
class Line:
    """A statement; or with a body, a loop or a condition, whose own text touches no array.

    Attributes:
        waits: A barrier comes before it.
    """

    text: str
    accesses: Sequence[Access] = ()
    body: list["Line"] = field(default_factory=list)
    waits: bool = False

    def all_accesses(self) -> set[Access]:
        return {*self.accesses}.union(*(line.all_accesses() for line in self.body))


def add_barriers(lines: Sequence[Line], pending: frozenset[Access]) -> frozenset[Access]:
    """`pending` is what may have happened since the last barrier. Returns that for afterwards."""
    for line in lines:
        if any(new.conflicts(old) for new in line.all_accesses() for old in pending):
            line.waits = True
        pending = frozenset(line.accesses) | (frozenset() if line.waits else pending)
        # A body may not run at all. That of a loop also meets what its last round has left.
        for _ in range(1 + line.text.startswith("for ")):
            pending |= add_barriers(line.body, pending)
    return pending


def indented(lines: Sequence[Line], depth: int) -> Iterator[str]:
    for line in lines:
        if line.waits:
            yield "    " * depth + BARRIER
        yield "    " * depth + line.text + ":" * bool(line.body)
        yield from indented(line.body, depth + 1)
