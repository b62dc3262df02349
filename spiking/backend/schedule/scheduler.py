"""The scheduler: finds the cycles through time, and gives each part its cheapest right form."""

import enum
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from spiking.backend.graph.nodes import Carry, Form, Graph, Node, Trait, is_binary, ordered
from spiking.backend.graph.operations import CALL, INPUT, LATE, MODULE, NOISE, NORMALIZE, STATE
from spiking.backend.schedule.cycles import components, connected
from spiking.backend.schedule.layout import Layout, narrows
from spiking.backend.schedule.part import Part
from spiking.backend.shapes import per_sample

_MOST_PRODUCTS = 4


class Mode(enum.Enum):
    """How a part runs."""

    BATCHED = enum.auto()  #: One call, in which the steps stand for further samples.
    OVER_TIME = enum.auto()  #: One convolution along the steps.
    KERNEL = enum.auto()  #: A generated loop over the steps.
    STEPPED = enum.auto()  #: PyTorch's operations, a step at a time.


class Scheduled(NamedTuple):
    """A part, how it runs, and for a stepped one why."""

    part: Part
    mode: Mode
    reason: str = ""


class _Component(NamedTuple):
    """A strongly connected component: nodes on common cycles, which must advance together.

    Attributes:
        mode: None for a node on no cycle, which can either be batched or join a kernel.
        reason: Why it has to be stepped.
        joins: Whether it may be in one part with its neighbours.
    """

    nodes: list[Node]
    mode: Mode | None
    reason: str = ""
    joins: bool = True


def schedule(
    graph: Graph,
    wanted: Collection[Node],
    *,
    fuse: bool,
    joins_all: bool,
    replayed: bool = False,
) -> list[Scheduled]:
    """Cut the work that a run needs into parts, in the order in which they run.

    Without `fuse` it is all stepped together, except that a module on no cycle still sees all steps
    at once, since that is part of its meaning (think of batch norm). Without
    `joins_all`, products and reductions keep to themselves, as they decide how a GPU can divide a
    kernel. With it, and if the parts will be `replayed`, even a product on no cycle is a kernel: it
    then gets its weights transposed once and for all.
    """
    nodes, carries = _needed(graph, wanted)
    layout = Layout(nodes, carries)
    sources = _sources(nodes, carries, layout)
    joiners = _worth_joining(nodes) if joins_all else set()
    found = [_classify(each, layout, fuse, joins_all, joiners) for each in components(sources)]
    if replayed and fuse and joins_all:
        found = [_as_kernel(each, layout) for each in found]
    groups = _merge(found, sources, fuse)

    home = {node: k for k, group in enumerate(groups) for each in group for node in each.nodes}
    crossing = {x for node in nodes for x in sources[node] if home[x] != home[node]} | {*wanted}
    members: list[list[Node]] = [[] for _ in groups]
    for node in nodes:
        members[home[node]].append(node)

    scheduled = []
    carry_of = {carry.read: carry for carry in carries}
    for group, inside in zip(groups, members, strict=True):
        own = [carry_of[node] for node in inside if node.op is STATE]
        operands = {x for node in inside for x in node.inputs} | {carry.write for carry in own}
        part = Part.of(
            own,
            [node for node in inside if node in crossing],
            given=operands - {*inside},
            effects=[node for node in inside if node.op is CALL or node in graph.effects],
        )
        mode = next((each.mode for each in group if each.mode), Mode.BATCHED)
        scheduled.append(Scheduled(part, mode, group[0].reason))
    return _with_narrow(_with_spare(scheduled, wanted), wanted)


def can_batch(node: Node) -> bool:
    """Whether the steps can stand in for further samples of the batch."""
    shared_inputs = [x for x in node.inputs if x.varying and not per_sample(x.shape)]
    if shared_inputs or not per_sample(node.shape):
        return False
    if node.op.form in (Form.ELEMENTWISE, Form.VIEW, Form.REDUCTION):
        return True
    shared = not any(per_sample(x.shape) for x in node.inputs[1:])
    batchable = shared and node.op.form in (
        Form.PRODUCT,
        Form.WINDOW,
        Form.CONVOLUTION,
        Form.LIBRARY,
    )
    return batchable or node.op is MODULE


