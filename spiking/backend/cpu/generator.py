"""Writes the Numba source of a part's time loop, sweep by sweep."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from spiking.backend.cpu.calls import Calls
from spiking.backend.cpu.source import Buffer, Role
from spiking.backend.graph import Carry, Form, Node
from spiking.backend.layout import Space, flat, transposed
from spiking.backend.operations import NUMBER, OPERATIONS
from spiking.backend.shapes import BATCH, sample_shape, sample_size
from spiking.backend.sweeps import StepPlan, Sweep
from spiking.backend.symbol import number


class Generator(Calls):
    """The source of one part. In it, b counts samples, j rows and i lanes.

    Attributes:
        lanes: The lanes that threads may share out, if the step is elementwise; otherwise 1.
    """

    def __init__(self, plan: StepPlan, vector_lanes: int) -> None:
        super().__init__(plan, vector_lanes)
        self.lanes = plan.sweeps[0].space.lanes if plan.elementwise else 1
        self._registers: dict[object, str] = {}
        self._count = 0
        for sweep in plan.sweeps:
            self.source.line(f"# {', '.join(dict.fromkeys(node.op.name for node in sweep.nodes))}")
            if sweep.is_routine:
                [node] = sweep.nodes
                self._routine(node)
            else:
                self._sweep(sweep)
        self.text = self.source.text(lanes=self.lanes, backwards=plan.part.backwards)

    def _assign(self, key: object, expression: str) -> str:
        self._count += 1
        name = self._registers[key] = f"x{self._count}"
        self.source.line(f"{name} = {expression}")
        return name

    def _sweep(self, sweep: Sweep) -> None:
        source, space = self.source, sweep.space
        reductions = [node for node in sweep.nodes if node.op.form is Form.REDUCTION]
        for node in reductions:
            result = flat(node.shape)
            size, name = source.size(result.lanes), source.name(self._buffer(node, result))
            span = f"b0 * {size}, b1 * {size}" if result.per_sample else f"0, {size}"
            source.line(f"fill({name}, {span}, {self._identity(node)})")
        if any(node.op is OPERATIONS["mat_mult_pre"] for node in sweep.nodes):
            self._survey(sweep)
        for node in sweep.nodes:
            if node.op is OPERATIONS["edge_pairs"]:
                self._add_pairs(node, sweep)
        if sweep.sparse and space.rows > 1:
            self._sparse_sweep(sweep)
            return
        with ExitStack() as loops:
            if space.per_sample:
                loops.enter_context(source.block("for b in range(b0, b1)"))
            if space.rows > 1:
                loops.enter_context(source.block(f"for j in range({source.size(space.rows)})"))
            self._line_of(sweep, down=False)

    def _identity(self, node: Node) -> str:
        return self.source.number(number(node.op.identity).node)

    def _sparse_sweep(self, sweep: Sweep) -> None:
        """Visit the marked rows, and then the rest of each marked column."""
        source, space = self.source, sweep.space
        passes = zip("ji", self._marks(sweep), (space.rows, space.lanes), strict=True)
        for index, marks, size in passes:
            events = self._list(sweep.nodes[0], index, (size,))
            found = f"list_events({marks}, 0, {source.size(size)}, {events}, 0)"
            with source.block(f"for e in range({found})"):
                source.line(f"{index} = {events.partition(',')[0]}[e]")
                self._line_of(sweep, down=index == "i")

    def _line_of(self, sweep: Sweep, *, down: bool) -> None:
        """The sweep's work along one row, or down one column."""
        source, space = self.source, sweep.space
        self._registers = {}
        outers = {
            n: self._outer(n, space, down) for n in sweep.nodes if n.op.name == "mat_mult_pre"
        }
        totals = {
            node: self._assign((node, "total"), self._identity(node))
            for node in sweep.nodes
            if node.op.form is Form.REDUCTION and flat(node.shape).lanes < space.lanes
        }
        with self._vectors(sweep, down):
            products = [f"lane_bits({self._assign(*each)})" for each in outers.items()]
            if products and sweep.sparse:
                needed = [*products, *["(t == 0)"] * (sweep.clamps and not down)]
                source.line(f"if not {' | '.join(needed)}: continue")
            for node in (each for each in sweep.nodes if each not in outers):
                if node.op is OPERATIONS["edge_pairs"]:
                    total = self._work(node, "total", node.shape)
                    self._assign(node, f"load({total}, i, n)")
                    source.line(f"store({total}, i, zero, n)")
                    continue
                used = node.inputs[: 1 if node.op is OPERATIONS["spike"] else None]
                operands = [self._operand(x, node, space, down) for x in used]
                if node in totals:
                    part = f"first_lanes({operands[0]}, n, {self._identity(node)})"
                    source.line(f"{totals[node]} = {node.op.kernel.format(totals[node], part)}")
                elif node.op.form is Form.REDUCTION:
                    self._accumulate(node, operands[0], "n")
                else:
                    self._assign(node, node.op.kernel.format(*operands))
            for node, target in sweep.stores:
                self._store(node, target, sweep, down)
        for node, total in totals.items():
            for shift in (2**k for k in range(self._vector_lanes.bit_length() - 1)):
                source.line(
                    f"{total} = {node.op.kernel.format(total, f'rotate({total}, {shift})')}"
                )
            self._accumulate(node, total, "1")

    @contextmanager
    def _vectors(self, sweep: Sweep, down: bool) -> Iterator[None]:
        space = sweep.space
        index, end = ("j", space.rows) if down else ("i", space.lanes)
        first, last = ("i0", "i1") if self._plan.elementwise else ("0", self.source.size(end))
        marks = self._edge_marks(sweep) if sweep.sparse and space.rows == 1 else ""
        loop = f"while {marks}[0]" if marks else f"for {index} in range({first}, {last}, width)"
        with self.source.block(loop):
            if marks:
                self.source.line(f"i = unmark({marks}) * width")
            # Whole vectors need no masks. An elementwise loop waits for memory anyway, and keeps
            # them, so that one kernel serves every size.
            whole = end % self._vector_lanes == 0 and not self._plan.elementwise
            self.source.line("n = width" if whole else f"n = {last} - {index}")
            yield

    def _outer(self, node: Node, space: Space, down: bool) -> str:
        """Find this row or column of an outer product, and return the text that loads from it."""
        source = self.source
        along, fixed = self._factors(node, space)[:: -1 if down else 1]
        moving, held = ("j", "i") if down else ("i", "j" if space.rows > 1 else "0")
        arguments = [
            f"{self._start(along)}, {source.size(sample_size(along.shape))}",
            f"{self._start(fixed)} + {held}, {source.size(sample_size(fixed.shape))}, batch",
            self._work(node, "alive", (BATCH,), Role.INDEX),
            self._work(node, "line", (max(space.rows, space.lanes),)),
        ]
        line = self._assign((node, "line"), f"outer_line({', '.join(arguments)})")
        return f"load({line}[0], {line}[1] + {moving}, n) * {line}[2]"

    def _operand(self, x: Node, reader: Node, space: Space, down: bool) -> str:
        """The register that holds an operand, which is loaded if need be."""
        origin = self._plan.source(x)
        if origin in self._registers:
            return self._registers[origin]
        if origin.op is NUMBER:
            return self.source.number(origin)
        seen, shape = transposed(x.shape) if space.rows > 1 else flat(x.shape), x.shape
        if seen.lanes not in (1, space.lanes):
            shape = reader.shape if seen.per_sample else sample_shape(reader.shape)
            seen = flat(shape)
        buffer = self._buffer(x, seen, shape)
        place = self.source.place(buffer, seen, b="b", j="j", i="i")
        if place in self._registers:
            return self._registers[place]
        if (seen.rows if down else seen.lanes) == 1:
            return self._assign(place, f"splat({place})")
        if down and seen.lanes > 1:
            return self._assign(place, f"load_column({place}, {self.source.size(seen.lanes)}, n)")
        self._look_ahead(buffer, place)
        return self._assign(place, f"load({place}, n)")

    def _look_ahead(self, buffer: Buffer, place: str) -> None:
        """The next step lies too far away for the processor to fetch it unasked."""
        if buffer.role in (Role.SEQUENCE, Role.OUTPUT):
            sign = "-" if self._plan.part.backwards else "+"
            self.source.line(f"prefetch({place} {sign} {self.source.name(buffer)}_stride)")

    def _accumulate(self, node: Node, value: str, n: str) -> None:
        result = self._plan.layout.space(node)
        place = self.source.place(self._buffer(node, result), result, b="b", j="j", i="i")
        self.source.line(
            f"store({place}, {node.op.kernel.format(f'load({place}, {n})', value)}, {n})"
        )

    def _store(self, node: Node, target: Node | Carry | None, sweep: Sweep, down: bool) -> None:
        source, space, value = self.source, sweep.space, self._registers[node]
        if isinstance(target, Node):
            buffer = Buffer(Role.OUTPUT, target, target.shape, space.rows > 1)
        else:
            buffer = self._buffer(target.read if target else node, space)
        place = source.place(buffer, space, b="b", j="j", i="i")
        if down:
            done = f"load({self._marks(sweep)[0]}, j, n)"
            value = f"where({done}, {self._registers[place]}, {value})"
            source.line(f"store_column({place}, {source.size(space.lanes)}, {value}, n)")
        else:
            self._look_ahead(buffer, place)
            source.line(f"store({place}, {value}, n)")
