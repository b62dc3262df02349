"""Writes a sweep that reduces or repeats along the innermost axis, a row of that axis at a time.

A row's total, and what is repeated along it, then stay in registers. For any other axes they go
through arrays of the large value's size: see `axes`.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from spiking.backend.cpu.write.axes import join_lanes
from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.vectors import VectorLoop
from spiking.backend.graph.nodes import Form, Node, Trait
from spiking.backend.schedule.sweep import Sweep

#: The most vectors of a row that are written out.
_WRITTEN_OUT = 4


def large_and_small(at: Places, sweep: Sweep) -> list[tuple[Node, Node]]:
    """The two sides of each of its reductions and repetitions within a sample."""
    sums = (x for x in sweep.nodes if x.op.form is Form.REDUCTION)
    return [
        *((x.inputs[0], x) for x in sums if not x.op.has(Trait.OVER_BATCH)),
        *((node, x) for node in sweep.nodes for x in at.plan.layout.repeated_operands(node)),
    ]


class RowByRow(VectorLoop):
    """In the source, k counts rows of that length."""

    axes_in_memory = False

    def __init__(self, at: Places, sweep: Sweep, length: int) -> None:
        super().__init__(at, sweep)
        self._length = length

    def for_one_sample(self) -> None:
        rows = self.source.size(self.space.lanes // self._length)
        with self.source.block(f"for k in range({rows})"):
            for node in self.sweep.nodes:
                for x in self.at.plan.layout.repeated_operands(node):
                    self.assign(self.at.plan.source(x), f"splat({self.at.value(x, 'b')}, k)")
            super().for_one_sample()

    @contextmanager
    def vectors(self) -> Iterator[None]:
        """The vectors of a short row are written out: a loop would cost as much as their work."""
        length, lanes = self._length, self.source.vector_lanes
        is_short = length <= _WRITTEN_OUT * lanes
        size = length if is_short else self.source.size(length)
        starts = [*range(0, length, lanes)] if is_short else f"range(0, {size}, width)"
        with self.source.block(f"for start in {starts}"):
            self.source.line(f"i = k * {size} + start")
            self.source.line("n = width" if length % lanes == 0 else f"n = {size} - start")
            yield

    def finish(self, node: Node, total: str) -> None:
        join_lanes(self.source, node, total)
        self.source.line(f"{self.at.value(node, 'b')}[k] = first_lane({total})")
