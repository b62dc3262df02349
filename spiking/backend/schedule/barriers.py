"""Where workers that share a step have to wait for each other, from what each stage touches."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple


class Access(NamedTuple):
    """A read or a write of some memory, by all the workers.

    Attributes:
        share: How they divide it, so that each touches only a part. With the same share, a worker
            has the same part. None means that any worker may touch any element.
    """

    memory: Hashable
    share: Hashable
    writes: bool = False

    def conflicts(self, other: "Access") -> bool:
        own_parts = self.share is not None and self.share == other.share
        return self.memory == other.memory and (self.writes or other.writes) and not own_parts


def barriers(stages: Sequence[Sequence[Access]]) -> set[int]:
    """The stages before which they wait, in a loop that goes through the stages again and again."""
    found, pending = set[int](), list[Access]()
    # The second round sees what one step leaves to the next.
    for k, stage in [*enumerate(stages)] * 2:
        if k in found or any(new.conflicts(old) for new in stage for old in pending):
            found.add(k)
            pending = []
        pending += stage
    return found
