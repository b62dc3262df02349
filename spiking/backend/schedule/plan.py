"""The plan of a kernel's step: which nodes share a pass over memory, and in which order."""

from collections import defaultdict
from functools import cached_property

from spiking.backend.graph.nodes import Carry, Form, Node, Operation, Trait
from spiking.backend.schedule.cycles import connected
from spiking.backend.schedule.layout import Layout, Space
from spiking.backend.schedule.loops import Loop, loops_of
from spiking.backend.schedule.part import Part
from spiking.backend.schedule.sweep import ROUTINES, Sweep
from spiking.backend.shapes import per_sample, sample_size

_COPY = Operation("copy", lambda x: x, "{0}")
_IN_REGISTERS = (Form.ELEMENTWISE, Form.OUTER)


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
        self._find_row_values()
        self._lists = {sample_size(x.shape) for x in part.nodes if x.op.has(Trait.LISTED)}
        self._new_values = {self.source(carry.write) for carry in part.carries}
        self._in_carries: dict[Node, Node] = {}
        self.sliding = {x: c for c in part.carries if c.read.is_window for x in (c.read, c.write)}
        stored = [carry for carry in part.carries if carry.read not in self.sliding]
        targets: list[tuple[Node, Node | Carry]] = [
            *((self._in_register(x, x), x) for x in part.outputs if x not in self.sliding),
            *((self._in_register(carry.write, carry.read), carry) for carry in stored),
        ]
        self.sweeps = self._synapses_last(self._arrange())
        self._add_stores(targets)

        shapes = [self.layout.space(node) for node in self._spaces]
        self.parallel = all(space.per_sample for space in [*shapes, *self._spaces.values()])
        self.elementwise = (
            len(self.sweeps) == 1
            and self.sweeps[0].space.rows == 1
            and all(node.op.form is Form.ELEMENTWISE for node in self._spaces)
            and not any(map(self.layout.walks_axes, self._spaces))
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

    def stored_as(self, node: Node) -> Node:
        """The node in whose memory later sweeps find a value. A carry's new value needs no copy."""
        node = self.source(node)
        return self._in_carries.get(node, node)

    @cached_property
    def loops(self) -> list[Loop]:
        """The sweeps, with those that go through a matrix together joined."""
        return loops_of(self.sweeps, self.source)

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

    def _find_row_values(self) -> None:
        """What follows from the rows' sums alone is worked out row by row too."""
        found = set()
        for node, space in self._spaces.items():
            size = sample_size(node.shape)
            if per_sample(node.shape) or size == 1:
                continue
            if node.op.form is Form.REDUCTION and size == space.rows:
                found.add(node)
            elif node.op.form is Form.ELEMENTWISE and space.rows == 1:
                operands = (x for x in node.inputs if sample_size(x.shape) > 1 or x.varying)
                if all(
                    sample_size(x.shape) == size and (not x.varying or self.source(x) in found)
                    for x in operands
                ):
                    found.add(node)
                    self._spaces[node] = Space(False, size, 1)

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

    def _is_synaptic(self, space: Space) -> bool:
        return space.rows > 1 or space.lanes in self._lists

    def _gap(self, source: Node, reader: Node) -> int:
        """0 if the reader takes the value from a register, else 1.

        An update of synapses is kept apart from its readers, so that it can skip the idle ones.
        """
        return int(
            source.op.form not in _IN_REGISTERS
            or (source in self._new_values and self._is_synaptic(self._spaces[source]))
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
            routine = node.op.form in ROUTINES
            key = (phase[node], 0, node) if routine else (phase[node], 1 + (space.rows > 1), space)
            sweeps.setdefault(
                key, Sweep(space, not routine and self._is_synaptic(space))
            ).nodes.append(node)
        return [sweeps[key] for key in sorted(sweeps, key=lambda key: key[:2])]

    def _synapses_last(self, sweeps: list[Sweep]) -> list[Sweep]:
        """Move the synaptic sweeps that no others wait for to the end, related ones together."""
        home = {node: sweep for sweep in sweeps for node in sweep.nodes}
        needs = {
            sweep: [home[x] for n in sweep.nodes for x in map(self.source, n.inputs) if x in home]
            for sweep in sweeps
        }
        early = {sweep for sweep in sweeps if not sweep.synaptic}
        for sweep in reversed(sweeps):
            early.update(needs[sweep] if sweep in early else ())
        rest = [sweep for sweep in sweeps if sweep not in early]
        related = connected(rest, ((x, y) for x in rest for y in needs[x] if y not in early))
        last = (sweep for group in related for sweep in sorted(group, key=sweeps.index))
        return [*(sweep for sweep in sweeps if sweep in early), *last]

    def _add_stores(self, targets: list[tuple[Node, Node | Carry]]) -> None:
        home = {node: k for k, sweep in enumerate(self.sweeps) for node in sweep.nodes}
        last_read = self._last_reads()
        late: dict[Space, Sweep] = {}
        for node, target in targets:
            sweep = self.sweeps[home[node]]
            if isinstance(target, Carry) and last_read.get(target.read, -1) > home[node]:
                # The old value is still needed, so the new one waits for the end of the step.
                last_read[node] = len(self.sweeps)
                sweep = late.setdefault(sweep.space, Sweep(sweep.space, sweep.synaptic))
                node = Node(_COPY, (node,), target.read.shape, varying=True)
                sweep.nodes.append(node)
            elif isinstance(target, Carry) and target.delay == 1:
                self._in_carries.setdefault(node, target.read)
            sweep.stores.append((node, target))
        for node, k in home.items():
            is_needed = last_read.get(node, -1) > k and node not in self._in_carries
            if is_needed and node.op.form in _IN_REGISTERS:
                self.sweeps[k].stores.append((node, None))
        self.sweeps += late.values()
