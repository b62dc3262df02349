"""Writes the innermost loop of a sweep: over vectors, with values that pass in registers."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext

from spiking.backend.cpu.write.axes import join_lanes, write_reduce, write_repeat
from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.source import Buffer, Copies, Role, after, call, less
from spiking.backend.describe.symbol import number
from spiking.backend.graph.nodes import Carry, Form, Node, Trait
from spiking.backend.graph.operations import NUMBER
from spiking.backend.schedule.layout import Space
from spiking.backend.schedule.sweep import Sweep
from spiking.backend.shapes import Shape, per_sample, sample_size


class VectorLoop:
    """A sweep's work along row j, or along all of a flat value.

    Args:
        one_row: The matrices that only this row's sweeps read, and so have room for one row.
        watched: For some carries, the variable in which to note that they have changed.
    """

    #: The index of the loop.
    index = "i"
    #: Whether reductions and repetitions along some axes go through arrays of the sweep's size.
    axes_in_memory = True

    def __init__(
        self,
        at: Places,
        sweep: Sweep,
        *,
        one_row: Collection[Node] = (),
        watched: Mapping[Carry, str] | None = None,
    ) -> None:
        self.at, self.source, self.sweep, self.space = at, at.source, sweep, sweep.space
        self._one_row, self._watched = one_row, watched or {}
        #: The variable that holds a node's value, or what was loaded from a place.
        self._registers: dict[object, str] = {}
        self._sums = [node for node in sweep.nodes if node.op.form is Form.REDUCTION]
        #: Where the terms of a reduction along some axes wait, and where operands are repeated.
        self._terms = {
            node: at.temporary(node.inputs[0].shape)
            for node in filter(at.plan.layout.reduces_some_axes, self._sums)
            if self.axes_in_memory
        }
        self._repeated = {
            (x, node.shape): at.temporary(node.shape)
            for node in sweep.nodes
            for x in at.plan.layout.repeated_operands(node)
            if self.axes_in_memory
        }

    def for_all_samples(self) -> None:
        samples = self.source.block("for b in range(b0, b1)")
        for node in (each for each in self._sums if each.op.has(Trait.OVER_BATCH)):
            buffer, space = self._location(node, self._result_space(node))
            row, (first, last) = self.source.view(buffer, space, j="j"), self.ends()
            self.source.line(
                call("fill", after(row, first), less(last, first), self.identity(node))
            )
        with samples if self.space.per_sample else nullcontext():
            self.for_one_sample()

    def for_one_sample(self) -> None:
        nodes = self.sweep.nodes
        outers = (x for x in nodes if x.op.form is Form.OUTER and not x.op.has(Trait.LISTED))
        lines = {node: self.assign((node, "line"), self._outer_line(node)) for node in outers}
        # A reduction along the row keeps a total for each lane, and joins these at the end.
        totals = {
            node: self.assign((node, "total"), self.identity(node))
            for node in self._sums
            if not node.op.has(Trait.OVER_BATCH) and node not in self._terms
        }
        for (x, _), repeated in self._repeated.items():
            write_repeat(self.at, repeated, x)
        with self.vectors():
            for node in nodes:
                if line := lines.get(node):
                    self.assign(node, f"load({line}[0], {self.index}, n) * {line}[1]")
                else:
                    self._compute(node, totals.get(node))
            for node, target in self.sweep.stores:
                self._store(node, target)
        for node, total in totals.items():
            self.finish(node, total)
        for node, terms in self._terms.items():
            write_reduce(self.at, node, terms, self.identity(node))

    @contextmanager
    def vectors(self) -> Iterator[None]:
        """The loop itself."""
        elementwise, end = self.at.plan.elementwise, self.extent(self.space)
        first, last = ("i0", "i1") if elementwise else self.ends()
        with self.source.block(f"for {self.index} in range({first}, {last}, width)"):
            # Whole vectors need no masks. An elementwise loop waits for memory anyway, and keeps
            # them, so that one kernel serves every size.
            whole = end % self.source.vector_lanes == 0 and not elementwise
            self.source.line("n = width" if whole else f"n = {last} - {self.index}")
            yield

    def ends(self) -> tuple[str, str]:
        """Those of the loop. A team divides a matrix by rows, and anything else by lanes."""
        size, is_row = self.extent(self.space), self.space.rows > 1 and self.index == "i"
        return ("0", self.source.size(size)) if is_row else self.source.stretch(size)

    def extent(self, space: Space) -> int:
        """The elements that a value has along the loop."""
        return space.lanes

    def load(self, buffer: Buffer, space: Space) -> str:
        """The expression for a vector of a value that runs along the loop."""
        self._look_ahead(buffer, place := self.place(buffer, space))
        return f"load({place}, n)"

    def store(self, buffer: Buffer, value: str, space: Space) -> None:
        self._look_ahead(buffer, place := self.place(buffer, space))
        self.source.line(f"store({place}, {value}, n)")

    def place(self, buffer: Buffer, space: Space) -> str:
        return self.source.place(buffer, space, b="b", j="j", i="i")

    def identity(self, node: Node) -> str:
        return self.source.number(number(node.op.identity).node)

    def assign(self, key: object, expression: str) -> str:
        name = self._registers[key] = self.source.register()
        self.source.line(f"{name} = {expression}")
        return name

    def _outer_line(self, node: Node) -> str:
        """No outer product is ever stored whole. With one post or pre neuron, it is flat."""
        at, (post, pre) = self.at, node.inputs
        if self.space.rows > 1:
            along, fixed, held = (pre, post, "j") if self.index == "i" else (post, pre, "i")
        else:
            along, fixed, held = (*sorted(node.inputs, key=lambda x: -sample_size(x.shape)), "0")
        room = at.work(node, "line", (max(self.space.rows, self.space.lanes),))
        factors = at.value(along), at.size(along), f"{at.value(fixed)}[{held}:]", at.size(fixed)
        return call("outer_line", *factors, "batch", room)

    def _compute(self, node: Node, total: str | None) -> None:
        if node.op.has(Trait.LISTED):
            self.assign(node, f"load({self.at.pair_totals(node)}, i, n)")
            self.source.line(f"store({self.at.pair_totals(node)}, i, zero, n)")
            return
        operands = [self._operand(x, node) for x in node.operands]
        if total:
            part = f"first_lanes({operands[0]}, n, {self.identity(node)})"
            self.source.line(f"{total} = {node.op.kernel.format(total, part)}")
        elif node in self._terms:
            self.store(self.at.buffer(self._terms[node]), operands[0], self.space)
        elif node.op.form is Form.REDUCTION:
            place = self.place(*self._location(node, self._result_space(node)))
            joined = node.op.kernel.format(f"load({place}, n)", operands[0])
            self.source.line(f"store({place}, {joined}, n)")
        else:
            self.assign(node, node.op.kernel.format(*operands))

    def finish(self, node: Node, total: str) -> None:
        """Join the lanes of a reduction's total. That of a whole matrix goes on from row to row."""
        join, result = node.op.kernel.format, self._result_space(node)
        join_lanes(self.source, node, total)
        place = self.place(self.at.buffer(node), result)
        if self.at.has_partial_sums(node):
            partial = self.at.partial_sums(node)
            place = f"{partial}, member * {partial}.stride" + " + b" * result.per_sample
        if result.rows < self.space.rows:
            self.source.line(f"if j: {total} = {join(f'splat({place})', total)}")
        self.source.line(f"store({place}, {total}, 1)")

    def _result_space(self, node: Node) -> Space:
        if node.op.has(Trait.OVER_BATCH):
            return self.space._replace(per_sample=False)
        return Space(per_sample(node.shape), sample_size(node.shape), 1)

    def _location(
        self, node: Node, seen: Space, shape: Shape | None = None
    ) -> tuple[Buffer, Space]:
        buffer = self.at.buffer(node, shape)
        if buffer.of not in self._one_row:
            return buffer, seen
        row: Shape = (*buffer.shape[:-2], 1, seen.lanes)
        return buffer._replace(shape=row, copies=Copies.PRIVATE), seen._replace(rows=1)

    def _operand(self, x: Node, reader: Node) -> str:
        """The register that holds an operand, which is loaded if need be."""
        origin = self.at.plan.source(x)
        if origin in self._registers:
            return self._registers[origin]
        if origin.op is NUMBER:
            return self.source.number(origin)
        x = self._repeated.get((x, reader.shape), x)
        return self.loaded(*self._location(x, *self.sweep.sees(x, reader)))

    def loaded(self, buffer: Buffer, space: Space) -> str:
        place = self.place(buffer, space)
        if place not in self._registers:
            runs_along = self.extent(space) > 1
            self.assign(place, self.load(buffer, space) if runs_along else f"splat({place})")
        return self._registers[place]

    def _look_ahead(self, buffer: Buffer, place: str) -> None:
        """The next step lies too far away for the processor to fetch it unasked."""
        if buffer.role in (Role.SEQUENCE, Role.OUTPUT):
            name, backwards = self.source.name(buffer), self.at.plan.part.backwards
            left, sign = ("t", "-") if backwards else ("steps - 1 - t", "")
            tile = f"(b1 - b0) * {self.source.size(sample_size(buffer.shape))}"
            way = call("onward", f"{sign}{name}.stride", left, "steps", tile)
            self.source.each_step[f"{name}_next"] = way
            self.source.line(f"prefetch({place} + {name}_next)")

    def _store(self, node: Node, target: Node | Carry | None) -> None:
        value = self._registers[node]
        if isinstance(target, Node):
            self.store(self.at.output(target), value, self.space)
            return
        buffer, space = self._location(target.read if target else node, self.space)
        if target and target in self._watched:
            changes = call("differs", self.loaded(buffer, space), value, "n")
            self.source.line(f"{self._watched[target]} |= {changes}")
        self.store(buffer, value, space)
