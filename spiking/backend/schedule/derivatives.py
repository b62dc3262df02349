"""Reverse-mode differentiation of a part. The backward pass is a part too, running back in time."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

from spiking.backend.describe.symbol import Symbol, apply, leaf, number
from spiking.backend.errors import FusionError
from spiking.backend.graph.nodes import Carry, Form, Node, ordered, sums_pairs
from spiking.backend.graph.operations import (
    LATE,
    MODULE,
    NOISE,
    NORMALIZE,
    PLACEHOLDER,
    STATE,
    STATISTIC,
    TENSOR,
)
from spiking.backend.schedule.layout import Layout
from spiking.backend.schedule.part import Part
from spiking.backend.shapes import Shape, per_sample, sample_size

#: Ends the name of a carry in a replay, to tell it from its gradient.
REPLAYED = "[replayed]"


@dataclass(frozen=True)
class Gradient:
    """How to differentiate a part.

    Attributes:
        forward: The part, which now also outputs the values that the backward pass needs.
        backward: Its carries begin with the gradients of the last values of the forward carries of
            the same names, and end with those of the first. What only it reads is spare.
        seeds: For each differentiable output, the backward pass's input that takes its gradient.
        sequences: For each differentiated sequence, the backward output that is its gradient.
        sums: Statics, each with a backward carry that adds up a term of its gradient.
        outers: Weights, each with an outer product to be summed over all steps afterwards.
    """

    forward: Part
    backward: Part
    seeds: dict[Node, Node]
    sequences: dict[Node, Node]
    sums: list[tuple[Node, str]]
    outers: list[tuple[Node, Node]]


def is_trained(node: Node) -> bool:
    """Whether it is, or calls a module with, a tensor that wants a gradient."""
    if node.op is MODULE:
        return any(each.requires_grad for each in node.options["module"].parameters())
    return node.op is STATISTIC or (node.op is TENSOR and node.options["fetch"]().requires_grad)


def influenced(
    nodes: Iterable[Node], carries: Iterable[Carry], sources: Iterable[Node]
) -> set[Node]:
    """The sources, and the nodes whose gradients can reach them."""
    readers = defaultdict(list)
    for node in nodes:
        if node.op.derivative or node.op.form in (Form.LIBRARY, Form.PYTHON):
            for x in node.inputs:
                readers[x].append(node)
    for carry in carries:
        readers[carry.write].append(carry.read)
    found = set(sources)
    pending = list(found)
    while pending:
        fresh = {node for node in readers[pending.pop()] if node not in found}
        found |= fresh
        pending += fresh
    return found


def differentiate(part: Part, wanted: Collection[Node]) -> Gradient:
    """Derive the backward pass for some of a part's sequences, statics and starting values.

    Raises:
        FusionError: If it would take a weight matrix for every step.
    """
    active = influenced(part.nodes, part.carries, wanted)
    terms: dict[Node, list[Symbol]] = defaultdict(list)

    seeds = {n: leaf(PLACEHOLDER, n.shape, varying=True).node for n in part.outputs if n in active}
    for node, seed in seeds.items():
        terms[node].append(Symbol(seed))
    later = {c: _state(c.name, c.read.shape) for c in part.carries if c.read in active}
    for carry, gradient in later.items():
        terms[carry.write].append(gradient)

    for node in reversed(part.nodes):
        if node in active and node.op.derivative and terms[node]:
            operands = map(Symbol, node.inputs)
            gradients = node.op.derivative(
                _total(terms[node], node.shape), Symbol(node), *operands, **node.options
            )
            for x, term in zip(node.inputs, gradients, strict=True):
                if term is not None and x in active:
                    terms[x].append(term)

    carries = [
        _carry(c.name, gradient, _total(terms[c.read], c.read.shape), c.delay)
        for c, gradient in later.items()
    ]
    sequences = {n: _total(terms[n], n.shape).node for n in part.sequences if n in active}
    sums: list[tuple[Node, str]] = []
    outers = []
    for node in (static for static in part.statics if static in active):
        outers += [(node, t.node) for t in terms[node] if sums_pairs(t.node)]
        for term in _by_shape(t for t in terms[node] if not sums_pairs(t.node)):
            sums.append((node, name := f"sum {len(sums)}"))
            total = _state(name, term.shape)
            carries.append(_carry(name, total, total + term))

    forward = {*part.nodes, *part.sequences}
    factors = [x for _, outer in outers for x in outer.inputs if x.varying]
    outputs = [*sequences.values(), *(x for x in factors if x not in forward)]
    needed = Part.of(carries, outputs, given=forward | {*seeds.values()}).sequences
    kept = [x for x in factors if x in forward]
    saved = _cheapest_to_save([x for x in needed if x in forward], kept, part)
    read = {x for x in saved if _origins([x], {*saved} - {x}, part)}
    backward = Part.of(carries, outputs, given={*read, *seeds.values()}, backwards=True)

    matrices = Layout(part.nodes, part.carries).matrices
    layout = Layout(backward.nodes, backward.carries)
    touched = {*backward.sequences, *backward.nodes, *seeds, *(carry.read for carry in later)}
    weights = (x.inputs[1] for x in backward.nodes if x.op.form is Form.CONVOLUTION)
    changing = any(x.varying and not per_sample(x.shape) for x in weights)
    if matrices & touched or changing or any(map(layout.obstacle, backward.nodes)):
        raise FusionError("a gradient has to pass through weights that change during the run")
    in_full = {*factors, *(each for x, each in sequences.items() if x not in part.narrow)}
    extra = [x for x in saved if x not in part.sequences and x not in part.outputs]
    backward = replace(
        backward,
        transient=part.transient & {carry.name for carry in later},
        totals=frozenset(name for node, name in sums if not per_sample(node.shape)),
        narrow=frozenset(sequences.values()) - in_full,
    )
    if not kept and (replay := _replay([x for x in saved if x not in part.sequences], part)):
        extra, backward = [], replace(backward, replay=replay)
    saving = replace(
        part, outputs=(*part.outputs, *extra), spare=part.spare - {*saved}, learned=frozenset()
    )
    backward = replace(backward, spare=frozenset(extra) - {*kept})
    return Gradient(saving, backward, seeds, sequences, sums, outers)


def _replay(values: list[Node], part: Part) -> Part | None:
    """The part that works out some values again, if that needs nothing more to be saved.

    Batch norm keeps its input for its own gradient. From that, the neurons behind it can simply
    run a second time.
    """
    given, reached, roots = {*part.sequences}, set[Node](), values
    while found := ordered(roots, stop=given | reached):
        reached.update(found)
        roots = [carry.write for carry in part.carries if carry.read in reached]
    carries = [replace(c, name=c.name + REPLAYED) for c in part.carries if c.read in reached]
    replay = Part.of(carries, values, given=given)
    local = (Form.LEAF, Form.ELEMENTWISE, Form.VIEW, Form.WINDOW)
    if not (
        any(x.op is NORMALIZE for x in replay.sequences)
        and all(x.op in (NORMALIZE, NOISE, LATE) for x in replay.sequences)
        and all(x.op.form in local and per_sample(x.shape) for x in replay.nodes)
    ):
        return None
    return replace(replay, transient=frozenset(name + REPLAYED for name in part.transient))


def _state(name: str, shape: Shape) -> Symbol:
    return leaf(STATE, shape, varying=True, name=name)


def _carry(name: str, read: Symbol, write: Symbol, delay: int = 1) -> Carry:
    return Carry(name, read.node, write.node, number(0, read.shape).node, delay)


def _by_shape(terms: Iterable[Symbol]) -> Iterator[Symbol]:
    """Add up the terms that have the same shape."""
    groups = defaultdict(list)
    for term in terms:
        groups[term.shape].append(term)
    return (reduce(add, group) for group in groups.values())


def _total(terms: list[Symbol], shape: Shape) -> Symbol:
    """The sum of gradient terms, each summed or broadcast to the shape of the value."""
    if not terms:
        return number(0, shape)
    return reduce(add, (_fit(term, shape) for term in _by_shape(terms)))


def _fit(term: Symbol, shape: Shape) -> Symbol:
    if per_sample(term.shape) and not per_sample(shape):
        term = apply("batch_sum", term)
    padded = (1,) * term.ndim + shape
    axes = [axis for axis in range(-term.ndim, 0) if padded[axis] == 1 != term.shape[axis]]
    if axes:
        term = term.sum(axes, keepdim=True)
    return term.reshape(shape) if term.ndim > len(shape) else term.broadcast_to(shape)


def _origins(roots: list[Node], known: Collection[Node], part: Part) -> list[Node]:
    """What more it takes to compute the roots from known values, by elementwise work alone."""
    inside = set(part.nodes)

    def cheap(node: Node) -> bool:
        return node in inside and node.op.form in (Form.ELEMENTWISE, Form.VIEW)

    reached = ordered(roots, stop=known, inputs=lambda n: n.inputs if cheap(n) else ())
    return [node for node in reached if node.varying and not cheap(node)]


def _cheapest_to_save(needed: list[Node], kept: list[Node], part: Part) -> list[Node]:
    """Choose forward values to store, from which the backward pass can recompute those it needs.

    The candidates are the needed values, less those that follow from the others, and the values
    that the step starts from. For a leaky neuron, that is one array against two.
    """
    direct = dict.fromkeys([*kept, *needed])
    for node in needed:
        if node not in kept and not _origins([node], direct.keys() - {node}, part):
            del direct[node]
    starts = [*dict.fromkeys(kept), *_origins(needed, kept, part)]
    return min(list(direct), starts, key=lambda nodes: sum(sample_size(n.shape) for n in nodes))
