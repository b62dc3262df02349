"""Writes the passes that repeat a flat value along some axes, or reduce it along some."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.source import Source, call
from spiking.backend.graph.nodes import Node
from spiking.backend.schedule.axes import Axis, axes_between


@contextmanager
def _rows(at: Places, large: Node, small: Node) -> Iterator[tuple[str, str, Axis]]:
    """Loops over all axes but the innermost. Gives sample b's arrays from there, and that axis."""
    *outer, inner = axes_between(large.shape, small.shape, at.plan.layout.frames)
    source, starts = at.source, ["0", "0"]
    with ExitStack() as loops:
        for k, axis in enumerate(outer):
            loops.enter_context(source.block(f"for k{k} in range({source.size(axis.size)})"))
            for side, stride in enumerate(axis[1:]):
                starts[side] += f" + k{k} * {source.size(stride)}" if stride else ""
        yield (
            f"{at.value(large, 'b')}[{starts[0]}:]",
            f"{at.value(small, 'b')}[{starts[1]}:]",
            inner,
        )


@contextmanager
def _along(source: Source, axis: Axis) -> Iterator[None]:
    size = source.size(axis.size)
    with source.block(f"for i in range(0, {size}, width)"):
        source.line("n = width" if axis.size % source.vector_lanes == 0 else f"n = {size} - i")
        yield


def _in_small(source: Source, action: str, array: str, axis: Axis, *value: str) -> str:
    """A load or a store of a vector there, whose elements need not be neighbours."""
    if axis.small == 1:
        return call(action, array, "i", *value, "n")
    stride = source.size(axis.small)
    return call(f"{action}_column", array, f"i * {stride}", stride, *value, "n")


def common_row(at: Places, pairs: Iterable[tuple[Node, Node]]) -> int:
    """The length of a *row*, if each large value consists of such rows, and each small one has an
    element for each. Otherwise 0. Competition among channels is of this kind, as they are last.
    """
    found = {(*axes_between(a.shape, b.shape, at.plan.layout.frames),) for a, b in pairs}
    match [*found]:
        case [(Axis(small=1), Axis(size=size, small=0))] if 2 * size >= at.source.vector_lanes:
            return size
    return 0


def write_repeat(at: Places, large: Node, small: Node) -> None:
    source = at.source
    with _rows(at, large, small) as (out, x, axis), _along(source, axis):
        value = _in_small(source, "load", x, axis) if axis.small else f"splat({x}, 0)"
        source.line(f"store({out}, i, {value}, n)")


def write_reduce(at: Places, node: Node, terms: Node, identity: str) -> None:
    source, join = at.source, node.op.kernel.format
    source.line(call("fill", at.value(node, "b"), at.size(node), identity))
    with _rows(at, terms, node) as (x, out, axis):
        if axis.small:
            with _along(source, axis):
                joined = join(_in_small(source, "load", out, axis), f"load({x}, i, n)")
                source.line(_in_small(source, "store", out, axis, joined))
            return
        source.line(f"{(total := source.register())} = {identity}")
        with _along(source, axis):
            source.line(f"{total} = {join(total, f'first_lanes(load({x}, i, n), n, {identity})')}")
        join_lanes(source, node, total)
        source.line(f"{out}[0] = {join(f'{out}[0]', f'first_lane({total})')}")


def join_lanes(source: Source, reduction: Node, total: str) -> None:
    """Afterwards every lane of a variable has the reduction of them all."""
    for shift in (source.vector_lanes >> k for k in range(1, source.vector_lanes.bit_length())):
        source.line(f"{total} = {reduction.op.kernel.format(total, f'rotate({total}, {shift})')}")
