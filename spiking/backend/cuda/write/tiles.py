"""Writes a sweep's work on one tile of its elements.

The text around it has set the lanes i and, for a matrix, the rows j. The masks `in_lanes`,
`in_rows` and `inside` say which lanes, rows and elements exist.
"""

from collections.abc import Iterable, Mapping

from spiking.backend.cuda.write.places import Places
from spiking.backend.cuda.write.source import Array, Role, Source
from spiking.backend.graph.nodes import Carry, Form, Node, Trait
from spiking.backend.graph.operations import NUMBER
from spiking.backend.schedule.axes import axes_between
from spiking.backend.schedule.layout import Space
from spiking.backend.schedule.sweep import Sweep
from spiking.backend.shapes import Shape, per_sample, sample_size


def terms_of(reduction: Node) -> Array:
    """Where those of a reduction along some axes wait for its own stage."""
    return Array(Role.COPY, reduction, reduction.inputs[0].shape)


def offset_of(source: Source, rank: str, axes: Iterable[tuple[int, int, int]]) -> str:
    """From a rank, whose digits have some strides and sizes, to an offset with other strides."""
    return " + ".join("{} // {} % {} * {}".format(rank, *map(source.size, each)) for each in axes)


class Tile:
    """All its loads come before all its stores, so that one barrier parts them.

    Args:
        sums: The variable that gathers the terms of each reduction within a sample.
        changed: A variable in which to note the rows where a carry changes.
        copies: Where to find factors of outer products that the sweep itself writes over.
    """

    def __init__(
        self,
        at: Places,
        sweep: Sweep,
        *,
        sums: Mapping[Node, str] | None = None,
        changed: str = "",
        copies: Mapping[Node, Array] | None = None,
    ) -> None:
        self.at, self.source, self.sweep = at, at.source, sweep
        self._sums, self._changed, self._copies = sums or {}, changed, copies or {}
        #: The stage has divided the sweep's own axis, and this tile is within the program's part.
        self.is_own = True
        self.registers: dict[object, str] = {}
        self._stores: list[tuple[Array, str]] = []

    def write(self) -> None:
        for node in self.sweep.nodes:
            self._reduce(node) if node.op.form is Form.REDUCTION else self.compute(node)
        for node, target in self.sweep.stores:
            self._deliver(node, target)
        for array, value in self._stores:
            self.store(array, value)

    def compute(self, node: Node) -> str:
        """The register with the value of one of the sweep's nodes."""
        if node not in self.registers and node.op.form is Form.OUTER:
            self.registers[node] = self._outer(node)
        elif node not in self.registers:
            value = node.op.kernel.format(*(self._operand(x, node) for x in node.operands))
            self.registers[node] = self.source.assign(f"({value}).to(real)")
        return self.registers[node]

    def _operand(self, x: Node, reader: Node) -> str:
        origin = self.at.plan.source(x)
        if origin in self.registers:
            return self.registers[origin]
        if origin.op is NUMBER:
            return self.source.number(origin)
        if x in self.at.plan.layout.repeated_operands(reader):
            return self._repeated(x, reader)
        return self.loaded(x, *self.sweep.sees(x, reader))

    def _repeated(self, x: Node, reader: Node) -> str:
        axes = (axis for axis in axes_between(reader.shape, x.shape) if axis.small)
        offset = offset_of(self.source, "i", [(each.large, each.size, each.small) for each in axes])
        return self.source.assign(f"tl.load({self.at.address(x, offset)}, inside, 0).to(real)")

    def loaded(self, x: Node, seen: Space, shape: Shape = ()) -> str:
        """The register with a value from memory, which has that space."""
        key = self.at.plan.stored_as(x), seen
        if key not in self.registers:
            self.registers[key] = self.load(x, seen, shape)
        return self.registers[key]

    def load(self, x: Node, seen: Space, shape: Shape) -> str:
        address, mask = self.place(x, seen, shape)
        value = f"tl.load({address}, {mask}, 0)" if mask else f"tl.load({address})"
        # Under autocast, a sequence may be in half precision.
        return self.source.assign(value + ".to(real)" * (self.at.array(x).role is Role.SEQUENCE))

    def store(self, array: Array, value: str) -> None:
        address, mask = self.place(array, self.sweep.space, whole=True)
        self.source.line(f"tl.store({address}, {value}, {mask})", writes=True)

    def place(
        self, of: Node | Array, seen: Space, shape: Shape = (), *, whole: bool = False
    ) -> tuple[str, str]:
        """The addresses of a value's elements, and their mask. With `whole`, even one has these."""
        if self.sweep.space.rows == 1:
            is_own = whole or seen.lanes > 1
            offset, mask = ("i", "inside") if is_own else ("", "")
        elif not (is_own := seen.rows > 1):
            offset, mask = ("i", "in_lanes") if seen.lanes > 1 else ("", "")
        elif seen.lanes > 1:
            offset, mask = f"j * {self.source.size(seen.lanes)} + i", "inside"
        else:
            offset, mask = "j", "in_rows"
        is_window = isinstance(of, Node) and self.at.array(of).role is Role.WINDOW
        own = is_own and self.is_own and not is_window
        return self.at.address(of, offset, own=own, shape=shape), mask

    def _outer(self, node: Node) -> str:
        """Each element sums its own products over the batch, so the matrix is never in memory."""
        post, pre, *ends = node.inputs
        if node.op.has(Trait.LISTED):
            indices = self.at.index(ends[1], post), self.at.index(ends[0], pre)
            places = [
                (self.source.assign(f"tl.load({x} + i, inside, 0)"), "inside") for x in indices
            ]
        elif self.sweep.space.rows > 1:
            places = [("j", "in_rows"), ("i", "in_lanes")]
        else:
            places = [("i" if sample_size(x.shape) > 1 else "i * 0", "inside") for x in (post, pre)]

        def product(b: str) -> str:
            addresses = (
                (self.at.address(self._copies.get(x, x), k, b=b, own=k == "j"), mask)
                for x, (k, mask) in zip((post, pre), places, strict=True)
            )
            return " * ".join(f"tl.load({x}, {mask}, 0).to(real)" for x, mask in addresses)

        if per_sample(node.shape):
            return self.source.assign(product("b"))
        total = self.source.assign("tl.zeros(inside.shape, real)")
        with self.source.block("for sample in range(samples)"):
            self.source.line(f"{total} += {product('sample')}")
        return total

    def _reduce(self, node: Node) -> None:
        term = self._operand(node.inputs[0], node)
        if node.op.has(Trait.OVER_BATCH):
            address, mask = self.place(node, self.sweep.space, whole=True)
            so_far = self.source.assign(f"tl.load({address}, {mask} & (i * 0 + b > 0), 0)")
            total = self.source.assign(node.op.kernel.format(so_far, term))
            self._stores.append((self.at.array(node), total))
        elif self.at.plan.layout.reduces_some_axes(node):
            self._stores.append((terms_of(node), term))
        else:
            total = self._sums[node]
            joined = node.op.kernel.format(total, term)
            self.source.line(f"{total} = tl.where(inside, {joined}, {total})")

    def _deliver(self, node: Node, target: Node | Carry | None) -> None:
        value = self.registers[node]
        if isinstance(target, Node):
            self._stores.append((Array(Role.OUTPUT, target, target.shape), value))
            return
        self._stores.append((self.at.array(target.read if target else node), value))
        if target and self._changed:
            old, mask = self.loaded(target.read, self.sweep.space), "inside"
            mask = mask if self.sweep.space.lanes > 1 else "in_rows"
            differs = f"any_in_row(({old} != {value}) & {mask})"
            self.source.line(f"{self._changed} = {self._changed} | {differs}")
