"""Writes the Numba source of a part's time loop, sweep by sweep."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from spiking.backend.cpu.edge_lists import Sorted
from spiking.backend.cpu.source import Buffer, Edges, Role, Source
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
                self._routine(node)
            else:
                self._sweep(sweep)
        self.text = self.source.text(lanes=self.lanes, backwards=plan.part.backwards)

    def _buffer(self, node: Node, space: Space, shape: Shape | None = None) -> Buffer:
        """Where a value is kept, for a reader that sees it as `space`."""
        node = self._plan.source(node)
        swapped = min(space.rows, space.lanes) > 1
        if node.is_window:
            return Buffer(Role.WINDOW, node, node.shape)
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
        table = self._buffer(weight, space)
        rows, lanes = (source.size(sample_size(each.shape)) for each in (x, node))
        finite = self._finite(table, f"{rows} * {lanes}")
        arguments = [
            source.name(self._buffer(node, flat(node.shape))),
            self._start(x),
            f"{source.place(table, space)}, {rows}, {lanes}, b0, b1",
            self._list(node, "events", x.shape),
        ]
        source.line(f"{node.op.kernel}({', '.join(arguments)}, {finite})")

    def _finite(self, table: Buffer, size: str) -> str:
        """The variable that says whether weights were finite when the kernel began."""
        finite, known = (
            f"finite{len(self.source.preamble)}",
            table.role in (Role.STATIC, Role.STATE),
        )
        check = f"all_finite({self.source.name(table)}, {size})" if known else "True"
        self.source.preamble.append(f"{finite} = {check}")
        return finite

    def _size(self, node: Node) -> str:
        return self.source.size(sample_size(node.shape))

    def _routine(self, node: Node) -> None:
        if node.op.form is Form.PRODUCT:
            self._product(node)
            return
        with self.source.block("for b in range(b0, b1)"):
            self.source.line(f"{node.op.kernel}({', '.join(self._arguments(node))})")

    def _arguments(self, node: Node) -> list[str]:
        """Those of a routine that works on sample b."""
        out, size, x = self._start(node, "b"), self.source.size, node.inputs[0]
        match node.op.name:
            case "spread":
                _, weight, sources, targets = node.inputs
                origin, room = self._plan.source(x), sample_size(x.shape) + 1
                slides = origin in self._plan.tapes
                return [
                    *(out, self._size(node), self._start(x, "b"), self._size(x)),
                    size(origin.options["width"]) if slides else self._size(x),
                    "t" if slides else "0",
                    self._start(weight),
                    self._edges(sources, x, targets, node),
                    f"{self._work(node, 'events', (BATCH, room), Role.INDEX)}, b * {size(room)}",
                    self._finite(self._buffer(weight, flat(weight.shape)), self._size(weight)),
                ]
            case "gather":
                index = Edges(node.inputs[1], sample_size(x.shape), node.inputs[1], 0)
                name = self.source.name(Buffer(Role.EDGES, None, (), edges=index))
                return [out, self._start(x, "b"), name, self._size(node)]
            case "push":
                new, width = node.inputs[1], self._size(node.inputs[1])
                return [
                    f"{out} + {self._size(node)} - {width}",
                    width,
                    self._start(new, "b"),
                    width,
                    "0",
                ]
            case "excerpt":
                start = size(node.options["start"])
                return [out, self._size(node), self._start(x, "b"), self._size(x), start]
        starts = (self._start(each, "b") for each in node.inputs)
        return [out, *starts, *map(size, sample_shape(x.shape))]

    def _edges(self, keys: Node, at_keys: Node, others: Node, at_others: Node) -> str:
        """`starts, ends, ids` of a list of synapses between two values, sorted by `keys`."""
        edges = Edges(keys, sample_size(at_keys.shape), others, sample_size(at_others.shape))
        buffers = (Buffer(Role.EDGES, None, (), purpose=x, edges=edges) for x in Sorted._fields)
        return ", ".join(map(self.source.name, buffers))

    def _edge_marks(self, sweep: Sweep) -> str:
        """The list of the vectors of weights in which a product of pairs is not zero."""
        vectors = -(-sweep.space.lanes // self._vector_lanes)
        return self._work(sweep.nodes[0], "marks", (2 * vectors + 1,), Role.INDEX)

    def _add_pairs(self, node: Node, sweep: Sweep) -> None:
        """Sum the products from the side whose events have fewer edges. The sweep clears them."""
        source, (post, pre, sources, targets) = self.source, node.inputs
        total, marks, size = (
            self._work(node, "total", node.shape),
            self._edge_marks(sweep),
            self._size(node),
        )
        vectors = f"-(-{size} // width)"
        source.preamble.append(f"fill({total}, 0, {size}, zero)")
        source.preamble.append(f"for e in range(2 * {vectors} + 1): {marks}[e] = 0")
        if sweep.clamps:
            source.line(f"for e in range({vectors} * (t == 0)): mark({marks}, e)")
        counts, calls = [], []
        for keys, x, others, other in (
            (sources, pre, targets, post),
            (targets, post, sources, pre),
        ):
            own, edges = (
                f"{self._start(x, 'b')}, {self._size(x)}",
                self._edges(keys, x, others, other),
            )
            counts.append(f"count_edges({own}, {edges.partition(',')[0]})")
            operands = f"{own}, {self._start(other, 'b')}, {edges}"
            calls.append(f"add_pairs({total}, 0, {operands}, {marks}, {sweep.sparse})")
        with source.block("for b in range(batch)"):
            source.line(f"if {counts[0]} <= {counts[1]}: {calls[0]}")
            source.line(f"else: {calls[1]}")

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
            if node.op is OPERATIONS["mat_mult_pre"]:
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
        outers = {
            n: self._outer(n, space, down) for n in sweep.nodes if n.op.name == "mat_mult_pre"
        }
        totals = {
            node: self._assign((node, "total"), self._identity(node))
            for node in sweep.nodes
            if node.op.form is Form.REDUCTION and flat(node.shape).lanes < space.lanes
        }
        with self._vectors(sweep, down):
            for node in sweep.nodes:
                if node in outers:
                    self._assign(node, outers[node])
                    continue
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
            whole = end % self._vector_lanes == 0  # Then no access needs a mask.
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
