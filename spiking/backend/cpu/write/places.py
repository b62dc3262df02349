"""Where a kernel keeps each value of a part, as text for its source."""

from collections.abc import Container

from spiking.backend.cpu.write.source import Buffer, Edges, Role, Source
from spiking.backend.graph.nodes import Carry, Node
from spiking.backend.schedule.layout import Space, flat
from spiking.backend.schedule.sweeps import StepPlan
from spiking.backend.shapes import Shape, per_sample, sample_size

#: The arrays of a list of synapses, which `library.edges` describes.
EDGE_ARRAYS = ("starts", "ends", "ids")


class Places:
    """Names the arrays that a step's code needs, and adds them to the arguments of its source."""

    def __init__(self, plan: StepPlan, source: Source, replayed: Container[Node]) -> None:
        self.plan, self.source, self._replayed = plan, source, replayed
        self._carries = {carry.read: carry for carry in plan.part.carries}
        self._sequences = set(plan.part.sequences)

    def buffer(self, node: Node, space: Space, shape: Shape | None = None) -> Buffer:
        """Where a value is kept, for a reader that sees it as `space`."""
        node = self.plan.source(node)
        swapped = min(space.rows, space.lanes) > 1
        if node.is_window:
            return Buffer(Role.WINDOW, node, node.shape)
        if node in self._carries:
            return Buffer(self._role(self._carries[node]), self._carries[node], node.shape, swapped)
        if node in self._sequences:
            role = Role.REPLAYED if node in self._replayed else Role.SEQUENCE
            return Buffer(role, node, node.shape, swapped)
        if node.varying:
            return Buffer(Role.SCRATCH, node, node.shape)
        return Buffer(Role.STATIC, node, shape or node.shape, swapped)

    def _role(self, carry: Carry) -> Role:
        if carry.name in self.plan.part.transient:
            return Role.SCRATCH
        is_total = carry.name in self.plan.part.totals and per_sample(carry.read.shape)
        return Role.TOTAL if is_total else Role.STATE

    def output(self, node: Node, space: Space) -> Buffer:
        """Where an output goes."""
        is_replay = node in self._replayed and not self.plan.part.backwards
        return Buffer(Role.REPLAYED if is_replay else Role.OUTPUT, node, node.shape, space.rows > 1)

    def value(self, node: Node, b: str = "") -> str:
        """The array of a flat value in this step, or of its sample b."""
        return self.source.view(self.buffer(node, flat(node.shape)), flat(node.shape), b)

    def size(self, node: Node) -> str:
        """The number of elements that a value has for each sample."""
        return self.source.size(sample_size(node.shape))

    def work(self, node: Node, purpose: str, shape: Shape, role: Role = Role.SCRATCH) -> str:
        """An array for the use of a node's code alone."""
        return self.source.name(Buffer(role, node, shape, purpose=purpose))

    def event_list(self, node: Node, purpose: str, shape: Shape) -> tuple[str, str]:
        """Room for the places and the values of a list of events."""
        return self.work(node, purpose, shape, Role.INDEX), self.work(node, purpose, shape)

    def table(self, node: Node) -> str:
        return self.source.name(Buffer(Role.TABLE, node, ()))

    def edges(self, keys: Node, at_keys: Node, others: Node, at_others: Node) -> list[str]:
        """The arrays of a list of synapses between two values, sorted by the end `keys`."""
        edges = Edges(keys, sample_size(at_keys.shape), others, sample_size(at_others.shape))
        buffers = (Buffer(Role.EDGES, None, (), purpose=x, edges=edges) for x in EDGE_ARRAYS)
        return [self.source.name(buffer) for buffer in buffers]

    def finite(self, weights: Buffer, size: str) -> str:
        """The variable that says whether weights were finite when the kernel began."""
        name = f"finite{len(self.source.preamble)}"
        known = weights.role in (Role.STATIC, Role.STATE)
        check = f"all_finite({self.source.name(weights)}, {size})" if known else "True"
        self.source.preamble.append(f"{name} = {check}")
        return name
