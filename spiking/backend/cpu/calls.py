"""Where a kernel keeps each value, and the calls of routines that work on values in memory."""

import math

from spiking.backend.cpu.edge_lists import Sorted
from spiking.backend.cpu.source import Buffer, Edges, Role, Source
from spiking.backend.cpu.tables import Window
from spiking.backend.graph import Form, Node
from spiking.backend.layout import Space, flat, narrows, transposed
from spiking.backend.operations import OPERATIONS
from spiking.backend.shapes import BATCH, Shape, sample_shape, sample_size
from spiking.backend.sweeps import StepPlan, Sweep


class Calls:
    """Writes the lines of a step that are not loops over vectors."""

    def __init__(self, plan: StepPlan, vector_lanes: int) -> None:
        self.source = Source()
        self._plan, self._vector_lanes = plan, vector_lanes
        self._carries = {carry.read: carry for carry in plan.part.carries}
        self._sequences = set(plan.part.sequences)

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

    def _size(self, node: Node) -> str:
        return self.source.size(sample_size(node.shape))

    def _finite(self, table: Buffer, size: str) -> str:
        """The variable that says whether weights were finite when the kernel began."""
        finite, known = (
            f"finite{len(self.source.preamble)}",
            table.role in (Role.STATIC, Role.STATE),
        )
        check = f"all_finite({self.source.name(table)}, {size})" if known else "True"
        self.source.preamble.append(f"{finite} = {check}")
        return finite

    def _routine(self, node: Node) -> None:
        if node.op.form is Form.PRODUCT:
            self._product(node)
            return
        with self.source.block("for b in range(b0, b1)"):
            name = "gather" if node.op.form is Form.VIEW else node.op.kernel
            self.source.line(f"{name}({', '.join(self._arguments(node))})")

    def _product(self, node: Node) -> None:
        source, (x, weight) = self.source, node.inputs
        rows, lanes = (source.size(sample_size(each.shape)) for each in (x, node))
        if narrows(node):
            operands = f"{self._start(node, 'b0')}, {self._start(x, 'b0')}, {self._start(weight)}"
            source.line(f"dot_products({operands}, b1 - b0, {rows}, {lanes})")
            return
        swap = node.op is OPERATIONS["mat_mult_weight"]
        space = transposed(weight.shape) if swap else flat(weight.shape)
        table = self._buffer(weight, space)
        finite = self._finite(table, f"{rows} * {lanes}")
        arguments = [
            source.name(self._buffer(node, flat(node.shape))),
            self._start(x),
            f"{source.place(table, space)}, {rows}, {lanes}, b0, b1",
            self._list(node, "events", x.shape),
        ]
        source.line(f"{node.op.kernel}({', '.join(arguments)}, {finite})")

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
            case "reshape":
                return [out, self._start(x, "b"), self._table(node), self._size(node)]
            case "pool" | "unpool":
                return [out, self._start(x, "b"), *self._pooling(node)]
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

    def _table(self, node: Node) -> str:
        return self.source.name(Buffer(Role.TABLE, node, ()))

    def _pooling(self, node: Node) -> list[str]:
        """The further arguments of a pooling or its gradient. Taps are written out, to unroll."""
        window, operation = Window.of_pooling(node), node.options.get("operation", "max")
        sizes = math.prod(window.positions), sample_shape(node.shape)[0]
        taps, sign = math.prod(window.size), {"max": 1, "min": -1}.get(operation, 0)
        fixed = taps, sign, taps if operation == "mean" else 1
        arguments = [self._table(node), *map(self.source.size, sizes), *map(str, fixed)]
        if node.op.name == "pool":
            return arguments
        if adds := not window.tiles():
            out, size = self.source.name(self._buffer(node, flat(node.shape))), self._size(node)
            self.source.line(f"fill({out}, b * {size}, (b + 1) * {size}, zero)")
        return [self._start(node.inputs[-1], "b"), *arguments, str(adds)]

    def _edges(self, keys: Node, at_keys: Node, others: Node, at_others: Node) -> str:
        """`starts, ends, ids` of a list of synapses between two values, sorted by `keys`."""
        edges = Edges(keys, sample_size(at_keys.shape), others, sample_size(at_others.shape))
        buffers = (Buffer(Role.EDGES, None, (), purpose=x, edges=edges) for x in Sorted._fields)
        return ", ".join(map(self.source.name, buffers))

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