def _with_spare(scheduled: list[Scheduled], wanted: Collection[Node]) -> list[Scheduled]:
    """A batched product's result is new memory that autograd does not keep. It may have one use."""
    uses = Counter([*wanted, *(x for each in scheduled for x in each.part.sequences)])
    spare = {
        node
        for part, mode, _ in scheduled
        for node in part.nodes
        if mode is Mode.BATCHED and len(part.nodes) == uses[node] == 1
        if node.op.has(Trait.FRESH)
    }
    return [
        each._replace(part=replace(each.part, spare=frozenset(spare & {*each.part.sequences})))
        for each in scheduled
    ]


def _with_narrow(scheduled: list[Scheduled], wanted: Collection[Node]) -> list[Scheduled]:
    """A product gives kernels what autocast has rounded already, and spikes lose nothing."""
    readers = defaultdict(list)
    for each in scheduled:
        for x in each.part.sequences:
            readers[x].append(each)

    def is_product(each: Scheduled) -> bool:
        return each.mode is Mode.BATCHED and all(x.op.has(Trait.FRESH) for x in each.part.nodes)

    def is_kernel(each: Scheduled) -> bool:
        return each.mode is Mode.KERNEL or each.part.nodes[0].op is NORMALIZE

    narrow = set[Node]()
    for each in scheduled:
        for x in (node for node in each.part.outputs if node not in wanted and readers[node]):
            passes_on = x.op is NORMALIZE and x.inputs[0] in narrow
            to_kernels = is_product(each) and all(map(is_kernel, readers[x]))
            to_products = is_kernel(each) and is_binary(x) and all(map(is_product, readers[x]))
            narrow.update([x] * (passes_on or to_kernels or to_products))
    return [
        x._replace(
            part=replace(x.part, narrow=frozenset(narrow & {*x.part.sequences, *x.part.outputs}))
        )
        for x in scheduled
    ]


def _needed(graph: Graph, wanted: Collection[Node]) -> tuple[list[Node], list[Carry]]:
    """The varying nodes that a run must compute, and the carries among them."""
    nodes: dict[Node, None] = {}
    carries: list[Carry] = []
    roots = [*graph.effects, *(graph.carries[name].read for name in graph.kept), *wanted]
    while found := ordered(roots, stop=nodes):
        nodes.update(dict.fromkeys(found))
        more = [graph.carries[node.options["name"]] for node in found if node.op is STATE]
        carries += more
        roots = [carry.write for carry in more]
    return [node for node in nodes if node.varying and node.op not in (INPUT, NOISE, LATE)], carries


def _sources(nodes: list[Node], carries: list[Carry], layout: Layout) -> dict[Node, list[Node]]:
    """What each node must not run before.

    Only per-sample, flat values pass between parts as sequences. Weight matrices, shared values and
    the tuples of calls are tied to their readers by an edge back, which makes them one cycle.
    """
    sources: dict[Node, list[Node]] = {node: [] for node in nodes}
    edges = [(x, node) for node in nodes for x in node.inputs]
    for source, reader in [*edges, *((carry.write, carry.read) for carry in carries)]:
        if source in sources:
            sources[reader].append(source)
            if not per_sample(source.shape) or source in layout.matrices:
                sources[source].append(reader)

    # A window stays with its product, so that neither it nor its gradient is stored for each step.
    for node in filter(_multiplies_window, nodes):
        sources[node.inputs[0]].append(node)

    # One owner's functions may share Python state, so they take turns within each step.
    calls = defaultdict(list)
    for node in nodes:
        if node.op is CALL:
            calls[node.owner].append(node)
    for a, b in (pair for each in calls.values() for pair in pairwise(each)):
        sources[a].append(b)
        sources[b].append(a)
    return sources


def _multiplies_window(node: Node) -> bool:
    is_product = node.op.form is Form.PRODUCT and node.op.has(Trait.TRANSPOSES)
    return is_product and node.inputs[0].op.has(Trait.SLIDES) and not node.inputs[1].varying


