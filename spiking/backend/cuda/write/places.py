"""Where a kernel finds each value of a part, as text for its source."""

from spiking.backend.cuda.write.source import Array, End, Role, Source, call
from spiking.backend.graph.nodes import Carry, Node
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.shapes import Shape, per_sample, sample_size


def is_timed(array: Array) -> bool:
    """Whether each step has its own place in it. A delayed carry is a ring."""
    ring = array.role is Role.STATE and isinstance(array.of, Carry) and array.of.delay > 1
    return ring or array.role in (Role.SEQUENCE, Role.OUTPUT, Role.WINDOW)


class Places:
    """Names the arrays that a step's code needs.

    In the source, t is the step within the sequences, and `now` counts all steps since binding.

    Attributes:
        scatters: A list of synapses follows its events, which add to their targets in any order.
    """

    def __init__(self, plan: StepPlan, source: Source, *, scatters: bool = False) -> None:
        self.plan, self.source, self.scatters = plan, source, scatters
        self._carries = {carry.read: carry for carry in plan.part.carries}
        self._sequences = set(plan.part.sequences)
        self._lists = 0

    def array(self, node: Node, shape: Shape | None = None) -> Array:
        """Where a value is kept. A static is broadcast to the shape that its reader needs."""
        node = self.plan.stored_as(node)
        if node.is_window:
            return Array(Role.WINDOW, self.plan.sliding.get(node, node), node.shape)
        if node in self._carries:
            return Array(Role.STATE, self._carries[node], node.shape)
        if node in self._sequences:
            return Array(Role.SEQUENCE, node, node.shape)
        if node.varying:
            return Array(Role.SCRATCH, node, node.shape)
        return Array(Role.STATIC, node, shape or node.shape)

    def address(
        self, of: Node | Array, *offsets: str, b: str = "b", own: bool = False, shape: Shape = ()
    ) -> str:
        """That of this step's value, for sample b if there is one, plus some offsets."""
        array = of if isinstance(of, Array) else self.array(of, shape)
        name = self.source.name(array, own=own)
        terms = [name]
        if is_timed(array):
            terms.append(f"{self._slot(of, array)} * {name}_stride")
        if b and per_sample(array.shape):
            terms.append(f"{b} * {self._pitch(array)}")
        return " + ".join([*terms, *filter(None, offsets)])

    def _slot(self, of: Node | Array, array: Array) -> str:
        if not isinstance(array.of, Carry):
            return "t"
        if array.role is Role.WINDOW:
            is_pushed = isinstance(of, Node) and self.plan.stored_as(of) is array.of.write
            return "(t + 1)" if is_pushed else "t"
        return f"{'t' if self.plan.part.backwards else 'now'} % {self.source.size(array.of.delay)}"

    def _pitch(self, array: Array) -> str:
        if array.role is Role.WINDOW:
            return f"{self.source.arrays[array]}_pitch"
        return self.source.size(sample_size(array.shape))

    def size(self, node: Node) -> str:
        """The number of elements that a value has for each sample."""
        return self.source.size(sample_size(node.shape))

    def samples_of(self, node: Node, *, own: bool = False) -> tuple[str, str, str]:
        """Those that the text is concerned with here: their address, pitch and number."""
        is_single = self.source.has_sample or not per_sample(node.shape)
        address = self.address(node, b="b" if is_single else "", own=own)
        return address, self._pitch(self.array(node)), "1" if is_single else "samples"

    def event_list(self, size: int) -> str:
        """Room for that many events."""
        self._lists += 1
        return self.source.name(Array(Role.EVENTS, self._lists, (size,)))

    def list_events(
        self, x: Node, first: str, last: str, *, weights: Array | None = None, own: bool = False
    ) -> tuple[str, str]:
        """List those of a stretch of x, which will meet some weights. Returns list and length."""
        events, checksum = self.event_list(sample_size(x.shape)), "0"
        if weights and weights.role is not Role.SCRATCH:
            checksum = f"tl.load({self.source.name(Array(Role.CHECKSUM, weights))})"
        given = events, *self.samples_of(x, own=own), first, last, checksum, "BLOCK"
        return events, self.source.assign(call("list_events", *given), writes=True)

    def index(self, neurons: Node, among: Node) -> str:
        """The array of one end of a list of synapses, which lies in some value."""
        return self.source.name(Array(Role.INDEX, (End(neurons, sample_size(among.shape)),)))

    def sorted_edges(self, *ends: tuple[Node, Node]) -> tuple[str, str]:
        """The starts and the ids of a list, by some of its ends."""
        by = tuple(End(neurons, sample_size(among.shape)) for neurons, among in ends)
        return self.source.name(Array(Role.STARTS, by)), self.source.name(Array(Role.IDS, by))

    def copy(self, node: Node) -> Array:
        """Write a stage that copies this step's value to a place that stays the same."""
        copy, size = Array(Role.COPY, node, node.shape), sample_size(node.shape)
        with self.source.stage("copy", size, per_sample=per_sample(node.shape)) as stretch:
            ends = self.address(copy, own=True), self.address(node, own=True)
            self.source.line(
                call("excerpt", *ends, self.size(node), 0, *stretch, "BLOCK"), writes=True
            )
        return copy


def edge_tile(edges: Node, neurons: int) -> tuple[str, str]:
    """The sizes of a tile for a list of synapses: tall, if a neuron has only a few of them."""
    return ("COLUMNS", "ROWS") if sample_size(edges.shape) < 32 * neurons else ("ROWS", "COLUMNS")
