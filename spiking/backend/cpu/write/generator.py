"""Writes the source of a part's time loop, sweep by sweep.

In the source, t counts steps, b samples, j rows and i lanes, and n elements remain in the row.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from spiking.backend.cpu.write.calls import ROUTINES, call
from spiking.backend.cpu.write.outers import Outers
from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.source import Buffer, Role, Source
from spiking.backend.describe.symbol import number
from spiking.backend.graph.nodes import Carry, Form, Node
from spiking.backend.graph.operations import NUMBER
from spiking.backend.schedule.layout import flat
from spiking.backend.schedule.sweeps import StepPlan, Sweep
from spiking.backend.shapes import sample_size


def write(plan: StepPlan, vector_lanes: int) -> tuple[Source, str]:
    """The arguments and the text of the kernel that follows a plan."""
    source, replay = Source(), plan.part.replay
    for phase in plan.phases:
        at = Places(phase, source, replay.outputs if replay else ())
        _start_transients(at)
        with source.over_time(backwards=phase.part.backwards):
            for sweep in phase.sweeps:
                source.line(f"# {', '.join(dict.fromkeys(node.op.name for node in sweep.nodes))}")
                if sweep.is_routine:
                    [node] = sweep.nodes
                    ROUTINES[node.op](at, node)
                else:
                    _SweepWriter(at, sweep, vector_lanes).write()
    return source, source.text(lanes=plan.shared_lanes)


def _start_transients(at: Places) -> None:
    """Each tile sets these for itself."""
    part = at.plan.part
    for carry in (each for each in part.carries if each.name in part.transient):
        state, size = at.value(carry.read, "b"), at.size(carry.read)
        if at.plan.elementwise and size != "1":
            state, size = f"{state}[i0:]", "i1 - i0"
        with at.source.block("for b in range(b0, b1)"):
            at.source.line(call("fill", state, size, at.source.number(carry.initial)))


class _SweepWriter:
    """Writes one loop over vectors, within which values pass in registers."""

    def __init__(self, at: Places, sweep: Sweep, vector_lanes: int) -> None:
        self._at, self._source, self._plan = at, at.source, at.plan
        self._sweep, self._space, self._vector_lanes = sweep, sweep.space, vector_lanes
        self._outers = Outers(at, sweep, vector_lanes)
        #: The variable that holds a node's value, or what was loaded from a place.
        self._registers: dict[object, str] = {}
        #: Whether the loop that is being written runs down a column rather than along a row.
        self._down = False

    def write(self) -> None:
        source, space = self._source, self._space
        for node in (each for each in self._sweep.nodes if each.op.form is Form.REDUCTION):
            size = self._at.size(node)
            count = f"(b1 - b0) * {size}" if flat(node.shape).per_sample else size
            source.line(call("fill", self._at.value(node, "b0"), count, self._identity(node)))
        self._outers.prepare()
        if self._sweep.sparse and space.rows > 1:
            self._marked_lines()
            return
        with ExitStack() as loops:
            if space.per_sample:
                loops.enter_context(source.block("for b in range(b0, b1)"))
            if space.rows > 1:
                loops.enter_context(source.block(f"for j in range({source.size(space.rows)})"))
            self._line()

    def _assign(self, key: object, expression: str) -> str:
        name = self._registers[key] = self._source.register()
        self._source.line(f"{name} = {expression}")
        return name

    def _identity(self, node: Node) -> str:
        return self._source.number(number(node.op.identity).node)

    def _marked_lines(self) -> None:
        """Visit the marked rows, and then the rest of each marked column."""
        source, sizes = self._source, (self._space.rows, self._space.lanes)
        for index, marks, size in zip("ji", self._outers.line_marks(), sizes, strict=True):
            events = self._at.event_list(self._sweep.nodes[0], index, (size,))
            count = call("list_events", marks, source.size(size), *events)
            with source.block(f"for e in range({count})"):
                source.line(f"{index} = {events[0]}[e]")
                self._down = index == "i"
                self._line()

    def _line(self) -> None:
        """The sweep's work along one row, or down one column."""
        source, sweep, outers = self._source, self._sweep, self._outers
        self._registers = {}
        lines = {
            node: self._assign((node, "line"), outers.line(node, down=self._down))
            for node in outers.matrices
        }
        # A reduction along the row keeps a total for each lane, and joins these at the end.
        totals = {
            node: self._assign((node, "total"), self._identity(node))
            for node in sweep.nodes
            if node.op.form is Form.REDUCTION and flat(node.shape).lanes < self._space.lanes
        }
        with self._vectors() as index:
            for node, line in lines.items():
                self._assign(node, f"load({line}[0], {index}, n) * {line}[1]")
            if lines and sweep.sparse:
                needed = [f"lane_bits({self._registers[node]})" for node in lines]
                needed += ["(t == 0)"] * (sweep.clamps and not self._down)
                source.line(f"if not {' | '.join(needed)}: continue")
            for node in (each for each in sweep.nodes if each not in lines):
                self._compute(node, totals.get(node))
            for node, target in sweep.stores:
                self._store(node, target)
        for node, total in totals.items():
            for shift in (2**k for k in range(self._vector_lanes.bit_length() - 1)):
                source.line(
                    f"{total} = {node.op.kernel.format(total, f'rotate({total}, {shift})')}"
                )
            self._accumulate(node, total, "1")

    @contextmanager
    def _vectors(self) -> Iterator[str]:
        """The innermost loop. Gives the name of its index."""
        space, elementwise = self._space, self._plan.elementwise
        index, end = ("j", space.rows) if self._down else ("i", space.lanes)
        first, last = ("i0", "i1") if elementwise else ("0", self._source.size(end))
        marks = self._outers.vector_marks() if self._sweep.sparse and space.rows == 1 else ""
        loop = f"while {marks}[0]" if marks else f"for {index} in range({first}, {last}, width)"
        with self._source.block(loop):
            if marks:
                self._source.line(f"i = unmark({marks}) * width")
            # Whole vectors need no masks. An elementwise loop waits for memory anyway, and keeps
            # them, so that one kernel serves every size.
            whole = end % self._vector_lanes == 0 and not elementwise
            self._source.line("n = width" if whole else f"n = {last} - {index}")
            yield index

    def _compute(self, node: Node, total: str | None) -> None:
        if node in self._outers.listed:
            self._assign(node, f"load({self._outers.totals(node)}, i, n)")
            self._source.line(f"store({self._outers.totals(node)}, i, zero, n)")
            return
        operands = [self._operand(x, node) for x in node.operands]
        if total:
            part = f"first_lanes({operands[0]}, n, {self._identity(node)})"
            self._source.line(f"{total} = {node.op.kernel.format(total, part)}")
        elif node.op.form is Form.REDUCTION:
            self._accumulate(node, operands[0], "n")
        else:
            self._assign(node, node.op.kernel.format(*operands))

    def _operand(self, x: Node, reader: Node) -> str:
        """The register that holds an operand, which is loaded if need be."""
        origin = self._plan.source(x)
        if origin in self._registers:
            return self._registers[origin]
        if origin.op is NUMBER:
            return self._source.number(origin)
        seen, shape = self._sweep.sees(x, reader)
        buffer = self._at.buffer(x, seen, shape)
        place = self._source.place(buffer, seen, b="b", j="j", i="i")
        if place in self._registers:
            return self._registers[place]
        if (seen.rows if self._down else seen.lanes) == 1:
            return self._assign(place, f"splat({place})")
        if self._down and seen.lanes > 1:
            return self._assign(place, f"load_column({place}, {self._source.size(seen.lanes)}, n)")
        self._look_ahead(buffer, place)
        return self._assign(place, f"load({place}, n)")

    def _look_ahead(self, buffer: Buffer, place: str) -> None:
        """The next step lies too far away for the processor to fetch it unasked."""
        if buffer.role in (Role.SEQUENCE, Role.OUTPUT):
            name, backwards = self._source.name(buffer), self._plan.part.backwards
            left, sign = ("t", "-") if backwards else ("steps - 1 - t", "")
            tile = f"(b1 - b0) * {self._source.size(sample_size(buffer.shape))}"
            way = call("onward", f"{sign}{name}.stride", left, "steps", tile)
            self._source.each_step[f"{name}_next"] = way
            self._source.line(f"prefetch({place} + {name}_next)")

    def _accumulate(self, node: Node, value: str, n: str) -> None:
        result = self._plan.layout.space(node)
        place = self._source.place(self._at.buffer(node, result), result, b="b", j="j", i="i")
        joined = node.op.kernel.format(f"load({place}, {n})", value)
        self._source.line(f"store({place}, {joined}, {n})")

    def _store(self, node: Node, target: Node | Carry | None) -> None:
        source, space, value = self._source, self._space, self._registers[node]
        if isinstance(target, Node):
            buffer = self._at.output(target, space)
        else:
            buffer = self._at.buffer(target.read if target else node, space)
        place = source.place(buffer, space, b="b", j="j", i="i")
        if self._down:  # The marked rows have had their turn, and keep what they hold.
            done = f"load({self._outers.line_marks()[0]}, j, n)"
            value = f"where({done}, {self._registers[place]}, {value})"
            source.line(f"store_column({place}, {source.size(space.lanes)}, {value}, n)")
        else:
            self._look_ahead(buffer, place)
            source.line(f"store({place}, {value}, n)")
