"""Finds in a graph the dynamics through which traces are carried.

A *system* is the elementwise arithmetic that leads to the new state of one group. All that it reads
from elsewhere is *given*, as a run has recorded it: a product, another group's spikes, its own of
the step before. So its neurons do not affect each other, and a trace for each synapse is enough.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from spiking.backend.describe.symbol import Symbol, leaf, number
from spiking.backend.eligibility.filters import Filtered, filtered
from spiking.backend.errors import GraphError
from spiking.backend.graph.nodes import Carry, Form, Graph, Node, Trait, ordered
from spiking.backend.graph.operations import CALL, INPUT, ITEM, MODULE, NOISE, TENSOR
from spiking.backend.schedule.derivatives import influenced, is_trained
from spiking.backend.shapes import per_sample, sample_size


@dataclass(frozen=True)
class System:
    """One group's dynamics, as a graph of their own.

    Attributes:
        own, filters: Its variables, in order: the group's, and then those that `filters` adds.
        given: For each input of that graph that is a sequence, the network's node.
        products: Those of them that have trainable weights.
        parameters: For each constant input, the network's trainable static. It is given for each
            neuron and sample, so that its gradient is not summed over them.
        starts: The variables whose values at rest are trainable.
    """

    graph: Graph
    own: Sequence[Carry]
    filters: Sequence[Filtered]
    given: dict[str, Node]
    products: list[str]
    parameters: dict[str, Node]
    starts: list[Carry]


def systems_of(graph: Graph, groups: Collection[str]) -> list[System]:
    """Those that anything trainable feeds. `groups` has the owners that are groups of neurons.

    Raises:
        GraphError: If something trainable reaches a group's state in a way that no trace can.
    """
    finder = _Finder(graph, groups)
    found = (finder.system(owner) for owner in {**finder.states, **finder.filters})
    return [each for each in found if each.products or each.parameters or each.starts]


class _Finder:
    """What the systems of a graph have in common.

    Attributes:
        states: For each group, the variables through which a gradient can pass.
        filters: Those that are added to each group; or to a product whose input has no state.
    """

    def __init__(self, graph: Graph, groups: Collection[str]) -> None:
        carries = [c for c in graph.carries.values() if c.read.owner in groups]
        carries = [c for c in carries if per_sample(c.read.shape) and c.delay == 1]
        nodes = ordered(x for c in carries for x in (c.write, c.initial))
        self._trained = influenced(nodes, (), filter(is_trained, nodes))
        active = influenced(nodes, (), [*self._trained, *(c.read for c in carries)])
        self.states: dict[str, list[Carry]] = {}
        # One that passes no gradient on to the next step may still have one for its start.
        for carry in (c for c in carries if c.write in active or c.initial in self._trained):
            self.states.setdefault(carry.read.owner, []).append(carry)
        # What a run is given or draws may be static, and yet has to be recorded like a sequence.
        self._recorded = {node for node in nodes if node.op in (INPUT, NOISE, MODULE)}
        for node in nodes:
            self._recorded.update([node] * (not self._recorded.isdisjoint(node.inputs)))
        self.filters: dict[str, list[Filtered]] = defaultdict(list)
        for owner, own in self.states.items():
            inside, _ = self._region(owner, own)
            for x in dict.fromkeys(x for node in inside for x in node.inputs):
                self._add_filter(x, inside, own)

    def _is_given(self, node: Node) -> bool:
        return node.varying or node in self._recorded

    def _is_foreign(self, node: Node, owner: str) -> bool:
        return node.owner != owner and node.owner in self.states

    def _region(self, owner: str, carries: Sequence[Carry]) -> tuple[list[Node], set[Node]]:
        """The system's arithmetic; and all that a gradient can pass on its way to the carries."""

        def upstream(node: Node) -> tuple[Node, ...]:
            return () if self._is_foreign(node, owner) else node.inputs

        def is_inside(node: Node) -> bool:
            return (
                node.op.form in (Form.ELEMENTWISE, Form.VIEW)
                and per_sample(node.shape)
                and sample_size(node.shape) == sample_size(carries[0].read.shape)
                and node in active
                and self._is_given(node)
            )

        writes = [carry.write for carry in carries]
        nodes = [x for x in ordered(writes, inputs=upstream) if not self._is_foreign(x, owner)]
        active = influenced(nodes, (), [*filter(is_trained, nodes), *(c.read for c in carries)])
        active |= {x for x in nodes if x in self._trained and not self._is_given(x)}
        reached = ordered(writes, inputs=lambda node: node.inputs if is_inside(node) else ())
        return [node for node in reached if is_inside(node)], active

    def _add_filter(self, node: Node, inside: list[Node], readout: list[Carry]) -> None:
        is_dense = node.op.form is Form.PRODUCT and len(node.shape) == 2
        if not is_dense or node.inputs[1].varying or self._is_foreign(node, readout[0].read.owner):
            return

        def upstream(x: Node) -> tuple[Node, ...]:
            is_plain = x.op.form in (Form.ELEMENTWISE, Form.VIEW) and x.owner not in self.states
            return x.inputs if is_plain else ()

        senders = {x.owner for x in ordered(node.inputs[:1], inputs=upstream)} & self.states.keys()
        owner = next(iter(senders), node.owner)
        shape = (self.states[owner][0].read if senders else node.inputs[0]).shape
        fits = len(senders) <= 1 and sample_size(shape) == sample_size(node.inputs[0].shape)
        if fits and (found := filtered(node, inside, readout, shape)):
            self.filters[owner] += found

    def system(self, owner: str) -> System:
        own, filters = self.states.get(owner, []), self.filters.get(owner, [])
        carries = [*own, *(each.carry for each in filters)]
        inside, active = self._region(owner, carries)
        new = {carry.read: carry.read for carry in carries}
        inputs: dict[tuple[Node, object], Node] = {}

        def operand(x: Node, reader: Node) -> Node:
            if x in new or not (self._is_given(x) or x in active):
                return new.get(x, x)
            if (key := (x, reader.shape)) not in inputs:
                varying, name = self._is_given(x), f"input {len(inputs)}"
                inputs[key] = leaf(INPUT, reader.shape, varying=varying, name=name).node
            return inputs[key]

        for node in inside:
            like = node.inputs[0] if node.op.form is Form.VIEW else node
            operands = tuple(operand(x, like) for x in node.operands)
            rest = node.inputs[len(operands) :]
            new[node] = replace(node, inputs=operands + rest, varying=True)
        local = {
            c.name: Carry(c.name, c.read, operand(c.write, c.read), number(0, c.read.shape).node)
            for c in carries
        }
        given, products, parameters = {}, [], {}
        for (x, _), node in inputs.items():
            name = node.options["name"]
            if not node.varying:
                parameters[name] = x
                continue
            given[name] = Symbol(x).broadcast_to(node.shape).node
            if x in active and self._has_traceable_weights(x, node, owner, active):
                products += [name] * (x.inputs[1] in active)
        starts = [carry for carry in own if carry.initial in self._trained]
        for carry in (each for each in starts if self._is_given(each.initial)):
            self._refuse(owner, f"the random start of {carry.name!r}", [carry.initial])
        values = {node.options["name"]: node for node in inputs.values()}
        graph = Graph(values, local, tuple(local), (), {}, ())
        return System(graph, own, filters, given, products, parameters, starts)

    def _has_traceable_weights(self, x: Node, read: Node, owner: str, active: set[Node]) -> bool:
        """Raises an error unless x is a product, and no gradient needs to pass through it."""
        is_product = x.op.has(Trait.WEIGHTED) and x.shape == read.shape and len(x.shape) <= 5
        is_filtered = any(each.product is x for some in self.filters.values() for each in some)
        if not is_product or self._is_given(x.inputs[1]):
            if is_product and x.inputs[1] not in active and x.inputs[0] not in active:
                return False
            passed = ordered([x], inputs=lambda node: [*filter(active.__contains__, node.inputs)])
            plain = (Form.ELEMENTWISE, Form.VIEW, Form.LEAF)
            obstacle = next((n for n in reversed(passed) if n.op.form not in plain), x)
            self._refuse(owner, _described(obstacle), [x], active)
        if x.inputs[0] in active and not is_filtered:
            self._refuse(owner, _described(x), x.inputs[:1], active)
        return True

    def _refuse(
        self, owner: str, obstacle: str, roots: Iterable[Node], active: set[Node] | None = None
    ) -> None:
        def upstream(node: Node) -> list[Node]:
            return [x for x in node.inputs if x in (active or self._trained)]

        behind = trained_names(ordered(roots, inputs=upstream))
        mend = (
            f"freeze {' and '.join(behind)} with requires_grad_(False), put neurons with state "
            "between them and it, or take it out"
            if behind
            else "a trace needs neurons that do not affect each other within a step"
        )
        raise GraphError(
            f"no eligibility trace of {owner!r} can be carried through {obstacle}; {mend}"
        )


def trained_names(nodes: Iterable[Node]) -> list[str]:
    """Those of the trainable tensors and modules among some nodes."""
    found = (x for x in nodes if x.op in (TENSOR, MODULE) and is_trained(x))
    return sorted({x.options.get("name") or x.owner for x in found})


def _described(node: Node) -> str:
    if node.op is MODULE:
        return f"{node.options['label']} of {node.owner!r}"
    if node.op is ITEM and node.inputs[0].op is CALL:
        return f"Python ({node.inputs[0].options['reason']})"
    return f"the operation {node.op.name!r} of {node.owner!r}"
