"""Writes a sweep over a list of synapses that learn.

The products of their two ends are summed first, by following the events. That also *marks* the
vectors of weights in which a product is not zero, so that the sweep may visit only those.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from spiking.backend.cpu.library.sizes import pieces
from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.source import FIRST_STEP, call
from spiking.backend.cpu.write.vectors import VectorLoop
from spiking.backend.graph.nodes import Node, Trait
from spiking.backend.schedule.loops import Loop
from spiking.backend.schedule.sparsity import Visits
from spiking.backend.schedule.sweep import Sweep


def write_list_loop(at: Places, loop: Loop) -> None:
    source, [sweep] = at.source, loop.sweeps
    products = [node for node in sweep.nodes if node.op.has(Trait.LISTED)]
    if loop.visits is Visits.ALL:
        for node in products:
            with source.block("for b in range(b0, b1)"):
                _add_pairs(at, node, None)
        VectorLoop(at, sweep).for_all_samples()
        return

    count = pieces(sweep.space.lanes, source.vector_lanes)
    marks = at.marks(products[0], "vectors", count, per_sample=loop.per_sample)
    vectors = _MarkedVectors(at, sweep, marks)
    own = [f"pieces({end}, width)" for end in source.stretch(sweep.space.lanes)]
    everywhere = [FIRST_STEP] * (loop.visits is Visits.ACTIVE_AFTER_FIRST)
    everywhere += (f"{at.value(gate, 'b')}[0]" for gate in loop.gates)
    with source.block("for b in range(b0, b1)"):
        for condition in everywhere:
            source.line(f"if {condition}: {call('mark_all', marks, *own, 1)}")
        for node in products:
            _add_pairs(at, node, marks)
        if loop.per_sample:
            vectors.for_one_sample()
    if not loop.per_sample:
        vectors.for_one_sample()


def _add_pairs(at: Places, node: Node, marks: str | None) -> None:
    """Sum the products of sample b, from the side whose events have fewer edges."""
    post, pre, sources, targets = node.inputs
    counts, calls = [], []
    for keys, x, others, other in ((sources, pre, targets, post), (targets, post, sources, pre)):
        own, edges = (at.value(x, "b"), at.size(x)), at.edges(keys, x, others, other, "ids")
        counts.append(call("count_edges", *own, edges[0]))
        operands = at.pair_totals(node), *own, at.value(other, "b"), *edges
        calls.append(call("add_pairs", *operands, marks))
    at.source.line(f"if {counts[0]} <= {counts[1]}: {calls[0]}")
    at.source.line(f"else: {calls[1]}")


class _MarkedVectors(VectorLoop):
    def __init__(self, at: Places, sweep: Sweep, marks: str) -> None:
        super().__init__(at, sweep)
        self._marks = marks

    @contextmanager
    def vectors(self) -> Iterator[None]:
        with self.source.block(f"for e in marked({self._marks})"):
            self.source.line("i = e * width")
            self.source.line(f"n = {self.source.size(self.space.lanes)} - i")
            yield
        self.source.line(f"age({self._marks})")
