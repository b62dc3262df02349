"""The CPU's registry of routines: how to write the call for each operation that has one.

These operations work on whole values in memory. All others are expressions within a sweep.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.source import Buffer, Copies, Edges, Role, after, call, less
from spiking.backend.cpu.write.tables import has_channels_last
from spiking.backend.graph.geometry import Window
from spiking.backend.graph.nodes import Node, Operation, Trait
from spiking.backend.graph.operations import OPERATIONS
from spiking.backend.schedule.layout import flat, narrows
from spiking.backend.shapes import BATCH, sample_shape, sample_size

Writer = Callable[[Places, Node], None]
ROUTINES: dict[Operation, Writer] = {}
#: Those in which each member of a team makes its own stretch. Any other is left to one member.
DIVIDED = {OPERATIONS[name] for name in ("mat_mult", "mat_mult_weight", "spread", "push")}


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
    """The samples of a window are no neighbours in memory, so they go one by one."""
    if at.plan.source(node.inputs[0]).is_window:
        with at.source.block("for b in range(b0, b1)"):
            _product_of(at, node, "b", "1")
    else:
        _product_of(at, node, "b0", "b1 - b0")


def _product_of(at: Places, node: Node, b: str, samples: str) -> None:
    x, weight = node.inputs
    first, last = at.source.stretch(sample_size(node.shape))
    operands = after(at.value(node, b), first), at.size(node), at.value(x, b)
    sizes, transposes = (at.size(x), less(last, first)), node.op.has(Trait.TRANSPOSES)
    mirrored = at.plan.stored_as(weight) in at.mirrored
    if transposes and not mirrored and (weight.varying or narrows(node)):
        rows = after(at.value(weight), first if first == "0" else f"{first} * {at.size(x)}")
        at.source.line(call("dot_products", *operands, rows, samples, *sizes))
        return
    # Threads share these lists, so each task takes the stretch that belongs to its first sample.
    events = [f"{each}[b0 * {at.size(x)}:]" for each in at.event_list(node, "events", x.shape)]
    if mirrored:
        mirror = at.mirror(at.plan.stored_as(weight))
        at.source.line(call("mirrored_product", *mirror, *operands, samples, *events))
        return
    table = at.buffer(weight)._replace(
        transposed=transposes and min(sample_shape(weight.shape)) > 1
    )
    view = after(at.source.view(table, flat(weight.shape)), first)
    finite = at.finite(table, f"{at.size(x)} * {at.size(node)}")
    at.source.line(call("product", *operands, view, samples, *sizes, *events, finite))


def newest(at: Places, x: Node) -> int:
    """The elements of a value that are new in each step: of a window only the last, or else all."""
    origin = at.plan.source(x)
    return origin.options["width"] if origin in at.plan.sliding else sample_size(x.shape)


def write_news(at: Places, x: Node) -> None:
    """List the new events of a value, once for all the lists of synapses that start there."""
    news, start = _news(at, x), less(at.size(x), at.source.size(newest(at, x)))
    own = after(news[0], f"member * {news[2]}" if at.source.team else "0")
    _for_each_sample(
        at, "find_news", own, at.value(x, "b"), start, *at.source.stretch(newest(at, x))
    )


def _news(at: Places, x: Node) -> tuple[str, str, str]:
    """The lists of sample b, how many there are, and their pitch."""
    room = newest(at, x) + 1
    name = at.work(at.plan.stored_as(x), "news", (BATCH, room), Role.INDEX, copies=Copies.PUBLIC)
    lists = "members" if at.source.team else "1"
    return f"{name}[b * {at.source.size(room)}:]", lists, f"{name}.stride"


@_writes("spread")
def _spread(at: Places, node: Node) -> None:
    x, weight, sources, targets = node.inputs
    room, step = sample_size(x.shape) + 1, "done + t" if newest(at, x) < sample_size(x.shape) else 0
    _for_each_sample(
        at, "spread",
        at.value(node, "b"), *at.source.stretch(sample_size(node.shape)),
        at.value(x, "b"), at.size(x), at.source.size(newest(at, x)), step,
        at.value(weight), *at.edges(sources, x, targets, node, "ends"),
        f"{at.work(node, 'events', (BATCH, room), Role.INDEX)}[b * {at.source.size(room)}:]",
        *_news(at, x), at.finite(at.buffer(weight), at.size(weight)),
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
    _for_each_sample(at, "gather", *ends, at.table(node, "view"), at.size(node))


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
    first, last = at.source.stretch(sample_size(new.shape))
    end = after(f"{at.value(node, 'b')}[{at.size(node)} - {width}:]", first)
    _for_each_sample(at, "excerpt", end, less(last, first), at.value(new, "b"), width, first)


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
    by_vectors, count = at.plan.layout.is_between_frames(node), sample_shape(node.shape)[0]
    positions = at.source.size(
        math.prod(window.positions) * (1 if by_vectors else count), "positions"
    )
    channels = at.source.size(count if by_vectors else 1, "channels")
    taps, sign = math.prod(window.size), {"max": 1, "min": -1}.get(operation, 0)
    divisor = taps if operation == "mean" else 1
    return [
        at.table(node, "pooling" if by_vectors else "pooling by element"),
        positions,
        channels,
        taps,
        sign,
        divisor,
    ]


@_writes("conv", "conv_back")
def _convolve(at: Places, node: Node) -> None:
    """The gradient of the input is a convolution too, with the two tables exchanged."""
    x, weights = node.inputs
    tables = [at.table(node, "feeds"), at.table(node, "reads")]
    tables = tables[::-1] if node.op.has(Trait.TRANSPOSES) else tables
    finite = at.finite(at.buffer(weights), at.size(weights))
    room = at.temporary((BATCH, sample_size(x.shape) + sample_shape(x.shape)[0]))
    kernel = _with_channels_last(at, weights, own_copy=True)
    with at.source.block("for b in range(b0, b1)"), _from_channels_last(at, node) as out:
        operands = out, _with_channels_last(at, x), kernel, *tables, at.value(room, "b")
        at.source.line(call("convolve", *operands, *_convolution(at, node, x, node), finite))


@_writes("conv_pre")
def _kernel_pairs(at: Places, node: Node) -> None:
    post, pre = node.inputs
    with _from_channels_last(at, node) as total:
        at.source.line(call("fill", total, at.size(node), "zero"))
        with at.source.block("for b in range(b0, b1)"):
            sides = _with_channels_last(at, post), _with_channels_last(at, pre)
            given = *sides, at.table(node, "feeds"), at.table(node, "reads")
            at.source.line(
                call("add_kernel_pairs", total, *given, *_convolution(at, node, pre, post))
            )


def _convolution(at: Places, node: Node, x: Node, y: Node) -> list[str]:
    """The positions and the channels of both sides, the taps, and the groups."""
    shapes = (sample_shape(each.shape) for each in (x, y))
    sizes = [n for shape in shapes for n in (math.prod(shape[1:]), shape[0])]
    sizes += math.prod(Window.of_convolution(node).size), node.options.get("groups", 1)
    return [*map(at.source.size, sizes)]


def _with_channels_last(at: Places, x: Node, *, own_copy: bool = False) -> str:
    """The array of sample b in that order; a copy, if it is kept in another.

    With `own_copy`, x is shared, and each task needs a copy that no other writes.
    """
    if has_channels_last(x, at.plan.layout.frames):
        return at.value(x, "b")
    shape = (BATCH, sample_size(x.shape))
    copy = at.value(at.temporary(shape), "b0" if own_copy else "b")
    at.source.line(
        call("gather", copy, at.value(x, "b"), at.table(x, "to channels last"), at.size(x))
    )
    return copy


@contextmanager
def _from_channels_last(at: Places, node: Node) -> Iterator[str]:
    """Gives an array in which to make sample b of a value, in that order."""
    if has_channels_last(node, at.plan.layout.frames):
        yield at.value(node, "b")
        return
    yield (made := at.value(at.temporary(node.shape), "b"))
    table = at.table(node, "from channels last")
    at.source.line(call("gather", at.value(node, "b"), made, table, at.size(node)))


@_writes("winners")
def _winners(at: Places, node: Node) -> None:
    arrays = [at.value(each, "b") for each in (node, *node.inputs)]
    lists = at.work(node, "lists", (BATCH, room := 2 * sample_size(node.shape)), Role.INDEX)
    limits = (at.source.size(node.options[name], name) for name in ("count", "radius"))
    _for_each_sample(
        at, "choose_winners", *arrays, at.table(node, "places"),
        f"{lists}[b0 * {at.source.size(room)}:]", at.size(node), *limits, len(node.shape) - 2,
    )  # fmt: skip
