"""The memory that a run is sure to need, so that one which cannot fit is refused at once."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from spiking.backend.graph.nodes import Carry, Node
from spiking.backend.memory import SURELY_FITS, require_memory
from spiking.backend.run.reference import Span
from spiking.backend.shapes import per_sample, sample_size


class _Item(NamedTuple):
    subject: str
    mend: str
    size: int
    per_step: bool
    per_sample: bool

    def bytes(self, span: Span) -> int:
        count = (span.steps if self.per_step else 1) * (span.batch if self.per_sample else 1)
        return self.size * count * span.dtype.itemsize


class Footprint:
    """Counts each recording and carry twice: as chunks and joined, or before a chunk and after."""

    def __init__(self, recorded: Mapping[str, Node], carries: Iterable[Carry]) -> None:
        mend = "record less, use a readout that reduces, or run in pieces that carry state"
        self._items = [
            _Item(
                f"the recording of {name!r}",
                mend,
                2 * sample_size(x.shape),
                True,
                per_sample(x.shape),
            )
            for name, x in recorded.items()
        ]
        for carry in carries:
            x, size = carry.read, sample_size(carry.read.shape)
            steps = size // x.options["width"] if x.is_window else carry.delay
            subject = (
                f"the delay of {x.owner!r}, {steps:,} steps," if steps > 1 else repr(carry.name)
            )
            mend = "shorten it (delays are in ms)" if steps > 1 else "use a smaller batch or group"
            self._items.append(
                _Item(subject, mend, 2 * size * carry.delay, False, per_sample(x.shape))
            )
        self._per_step = sum(item.size for item in self._items if item.per_step)
        self._once = sum(item.size for item in self._items if not item.per_step)

    def check(self, span: Span) -> None:
        """Raise a `MemoryError` that names the largest item, if they cannot all fit."""
        at_most = (self._once + self._per_step * span.steps) * span.batch * span.dtype.itemsize
        if at_most > SURELY_FITS:
            largest = max(self._items, key=lambda item: item.bytes(span))
            subject = f"for {span.steps:,} steps at batch size {span.batch:,}, {largest.subject}"
            needed = sum(item.bytes(span) for item in self._items)
            require_memory(needed, span.device, f"{subject} would make the run", largest.mend)


def check_backward(saved_size: int, span: Span) -> None:
    """The same for what is kept for the backward pass, given its elements a step and sample."""
    require_memory(
        saved_size * span.steps * span.batch * span.dtype.itemsize,
        span.device,
        f"the values that the backward pass needs of {span.steps:,} steps would",
        "run under torch.no_grad(), pass recompute=True, or run in pieces with state.detach()",
    )
