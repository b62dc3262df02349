"""The CPU's registry of routines: how to write the call for each operation that has one.

These operations work on whole values in memory. All others are expressions within a sweep.
"""

import math
from collections.abc import Callable

from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.source import Buffer, Edges, Role, call
from spiking.backend.cpu.write.tables import Window
from spiking.backend.graph.nodes import Node, Operation, Trait
from spiking.backend.graph.operations import OPERATIONS
from spiking.backend.schedule.layout import flat, narrows
from spiking.backend.shapes import BATCH, sample_shape, sample_size

Writer = Callable[[Places, Node], None]
ROUTINES: dict[Operation, Writer] = {}


def _writes(*operations: str) -> Callable[[Writer], Writer]:
    def register(writer: Writer) -> Writer:
        ROUTINES.update({OPERATIONS[name]: writer for name in operations})
        return writer

    return register


def _for_each_sample(at: Places, function: str, *arguments: object) -> None:
    with at.source.block("for b in range(b0, b1)"):
        at.source.line(call(function, *arguments))


@_writes("mat_mult", "mat_mult_weight")
def _product(at: Places, node: Node) -> None:
    x, weight = node.inputs
    operands = at.value(node, "b0"), at.size(node), at.value(x, "b0")
    sizes, transposes = (at.size(x), at.size(node)), node.op.has(Trait.TRANSPOSES)
    mirrored = at.plan.stored_as(weight) in at.mirrored
    if transposes and not mirrored and (weight.varying or narrows(node)):
        at.source.line(call("dot_products", *operands, at.value(weight), "b1 - b0", *sizes))
        return
    # Threads share these lists, so each task takes the stretch that belongs to its first sample.
    events = [f"{each}[b0 * {at.size(x)}:]" for each in at.event_list(node, "events", x.shape)]
    if mirrored:
        mirror = at.mirror(at.plan.stored_as(weight))
        at.source.line(call("mirrored_product", *mirror, *operands, "b1 - b0", *events))
        return
    table = at.buffer(weight)._replace(
        transposed=transposes and min(sample_shape(weight.shape)) > 1
    )
    view, finite = at.source.view(table, flat(weight.shape)), at.finite(table, " * ".join(sizes))
    at.source.line(call("product", *operands, view, "b1 - b0", *sizes, *events, finite))


@_writes("spread")
def _spread(at: Places, node: Node) -> None:
    x, weight, sources, targets = node.inputs
    origin, room = at.plan.source(x), sample_size(x.shape) + 1
    if origin in at.plan.sliding:
        slide, step = at.source.size(origin.options["width"]), "done + t"
    else:
        slide, step = at.size(x), "0"
    _for_each_sample(
        at, "spread",
        at.value(node, "b"), at.size(node), at.value(x, "b"), at.size(x), slide, step,
        at.value(weight), *at.edges(sources, x, targets, node),
        f"{at.work(node, 'events', (BATCH, room), Role.INDEX)}[b * {at.source.size(room)}:]",
        at.finite(at.buffer(weight), at.size(weight)),
    )  # fmt: skip


@_writes("gather")
def _gather(at: Places, node: Node) -> None:
    x, index = node.inputs
    name = at.source.name(
        Buffer(Role.EDGES, None, (), edges=Edges(index, sample_size(x.shape), index, 0))
    )
    _for_each_sample(at, "gather", at.value(node, "b"), at.value(x, "b"), name, at.size(node))


@_writes("reshape")
def _reorder(at: Places, node: Node) -> None:
    """A view needs code only if one of its sides has the channels last."""
    ends = at.value(node, "b"), at.value(node.inputs[0], "b")
    _for_each_sample(at, "gather", *ends, at.table(node), at.size(node))


@_writes("shift")
def _shift(at: Places, node: Node) -> None:
    _on_history(at, node, "shift_history")


@_writes("filter")
def _filter(at: Places, node: Node) -> None:
    _on_history(at, node, "filter_history")


def _on_history(at: Places, node: Node, function: str) -> None:
    arrays = [at.value(each, "b") for each in (node, *node.inputs)]
    _for_each_sample(
        at, function, *arrays, *map(at.source.size, sample_shape(node.inputs[0].shape))
    )


@_writes("push")
def _push(at: Places, node: Node) -> None:
    """The window slides along its array, so only the newest values have to be stored."""
    new, width = node.inputs[1], at.size(node.inputs[1])
    end = f"{at.value(node, 'b')}[{at.size(node)} - {width}:]"
    _for_each_sample(at, "excerpt", end, width, at.value(new, "b"), width, 0)


@_writes("excerpt")
def _excerpt(at: Places, node: Node) -> None:
    [x], start = node.inputs, at.source.size(node.options["start"])
    ends = at.value(node, "b"), at.size(node), at.value(x, "b"), at.size(x)
    _for_each_sample(at, "excerpt", *ends, start)


@_writes("pool")
def _pool(at: Places, node: Node) -> None:
    ends = at.value(node, "b"), at.value(node.inputs[0], "b")
    _for_each_sample(at, "pool", *ends, *_pooling(at, node))


@_writes("unpool")
def _unpool(at: Places, node: Node) -> None:
    adds = not Window.of_pooling(node).tiles()
    out, gradient, x = (at.value(each, "b") for each in (node, node.inputs[0], node.inputs[-1]))
    with at.source.block("for b in range(b0, b1)"):
        if adds:
            at.source.line(call("fill", out, at.size(node), "zero"))
        at.source.line(call("unpool", out, gradient, x, *_pooling(at, node), adds))


def _pooling(at: Places, node: Node) -> list[object]:
    """The arguments that a pooling and its gradient share. Taps are written out, to unroll."""
    window, operation = Window.of_pooling(node), node.options.get("operation", "max")
    positions = at.source.size(math.prod(window.positions), "positions")
    channels = at.source.size(sample_shape(node.shape)[0], "channels")
    taps, sign = math.prod(window.size), {"max": 1, "min": -1}.get(operation, 0)
    divisor = taps if operation == "mean" else 1
    return [at.table(node), positions, channels, taps, sign, divisor]
