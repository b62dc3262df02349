"""Writes a loop over the rows of a matrix, which is how learning rules change weights.

Code before the loop *marks* the rows and the columns in which something has happened, and the loop
visits only those.
"""

from contextlib import nullcontext

from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.source import FIRST_STEP, Buffer, Role, call, less
from spiking.backend.cpu.write.vectors import VectorLoop
from spiking.backend.graph.nodes import Node, factors, is_outer
from spiking.backend.graph.operations import NUMBER
from spiking.backend.schedule.layout import Space
from spiking.backend.schedule.loops import Loop
from spiking.backend.schedule.sparsity import Visits
from spiking.backend.schedule.sweep import Sweep
from spiking.backend.shapes import BATCH, per_sample

#: How many elements of a row can be updated in the time that one of a column takes: in a mirror,
#: which must then be copied back, and across the rows of a matrix without one.
_MIRRORED_COLUMN, _STRIDED_COLUMN = 4, 12


class MatrixLoop:
    def __init__(self, at: Places, loop: Loop) -> None:
        self._at, self._source, self._loop = at, at.source, loop
        self._space = loop.sweeps[0].space
        self._rows = at.source.size(self._space.rows)
        self._own = at.source.stretch(self._space.rows) if self._space.rows > 1 else ("0", "1")
        #: Row j among the thread's own, which is how a mirror knows it.
        self._j = less("j", self._own[0])
        self._written = [carry for sweep in loop.sweeps for carry in sweep.carries]
        self._used = self._operands(loop) | {carry.read for carry in self._written}
        others = (each for each in at.plan.loops if each is not loop)
        self._used_elsewhere = {x for each in others for x in self._operands(each)}
        self._mirrored = [x for x in at.mirrored if x in self._used]
        #: A row that has been touched is visited once more, idle, to see whether it has settled.
        self._turns = 2 if loop.visits is Visits.UNSETTLED else 1

    def _operands(self, loop: Loop) -> set[Node]:
        """What a loop reads, apart from the mirrors of its products."""
        plan = self._at.plan
        found = {plan.stored_as(x) for node in loop.nodes for x in node.inputs}
        return found - {*self._at.mirrored} if loop.sweeps[0].is_routine else found

    def write(self) -> None:
        source, loop = self._source, self._loop
        with source.block("for b in range(b0, b1)") if loop.per_sample else nullcontext():
            if loop.visits is Visits.ALL:
                with source.block(f"for j in {call('range', *self._own)}"):
                    self._row()
                return
            rows, columns = self._mark()
            with source.block(f"for j in marked({rows})"):
                changes = self._row()
                if loop.visits is Visits.UNSETTLED and changes:
                    source.line(f"if {' | '.join(changes)}: mark({rows}, j, {self._turns})")
            if self._column_cost():
                with source.block(f"if {columns}[0]"):
                    self._columns(rows, columns)
            source.line(f"age({rows})")

    def _column_cost(self) -> int:
        """0 if it cannot go by columns. Another loop would not find a mirror's changes."""
        loop = self._loop
        if not (loop.visits.only_active and any(map(is_outer, loop.nodes))):
            return 0
        if self._used_elsewhere & {*self._mirrored}:
            return 0
        return _MIRRORED_COLUMN if self._mirrored else _STRIDED_COLUMN

    def _trusts_mirror(self) -> bool:
        """Whether a row that is as this kernel last left it is sure to be within its bounds."""
        statics = (x for node in self._loop.nodes for x in node.inputs if not x.varying)
        return (
            self._loop.visits is Visits.ACTIVE_AFTER_FIRST
            and [carry.read for carry in self._written] == self._mirrored
            and len(self._mirrored) == 1
            and all(x.op is NUMBER for x in statics)
        )

    def _mark(self) -> tuple[str, str]:
        """Returns the marks of the rows and of the columns."""
        at, source, loop, turns = self._at, self._source, self._loop, self._turns
        rows, columns = (
            at.marks(loop.nodes[0], purpose, size, per_sample=loop.per_sample)
            for purpose, size in (("rows", self._space.rows), ("columns", self._space.lanes))
        )
        b, samples = ("b", "1") if loop.per_sample else ("b0", "b1 - b0")
        if self._trusts_mirror():
            stale = call("stale_rows", *at.mirror(self._mirrored[0]))
            source.preamble.append("if not again:")
            source.preamble.append(f"    for j in {stale}: mark({rows}, j + {self._own[0]})")
        elif loop.visits is not Visits.ACTIVE:
            source.line(f"if {FIRST_STEP}: {call('mark_all', rows, *self._own, 1)}")
        for gate in loop.gates:
            given = at.value(gate, b), samples if per_sample(gate.shape) else 1, at.size(gate)
            source.line(call("mark_events", rows, *given, *self._own, turns))
        for node in filter(is_outer, loop.nodes):
            post, pre = factors(node)
            given = at.value(post, b), at.value(pre, b), samples
            sizes = at.size(post), at.size(pre), *self._own
            cost = self._column_cost()
            source.line(call("mark_outer", rows, columns, *given, *sizes, cost, turns))
        return rows, columns

    def _row(self) -> list[str]:
        """Returns the variables that say whether a carry has changed."""
        at, source, loop = self._at, self._source, self._loop
        for weights in self._mirrored:
            source.line(call("open_row", *at.mirror(weights), self._j))
        watched = {
            carry: source.register()
            for carry in self._written
            if loop.visits is Visits.UNSETTLED or carry.read in self._mirrored
        }
        for name in watched.values():
            source.line(f"{name} = 0")
        one_row = (at.plan.layout.matrices & {*loop.nodes}) - self._used_elsewhere
        for sweep in loop.sweeps:
            vectors = VectorLoop(at, sweep, one_row=one_row, watched=watched)
            vectors.for_one_sample() if loop.per_sample else vectors.for_all_samples()
        for carry, name in watched.items():
            if carry.read in self._mirrored:
                source.line(f"if {name}: {call('changed_row', *at.mirror(carry.read), self._j)}")
        return list(watched.values())

    def _columns(self, rows: str, columns: str) -> None:
        at, source, loop, size = self._at, self._source, self._loop, self._space.rows
        visited = at.work(loop.nodes[0], "visited", (BATCH, size) if loop.per_sample else (size,))
        visited += f"[b * {self._rows}:]" * loop.per_sample
        source.line(call("fill", visited, self._rows, "zero"))
        source.line(f"for j in marked({rows}): {visited}[j] = 1")
        for weights in self._mirrored:
            source.line(call("refresh_mirror", *at.mirror(weights)))
        with source.block(f"for i in marked({columns})"):
            _Column(at, loop.sweeps[0], visited).for_one_sample()
            for weights in self._mirrored:
                source.line(call("changed_column", *at.mirror(weights), "i"))
        source.line(f"age({columns})")


