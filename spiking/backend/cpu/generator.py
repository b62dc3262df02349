"""Writes the Numba source of a part's time loop, sweep by sweep."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from spiking.backend.cpu.source import Buffer, Role, Source
from spiking.backend.graph import Carry, Form, Node
from spiking.backend.layout import Space, flat, transposed
from spiking.backend.operations import NUMBER, OPERATIONS
from spiking.backend.shapes import BATCH, Shape, sample_shape, sample_size
from spiking.backend.sweeps import StepPlan, Sweep
from spiking.backend.symbol import number


class Generator:
    """The source of one part. In it, b counts samples, j rows and i lanes.

    Attributes:
        lanes: The lanes that threads may share out, if the step is elementwise; otherwise 1.
    """

    def __init__(self, plan: StepPlan, vector_lanes: int) -> None:
        self.source = Source()
        self.lanes = plan.sweeps[0].space.lanes if plan.elementwise else 1
        self._plan, self._vector_lanes = plan, vector_lanes
        self._carries = {carry.read: carry for carry in plan.part.carries}
        self._sequences = set(plan.part.sequences)
        self._registers: dict[object, str] = {}
        self._count = 0
        for sweep in plan.sweeps:
            self.source.line(f"# {', '.join(dict.fromkeys(node.op.name for node in sweep.nodes))}")
            if sweep.is_routine:
                [node] = sweep.nodes
                (self._product if node.op.form is Form.PRODUCT else self._history)(node)
            else:
                self._sweep(sweep)
        self.text = self.source.text(lanes=self.lanes, backwards=plan.part.backwards)

    def _buffer(self, node: Node, space: Space, shape: Shape | None = None) -> Buffer:
        """Where a value is kept, for a reader that sees it as `space`."""
        node = self._plan.source(node)
        swapped = min(space.rows, space.lanes) > 1
        if node in self._carries:
            return Buffer(Role.STATE, self._carries[node], node.shape, swapped)
        if node in self._sequences:
            return Buffer(Role.SEQUENCE, node, node.shape, swapped)
        if node.varying:
            return Buffer(Role.SCRATCH, node, node.shape)
        return Buffer(Role.STATIC, node, shape or node.shape, swapped)

    def _start(self, node: Node, b: str = "") -> str:
        """`array, offset` of a flat value, or of one sample of it."""
        return self.source.place(self._buffer(node, flat(node.shape)), flat(node.shape), b=b)

    def _work(self, node: Node, purpose: str, shape: Shape, role: Role = Role.SCRATCH) -> str:
        return self.source.name(Buffer(role, node, shape, purpose=purpose))

    def _list(self, node: Node, purpose: str, shape: Shape) -> str:
        """`index, value`: room for a list of events."""
        return ", ".join(self._work(node, purpose, shape, r) for r in (Role.INDEX, Role.SCRATCH))

    def _assign(self, key: object, expression: str) -> str:
        self._count += 1
        name = self._registers[key] = f"x{self._count}"
        self.source.line(f"{name} = {expression}")
        return name

    def _product(self, node: Node) -> None:
        source, (x, weight) = self.source, node.inputs
        swap = node.op is OPERATIONS["mat_mult_weight"]
        space = transposed(weight.shape) if swap else flat(weight.shape)
        table, finite = self._buffer(weight, space), f"finite{len(source.preamble)}"
        rows, lanes = (source.size(sample_size(each.shape)) for each in (x, node))
        known = table.role in (Role.STATIC, Role.STATE)
        check = f"all_finite({source.name(table)}, {rows} * {lanes})" if known else "True"
        source.preamble.append(f"{finite} = {check}")
        arguments = [
            source.name(self._buffer(node, flat(node.shape))),
            self._start(x),
            f"{source.place(table, space)}, {rows}, {lanes}, b0, b1",
            self._list(node, "events", x.shape),
        ]
        source.line(f"{node.op.kernel}({', '.join(arguments)}, {finite})")

    def _history(self, node: Node) -> None:
        arguments = [self._start(each, "b") for each in (node, *node.inputs)]
        arguments += map(self.source.size, sample_shape(node.inputs[0].shape))
        with self.source.block("for b in range(b0, b1)"):
            self.source.line(f"{node.op.kernel}({', '.join(arguments)})")

    def _sweep(self, sweep: Sweep) -> None:
        source, space = self.source, sweep.space
        reductions = [node for node in sweep.nodes if node.op.form is Form.REDUCTION]
        for node in reductions:
            result = flat(node.shape)
            size, name = source.size(result.lanes), source.name(self._buffer(node, result))
            span = f"b0 * {size}, b1 * {size}" if result.per_sample else f"0, {size}"
            source.line(f"fill({name}, {span}, {self._identity(node)})")
        if any(node.op.form is Form.OUTER for node in sweep.nodes):
            self._survey(sweep)
        if sweep.sparse:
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

    def _factors(self, outer: Node, space: Space) -> tuple[Node, Node]:
        """The operand of an outer product that runs along the lanes, and the one along the rows."""
        a, x = outer.inputs
        return (a, x) if sample_size(a.shape) == space.lanes else (x, a)

    def _marks(self, sweep: Sweep) -> tuple[str, str]:
        """The arrays that flag the rows and the columns in which an outer product is not zero."""
        node, space = sweep.nodes[0], sweep.space
        return self._work(node, "rows", (space.rows,)), self._work(node, "lanes", (space.lanes,))

    def _survey(self, sweep: Sweep) -> None:
        source, space = self.source, sweep.space
        rows, lanes = source.size(space.rows), source.size(space.lanes)
        row_marks, lane_marks = self._marks(sweep)
        source.line(f"fill({row_marks}, 0, {rows}, zero{' + (t == 0) * 1' * sweep.clamps})")
        source.line(f"fill({lane_marks}, 0, {lanes}, zero)")
        for node in sweep.nodes:
            if node.op.form is Form.OUTER:
                across, down = map(self._start, self._factors(node, space))
                alive = self._work(node, "alive", (BATCH,), Role.INDEX)
                source.line(
                    f"survey_outer({across}, {lanes}, {down}, {rows}, batch, {alive}, "
                    f"{row_marks}, {lane_marks})"
                )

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
        outers = {n: self._outer(n, space, down) for n in sweep.nodes if n.op.form is Form.OUTER}
        totals = {
            node: self._assign((node, "total"), self._identity(node))
            for node in sweep.nodes
            if node.op.form is Form.REDUCTION and flat(node.shape).lanes < space.lanes
        }
        with self._vectors(space, down):
            for node in sweep.nodes:
                if node in outers:
                    self._assign(node, outers[node])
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
    def _vectors(self, space: Space, down: bool) -> Iterator[None]:
        index, end = ("j", space.rows) if down else ("i", space.lanes)
        first, last = ("i0", "i1") if self._plan.elementwise else ("0", self.source.size(end))
        with self.source.block(f"for {index} in range({first}, {last}, width)"):
            self.source.line(f"n = {last} - {index}")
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
