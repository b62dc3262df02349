"""Writes the outer products of a sweep, which are the changes that learning rules make to weights.

None is ever stored whole. Before the sweep, code *marks* where the product is not zero, so that a
sparse sweep can visit only those weights.
"""

from spiking.backend.cpu.write.calls import call
from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.source import Role
from spiking.backend.graph.nodes import Form, Node, Trait
from spiking.backend.schedule.sweeps import Sweep
from spiking.backend.shapes import BATCH, sample_size


class Outers:
    """Those of one sweep.

    Attributes:
        matrices: The products of all pairs of neurons.
        listed: The products of the pairs that a list of synapses joins.
    """

    def __init__(self, at: Places, sweep: Sweep, vector_lanes: int) -> None:
        self._at, self._sweep, self._vector_lanes = at, sweep, vector_lanes
        outers = [node for node in sweep.nodes if node.op.form is Form.OUTER]
        self.matrices = [node for node in outers if not node.op.has(Trait.LISTED)]
        self.listed = [node for node in outers if node.op.has(Trait.LISTED)]

    def prepare(self) -> None:
        """Write what has to come before the sweep's loop."""
        if self.matrices:
            self._mark_lines()
        for node in self.listed:
            self._add_pairs(node)

    def line_marks(self) -> tuple[str, str]:
        """The arrays that flag the rows and the columns in which a matrix is not zero."""
        work, node, space = self._at.work, self._sweep.nodes[0], self._sweep.space
        return work(node, "rows", (space.rows,)), work(node, "lanes", (space.lanes,))

    def vector_marks(self) -> str:
        """The list of the vectors of weights in which a listed product is not zero."""
        vectors = -(-self._sweep.space.lanes // self._vector_lanes)
        return self._at.work(self._sweep.nodes[0], "marks", (2 * vectors + 1,), Role.INDEX)

    def totals(self, node: Node) -> str:
        """The array in which a listed product is summed. The sweep clears what it reads there."""
        return self._at.work(node, "total", node.shape)

    def line(self, node: Node, *, down: bool) -> str:
        """The call that finds row j of a matrix, or if `down` its column i."""
        at, space = self._at, self._sweep.space
        along, fixed = self._factors(node)[:: -1 if down else 1]
        held = "i" if down else "j" if space.rows > 1 else "0"
        return call(
            "outer_line",
            at.value(along), at.size(along), f"{at.value(fixed)}[{held}:]", at.size(fixed), "batch",
            self._active(node), at.work(node, "line", (max(space.rows, space.lanes),)),
        )  # fmt: skip

    def _factors(self, node: Node) -> tuple[Node, Node]:
        """The operand that runs along the lanes, and the one along the rows."""
        a, x = node.inputs
        return (a, x) if sample_size(a.shape) == self._sweep.space.lanes else (x, a)

    def _active(self, node: Node) -> str:
        return self._at.work(node, "active", (BATCH,), Role.INDEX)

    def _mark_lines(self) -> None:
        source, space, marks = self._at.source, self._sweep.space, self.line_marks()
        rows, lanes = source.size(space.rows), source.size(space.lanes)
        source.line(
            call("fill", marks[0], rows, "zero + (t == 0)" if self._sweep.clamps else "zero")
        )
        source.line(call("fill", marks[1], lanes, "zero"))
        for node in self.matrices:
            across, down = map(self._at.value, self._factors(node))
            operands = across, lanes, down, rows, "batch"
            source.line(call("mark_outer", *operands, self._active(node), *marks))

    def _add_pairs(self, node: Node) -> None:
        """Sum the products from the side whose events have fewer edges."""
        at, source, (post, pre, sources, targets) = self._at, self._at.source, node.inputs
        total, marks, size = self.totals(node), self.vector_marks(), at.size(node)
        vectors = f"pieces({size}, width)"
        source.preamble.append(call("fill", total, size, "zero"))
        source.preamble.append(f"for e in range(2 * {vectors} + 1): {marks}[e] = 0")
        if self._sweep.clamps:
            source.line(f"for e in range({vectors} * (t == 0)): mark({marks}, e)")
        counts, calls = [], []
        for keys, x, others, other in (
            (sources, pre, targets, post),
            (targets, post, sources, pre),
        ):
            own, edges = (at.value(x, "b"), at.size(x)), at.edges(keys, x, others, other)
            counts.append(call("count_edges", *own, edges[0]))
            operands = total, *own, at.value(other, "b"), *edges
            calls.append(call("add_pairs", *operands, marks if self._sweep.sparse else None))
        with source.block("for b in range(batch)"):
            source.line(f"if {counts[0]} <= {counts[1]}: {calls[0]}")
            source.line(f"else: {calls[1]}")
