"""Joins the sweeps that can go through a matrix together, and finds what each loop may skip.

Normalisation, for instance, takes three sweeps: for the norms, the factors and the new weights. One
loop takes a row through all three, and so can leave out a row to which nothing has happened.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from spiking.backend.graph.nodes import Form, Node, Trait, is_outer
from spiking.backend.schedule.layout import Space
from spiking.backend.schedule.sparsity import Visits, visits_of
from spiking.backend.schedule.sweep import Sweep
from spiking.backend.shapes import sample_size

Source = Callable[[Node], Node]


class Loop(NamedTuple):
    """One sweep or routine; or several sweeps, which each row goes through in turn.

    Attributes:
        gates: A row is idle only where these are zero. Each has one value, or one for each row.
    """

    sweeps: Sequence[Sweep]
    visits: Visits = Visits.ALL
    gates: Sequence[Node] = ()

    @property
    def nodes(self) -> list[Node]:
        return [node for sweep in self.sweeps for node in sweep.nodes]

    @property
    def follows_list(self) -> bool:
        """Whether it has outer products on a list of synapses."""
        return any(x.op.form is Form.OUTER and x.op.has(Trait.LISTED) for x in self.nodes)

    @property
    def per_sample(self) -> bool:
        """Whether it treats each sample by itself."""
        shared = any(node.op.has(Trait.OVER_BATCH) for node in self.nodes)
        return all(sweep.space.per_sample for sweep in self.sweeps) and not shared


def loops_of(sweeps: Sequence[Sweep], source: Source) -> list[Loop]:
    """A sweep that need visit only active synapses stays alone, as it can also go by columns."""
    loops: list[Loop] = []
    for sweep in sweeps:
        loop = _loop([sweep], source)
        if loops and not (loop.visits.only_active or loops[-1].visits.only_active):
            joined = [*loops[-1].sweeps, sweep]
            if _keep_to_rows(joined, source):
                loops[-1] = _loop(joined, source)
                continue
        loops.append(loop)
    return loops


def _operands(sweeps: Sequence[Sweep], source: Source) -> Iterator[tuple[Node, Space]]:
    """The changing values that they read, and how they see each."""
    for sweep in sweeps:
        for node in sweep.nodes:
            for x in (each for each in node.inputs if each.varying):
                is_factor = node.op.form is Form.OUTER  # Those are read as a whole.
                seen = Space(True, 1, 0) if is_factor else sweep.sees(x, node)[0]
                yield source(x), seen


def _keep_to_rows(sweeps: Sequence[Sweep], source: Source) -> bool:
    """Whether no row reads what the sweeps write for another."""
    rows = sweeps[0].space.rows
    if not all(sweep.synaptic and sweep.space.rows == rows for sweep in sweeps):
        return False
    if rows == 1 and any(is_outer(node) for sweep in sweeps for node in sweep.nodes):
        return False
    written = {x for each in sweeps for x in (*each.nodes, *(c.read for c in each.carries))}
    return all(seen.rows == rows for x, seen in _operands(sweeps, source) if x in written)


def _loop(sweeps: Sequence[Sweep], source: Source) -> Loop:
    loop = Loop(sweeps)
    nodes, outers = loop.nodes, filter(is_outer, loop.nodes)
    is_list = loop.follows_list and all(node.op.has(Trait.LISTED) for node in outers)
    totals = any(x.op.form is Form.REDUCTION and sample_size(x.shape) == 1 for x in nodes)
    if totals or not (is_list or _keep_to_rows(sweeps, source)):
        return loop
    own = {*nodes, *(carry.read for sweep in sweeps for carry in sweep.carries)}
    outside = [(x, seen) for x, seen in _operands(sweeps, source) if x not in own]
    across = {x for x, seen in outside if seen.lanes > 1}
    gates = list(dict.fromkeys(x for x, seen in outside if seen.lanes == 1 and x not in across))
    visits = visits_of(sweeps, gates, source)
    # Of nested factors the outermost is kept, as one that is zero there hides all the others.
    for gate in list(gates):
        fewer = [x for x in gates if x is not gate]
        if visits_of(sweeps, fewer, source) is visits:
            gates = fewer
    return loop if is_list and not visits.only_active else Loop(sweeps, visits, gates)