def _is_convolution_over_time(nodes: list[Node]) -> bool:
    """Whether a component is just a window, its push and a product."""
    return len(nodes) == 3 and any(map(_multiplies_window, nodes))


def _worth_joining(nodes: list[Node]) -> set[Node]:
    """The poolings and products that join their neighbours' kernel, though on no cycle.

    Their cost is in moving the wide side through memory. But many products would make one kernel
    of the whole network, and a value that samples share would keep all of it on one thread.
    """
    if not all(per_sample(node.shape) for node in nodes):
        return set()
    products = [node for node in nodes if narrows(node) and node.inputs[0].op is not INPUT]
    windows = {node for node in nodes if node.op.form is Form.WINDOW}
    return windows.union(products if len(products) <= _MOST_PRODUCTS else ())


def _classify(
    nodes: list[Node], layout: Layout, fuse: bool, joins_all: bool, joiners: Collection[Node]
) -> _Component:
    alone, form = len(nodes) == 1 and can_batch(nodes[0]), nodes[0].op.form
    if not fuse:
        return (
            _Component(nodes, Mode.BATCHED, joins=False)
            if alone and nodes[0].op is MODULE
            else _Component(nodes, Mode.STEPPED)
        )
    obstacles = [f"in {node.owner!r}, {why}" for node in nodes if (why := layout.obstacle(node))]
    simple = (Form.LEAF, Form.ELEMENTWISE, Form.VIEW, Form.HISTORY, Form.EDGES)
    joins = not obstacles and (joins_all or all(node.op.form in simple for node in nodes))
    if not obstacles and _is_convolution_over_time(nodes):
        return _Component(nodes, Mode.OVER_TIME, joins=False)
    if not alone:
        mode = Mode.STEPPED if obstacles else Mode.KERNEL
        return _Component(nodes, mode, "".join(obstacles[:1]), joins)
    joins &= not layout.prefers_batch(nodes[0])
    if joins and form is Form.WINDOW:
        return _Component(nodes, Mode.KERNEL, joins=nodes[0] in joiners)
    if joins and (
        nodes[0].op.has(Trait.ITERATES) or any(x.op is NORMALIZE for x in nodes[0].inputs)
    ):
        return _Component(nodes, Mode.KERNEL)
    joins &= form is not Form.PRODUCT or nodes[0] in joiners
    return _Component(nodes, None if joins else Mode.BATCHED, joins=joins)


def _as_kernel(component: _Component, layout: Layout) -> _Component:
    [node, *others] = component.nodes
    if component.mode is Mode.OVER_TIME:
        return component._replace(mode=Mode.KERNEL)
    if others or node.op.form is not Form.PRODUCT or layout.obstacle(node):
        return component
    return component._replace(mode=Mode.KERNEL)


def _merge(
    found: Sequence[_Component], sources: dict[Node, list[Node]], fuse: bool
) -> list[list[_Component]]:
    """Join neighbouring components, so that fewer sequences are written to memory and read back.

    A *border* is an edge between two that cannot be joined, and a component's *level* is the most
    borders on any path to it. Neighbours on one level have no border between them on any path.
    """
    index = {node: k for k, each in enumerate(found) for node in each.nodes}
    level = [0] * len(found)
    readers: list[set[int]] = [set() for _ in found]
    for k, each in enumerate(found):
        for j in {index[x] for node in each.nodes for x in sources[node]} - {k}:
            border = not (each.joins and found[j].joins)
            level[k] = max(level[k], level[j] + border)
            readers[j].add(k)

    # What only feeds a later level waits for it.
    for k in reversed(range(len(found))):
        if found[k].joins and readers[k]:
            level[k] = min(level[j] - (not found[j].joins) for j in readers[k])

    edges = [(j, k) for j in range(len(found)) for k in readers[j] if level[j] == level[k]]
    if not fuse:
        stepped = [k for k, each in enumerate(found) if each.joins]
        edges += [
            (j, k)
            for j, k in pairwise(sorted(stepped, key=level.__getitem__))
            if level[j] == level[k]
        ]
    groups = sorted(connected(range(len(found)), edges), key=lambda group: level[group[0]])
    return [[found[k] for k in sorted(group)] for group in groups]