class _Column(VectorLoop):
    """A sweep's work down column i. The rows that have been `visited` keep what they hold."""

    index = "j"

    def __init__(self, at: Places, sweep: Sweep, visited: str) -> None:
        super().__init__(at, sweep)
        self._visited = visited

    def extent(self, space: Space) -> int:
        return space.rows

    def _in_mirror(self, buffer: Buffer) -> str:
        """The vector's place there, if the buffer has a mirror."""
        weights = getattr(buffer.of, "read", None)
        if buffer.role is not Role.STATE or weights not in self.at.mirrored:
            return ""
        _, mirror, _, rows, _ = self.at.mirror(weights)
        return f"{mirror}, i * {rows} + {less('j', self.ends()[0])}"

    def load(self, buffer: Buffer, space: Space) -> str:
        if space.lanes == 1 or self._in_mirror(buffer):
            return f"load({self._in_mirror(buffer) or self.place(buffer, space)}, n)"
        return call("load_column", self.place(buffer, space), self.source.size(space.lanes), "n")

    def store(self, buffer: Buffer, value: str, space: Space) -> None:
        value = f"where(load({self._visited}, j, n), {self.loaded(buffer, space)}, {value})"
        if place := self._in_mirror(buffer):
            self.source.line(call("store", place, value, "n"))
        else:
            place, stride = self.place(buffer, space), self.source.size(space.lanes)
            self.source.line(call("store_column", place, stride, value, "n"))
