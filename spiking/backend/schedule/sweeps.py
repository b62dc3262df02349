"""The plan of a kernel's step: which nodes share a pass over memory, and in which order."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

from spiking.backend.graph.nodes import Carry, Form, Node, Operation, Trait
from spiking.backend.schedule.layout import Layout, Space, flat, transposed
from spiking.backend.schedule.part import Part
from spiking.backend.schedule.sparsity import unchanged_when_idle
from spiking.backend.shapes import Shape, sample_shape

_COPY = Operation("copy", lambda x: x, "{0}")
_IN_REGISTERS = (Form.ELEMENTWISE, Form.OUTER)
#: A view is in a sweep only if it has to move its elements.
_ROUTINES = (Form.PRODUCT, Form.HISTORY, Form.EDGES, Form.WINDOW, Form.VIEW)


@dataclass(eq=False)
class Sweep:
    """One pass over an index space, within which values stay in registers; or one routine's call.

    Attributes:
        stores: Where values go: to an output, a carry, or (for None) the value's scratch space.
        sparse: It changes weights only where an outer product is not zero.
        clamps: It is sparse only after the first step, which may find weights out of bounds.
    """

    space: Space
    nodes: list[Node] = field(default_factory=list)
    stores: list[tuple[Node, Node | Carry | None]] = field(default_factory=list)
    sparse: bool = False
    clamps: bool = False

    @property
    def is_routine(self) -> bool:
        return self.nodes[0].op.form in _ROUTINES

    def sees(self, x: Node, reader: Node) -> tuple[Space, Shape]:
        """The space in which the sweep walks over an operand, and the shape that it must have.

        A static that broadcasts along only some of the lanes is expanded to the reader's shape.
        """
        seen = transposed(x.shape) if self.space.rows > 1 else flat(x.shape)
        if seen.lanes in (1, self.space.lanes):
            return seen, x.shape
        shape = reader.shape if seen.per_sample else sample_shape(reader.shape)
        return flat(shape), shape


class StepPlan:
    """The sweeps of a part's step.

    Attributes:
        phases: The plan of the part's replay, if it has one, and then this one.
        parallel: Samples do not affect each other, so that threads can share them out.
        elementwise: Nor do neurons.
        shared_lanes: The lanes that threads may share out: all of an elementwise step, or else 1.
        sliding: The windows of past values that move on here, with their carries. Each slides along
            one array that has all its values, so that a step stores only the newest.
    """

    def __init__(
        self, part: Part, *, channels_last: bool = False, layout: Layout | None = None
    ) -> None:
        self.part = part
        nodes = [node for phase in part.phases for node in phase.nodes]
        self.layout = layout or Layout(nodes, (c for each in part.phases for c in each.carries))
        self._inside = set(part.nodes)
        self._spaces = {
            node: self.layout.space(node.inputs[0] if node.op.form is Form.REDUCTION else node)
            for node in part.nodes
            if node.op.form not in (Form.LEAF, Form.VIEW)
            or (channels_last and self.layout.reorders(node))
        }
        self.sliding = {x: c for c in part.carries if c.read.is_window for x in (c.read, c.write)}
        stored = [carry for carry in part.carries if carry.read not in self.sliding]
        targets: list[tuple[Node, Node | Carry]] = [
            *((self._in_register(x, x), x) for x in part.outputs if x not in self.sliding),
            *((self._in_register(carry.write, carry.read), carry) for carry in stored),
        ]
        self.sweeps = self._arrange()
        self._add_stores(targets)
        for sweep in self.sweeps:
            sweep.sparse, sweep.clamps = self._sparsity(sweep)

        shapes = [self.layout.space(node) for node in self._spaces]
        self.parallel = all(space.per_sample for space in [*shapes, *self._spaces.values()])
        self.elementwise = (
            len(self.sweeps) == 1
            and self.sweeps[0].space.rows == 1
            and all(node.op.form is Form.ELEMENTWISE for node in self._spaces)
        )
        self.phases = [self]
        if part.replay:
            replay = StepPlan(part.replay, channels_last=channels_last, layout=self.layout)
            alike = replay.elementwise and replay.sweeps[0].space == self.sweeps[0].space
            self.elementwise = replay.elementwise = self.elementwise and alike
            self.phases.insert(0, replay)
        self.shared_lanes = self.sweeps[0].space.lanes if self.elementwise else 1

    def source(self, node: Node) -> Node:
        """The node whose memory a view shares."""
        while node in self._inside and node.op.form is Form.VIEW and node not in self._spaces:
            node = node.inputs[0]
        return node

    @cached_property
    def overwrites(self) -> dict[Node, Node]:
        """For some outputs, a spare input whose memory they can take over.

        Every element of that input is read before the output stores its own in that place.
        """
        found: dict[Node, Node] = {}
        last_read = self._last_reads()
        for spare in (x for x in self.part.sequences if x in self.part.spare and not x.is_window):
            later = (x for sweep in self.sweeps[last_read.get(spare, 0) :] for _, x in sweep.stores)
            for x in later:
                if isinstance(x, Node) and x.shape == spare.shape and x not in found:
                    found[x] = spare
                    break
        return found

    def _last_reads(self) -> dict[Node, int]:
        """The last sweep that reads each value."""
        nodes = ((k, node) for k, sweep in enumerate(self.sweeps) for node in sweep.nodes)
        return {x: k for k, node in nodes for x in map(self.source, node.inputs)}

    def _in_register(self, node: Node, like: Node) -> Node:
        """A node that has the value in a register, from where it can be stored."""
        source = self.source(node)
        if source in self._spaces and source.op.form in _IN_REGISTERS:
            return source
        copy = Node(_COPY, (node,), node.shape, varying=True)
        self._spaces[copy] = self.layout.space(like)
        return copy

    def _gap(self, source: Node, reader: Node) -> int:
        """0 if the reader can take the value from a register, else 1."""
        return int(
            source.op.form not in _IN_REGISTERS
            or reader.op.form not in (Form.ELEMENTWISE, Form.REDUCTION)
            or self._spaces[source] != self._spaces[reader]
        )

    def _arrange(self) -> list[Sweep]:
        """Put each node as early as it can be, then let it wait for its first reader."""
        phase: dict[Node, int] = {}
        readers = defaultdict(list)
        for node in self._spaces:
            sources = [x for x in map(self.source, node.inputs) if x in self._spaces]
            phase[node] = max((phase[x] + self._gap(x, node) for x in sources), default=0)
            for x in sources:
                readers[x].append(node)
        for node in reversed(self._spaces):
            if readers[node] and node.op.form in _IN_REGISTERS:
                phase[node] = min(phase[x] - self._gap(node, x) for x in readers[node])

        # Within a phase, whatever may read a weight matrix comes before the sweep that changes it.
        sweeps: dict[tuple[int, int, object], Sweep] = {}
        for node, space in self._spaces.items():
            routine = node.op.form in _ROUTINES
            key = (phase[node], 0, node) if routine else (phase[node], 1 + (space.rows > 1), space)
            sweeps.setdefault(key, Sweep(space)).nodes.append(node)
        return [sweeps[key] for key in sorted(sweeps, key=lambda key: key[:2])]

    def _add_stores(self, targets: list[tuple[Node, Node | Carry]]) -> None:
        home = {node: k for k, sweep in enumerate(self.sweeps) for node in sweep.nodes}
        last_read = self._last_reads()
        late: dict[Space, Sweep] = {}
        for node, target in targets:
            sweep = self.sweeps[home[node]]
            if isinstance(target, Carry) and last_read.get(target.read, -1) > home[node]:
                # The old value is still needed, so the new one waits for the end of the step.
                last_read[node] = len(self.sweeps)
                sweep = late.setdefault(sweep.space, Sweep(sweep.space))
                node = Node(_COPY, (node,), target.read.shape, varying=True)
                sweep.nodes.append(node)
            sweep.stores.append((node, target))
        for node, k in home.items():
            if node.op.form in _IN_REGISTERS and last_read.get(node, -1) > k:
                self.sweeps[k].stores.append((node, None))
        self.sweeps += late.values()

    def _sparsity(self, sweep: Sweep) -> tuple[bool, bool]:
        """A sweep's `sparse` and `clamps`."""
        outers = [node for node in sweep.nodes if node.op.form is Form.OUTER]
        listed = all(node.op.has(Trait.LISTED) for node in outers)
        forms = {node.op.form for node in sweep.nodes}
        # Kernels can skip whole lines of a matrix, or vectors of a flat list of weights.
        can_skip = listed != (sweep.space.rows > 1)
        if sweep.space.per_sample or forms != set(_IN_REGISTERS) or not can_skip:
            return False, False
        return unchanged_when_idle(sweep.nodes, sweep.stores, self.source)
