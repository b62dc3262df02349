"""Where a kernel keeps each value of a part, as text for its source."""

from collections.abc import Container

from spiking.backend.cpu.library.marks import room_for_marks
from spiking.backend.cpu.library.mirror import room_for_ledger
from spiking.backend.cpu.write.source import Buffer, Copies, Edges, Role, Source, after, call, less
from spiking.backend.graph.nodes import Carry, Form, Node, Trait
from spiking.backend.graph.operations import PLACEHOLDER
from spiking.backend.schedule.layout import flat
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.shapes import BATCH, Shape, per_sample, sample_shape, sample_size

#: The arrays of a list of synapses, which `library.edges` describes.
EDGE_ARRAYS = ("starts", "ends", "ids")


class Places:
    """Names the arrays that a step's code needs, and adds them to the arguments of its source.

    Attributes:
        mirrored: The learned matrices that products read, each of which has a mirror.
    """

    def __init__(self, plan: StepPlan, source: Source, replayed: Container[Node]) -> None:
        self.plan, self.source, self._replayed = plan, source, replayed
        self._carries = {carry.read: carry for carry in plan.part.carries}
        self._sequences = set(plan.part.sequences)
        products = (node for node in plan.part.nodes if node.op.form is Form.PRODUCT)
        weights = dict.fromkeys(plan.stored_as(node.inputs[1]) for node in products)
        learned = (x for x in weights if x in self._carries and self._carries[x].delay == 1)
        self.mirrored = [x for x in learned if x in plan.layout.matrices]

    def buffer(self, node: Node, shape: Shape | None = None) -> Buffer:
        """Where a value is kept. A static is broadcast to the shape that its reader needs."""
        node = self.plan.stored_as(node)
        if node.is_window:
            return Buffer(Role.WINDOW, node, node.shape)
        if node in self._carries:
            return Buffer(self._role(self._carries[node]), self._carries[node], node.shape)
        if node in self._sequences:
            role = Role.REPLAYED if node in self._replayed else Role.SEQUENCE
            return Buffer(role, node, node.shape)
        if self.has_partial_sums(node):  # Every member joins these for itself.
            return Buffer(Role.SCRATCH, node, node.shape, copies=Copies.PRIVATE)
        if node.varying:
            return Buffer(Role.SCRATCH, node, node.shape)
        return Buffer(Role.STATIC, node, shape or node.shape)

    def has_partial_sums(self, node: Node) -> bool:
        """Whether it is a reduction along an axis that a team has divided."""
        is_sum = node.op.form is Form.REDUCTION and not node.op.has(Trait.OVER_BATCH)
        return self.source.team and is_sum and node.varying and sample_size(node.shape) == 1

    def partial_sums(self, node: Node) -> str:
        return self.work(node, "partial", node.shape, copies=Copies.PUBLIC)

    def _role(self, carry: Carry) -> Role:
        if carry.name in self.plan.part.transient:
            return Role.SCRATCH
        is_total = carry.name in self.plan.part.totals and per_sample(carry.read.shape)
        return Role.TOTAL if is_total else Role.STATE

    def output(self, node: Node) -> Buffer:
        """Where an output goes."""
        is_replay = node in self._replayed and not self.plan.part.backwards
        return Buffer(Role.REPLAYED if is_replay else Role.OUTPUT, node, node.shape)

    def value(self, node: Node, b: str = "") -> str:
        """The array of a flat value in this step, or of its sample b."""
        return self.source.view(self.buffer(node), flat(node.shape), b)

    def size(self, node: Node) -> str:
        """The number of elements that a value has for each sample."""
        return self.source.size(sample_size(node.shape))

    def work(
        self,
        node: Node,
        purpose: str,
        shape: Shape,
        role: Role = Role.SCRATCH,
        *,
        cleared: bool = False,
        copies: Copies = Copies.PRIVATE,
    ) -> str:
        """An array for the use of a node's code alone."""
        return self.source.name(
            Buffer(role, node, shape, purpose=purpose, cleared=cleared, copies=copies)
        )

    def marks(self, node: Node, purpose: str, size: int, *, per_sample: bool = False) -> str:
        """A set of numbers below `size`; perhaps that of sample b."""
        room = room_for_marks(size)
        shape: Shape = (BATCH, room) if per_sample else (room,)
        name = self.work(node, purpose, shape, Role.INDEX, cleared=True)
        return f"{name}[b * {self.source.size(room)}:]" if per_sample else name

    def pair_totals(self, node: Node) -> str:
        """Where the outer product on a list of synapses is summed. Its reader clears it again."""
        name = self.work(node, "total", node.shape, cleared=True, copies=Copies.ONE)
        return f"{name}[b * {self.size(node)}:]" if per_sample(node.shape) else name

    def mirror(self, weights: Node) -> list[str]:
        """The arguments with which the routines of `library.mirror` begin.

        To them, the rows that a member of a team has are a matrix by themselves.
        """
        rows, lanes = shape = sample_shape(weights.shape)
        (first, last), room = self.source.stretch(rows), (room_for_ledger(rows, lanes),)
        start = first if first == "0" else f"{first} * {self.source.size(lanes)}"
        both = self.buffer(weights), Buffer(Role.MIRROR, weights, shape)
        ledger = Buffer(Role.LEDGER, weights, room, cleared=True, copies=Copies.PRIVATE)
        arrays = (after(self.source.name(each), start) for each in both)
        return [*arrays, self.source.name(ledger), less(last, first), self.source.size(lanes)]

    def event_list(self, node: Node, purpose: str, shape: Shape) -> tuple[str, str]:
        """Room for the places and the values of a list of events."""
        return self.work(node, purpose, shape, Role.INDEX), self.work(node, purpose, shape)

    def table(self, node: Node, purpose: str) -> str:
        """One that `tables.table_for` knows."""
        return self.source.name(Buffer(Role.TABLE, node, (), purpose=purpose))

    def temporary(self, shape: Shape) -> Node:
        """A new value that no node computes, for code to keep something of its own in."""
        return Node(PLACEHOLDER, (), shape, varying=True)

    def edges(
        self, keys: Node, at_keys: Node, others: Node, at_others: Node, divided_by: str
    ) -> list[str]:
        """The arrays of a list of synapses between two values, sorted by the end `keys`."""
        sizes, team = [sample_size(x.shape) for x in (at_keys, at_others)], self.source.team
        edges = Edges(keys, sizes[0], others, sizes[1], divided_by * team)
        buffers = (Buffer(Role.EDGES, None, (), purpose=x, edges=edges) for x in EDGE_ARRAYS)
        starts, *rest = map(self.source.name, buffers)
        return [after(starts, f"member * {self.size(at_keys)}" if team else "0"), *rest]

    def finite(self, weights: Buffer, size: str) -> str:
        """The variable that says whether weights were finite when the first launch began."""
        if weights.role not in (Role.STATIC, Role.STATE):
            return "True"
        name = f"finite{len(self.source.preamble)}"
        kept = self.source.name(Buffer(Role.INDEX, weights.of, (1,), purpose="finite"))
        check = call("all_finite", self.source.name(weights), size)
        self.source.preamble.append(f"{name} = {kept}[0] = {kept}[0] if again else {check}")
        return name
