"""How a kernel sees each value, and hence which nodes a kernel can compute.

A kernel walks over samples, rows and lanes; the lanes are contiguous. Nearly every value is *flat*:
one row, whatever its shape. A weight matrix that changes within the loop, and every value of its
shape that is combined with it, is a *matrix*, with a row for each post neuron. A *frame* has the
shape of a pooling's or a convolution's input or result, or of a kernel of weights; a CPU kernel
stores it with the channels last, to fill the lanes.
"""

from collections.abc import Collection, Iterable
from itertools import dropwhile
from typing import NamedTuple

from spiking.backend.graph.nodes import Carry, Form, Node, Trait, is_cross, viewed
from spiking.backend.graph.operations import CALL, ITEM, MODULE
from spiking.backend.schedule.cycles import connected
from spiking.backend.shapes import Shape, per_sample, sample_shape, sample_size

_KEEP_LAYOUT = (Form.ELEMENTWISE, Form.VIEW, Form.REDUCTION)
#: With fewer than this, putting the channels last would leave most lanes empty.
FEWEST_CHANNELS = 8


class Space(NamedTuple):
    """The index space of a value."""

    per_sample: bool
    rows: int
    lanes: int

    @property
    def size(self) -> int:
        """The number of elements for one sample."""
        return self.rows * self.lanes


def flat(shape: Shape) -> Space:
    return Space(per_sample(shape), 1, sample_size(shape))


def matrix(shape: Shape) -> Space:
    """The space of a matrix, or of a row, column or number that is broadcast against one."""
    post, pre = (1, 1, *sample_shape(shape))[-2:]
    return Space(per_sample(shape), post, pre)


def core(shape: Shape) -> tuple[int, ...]:
    """Without `BATCH` and leading ones, so that shapes which broadcast to each other are equal."""
    return tuple(dropwhile(lambda size: size == 1, sample_shape(shape)))


class Layout:
    """The spaces of the varying nodes of a graph or part."""

    def __init__(self, nodes: Collection[Node], carries: Iterable[Carry]) -> None:
        planes = {n: None for n in nodes if len(s := sample_shape(n.shape)) == 2 and min(s) > 1}
        edges = [(carry.read, carry.write) for carry in carries]
        self._writes = dict(edges)
        edges += [(x, n) for n in planes if n.op.form in _KEEP_LAYOUT for x in n.inputs]
        alike = [
            (a, b)
            for a, b in edges
            if a in planes and b in planes and sample_shape(a.shape) == sample_shape(b.shape)
        ]
        seeds = {node for node in nodes if node.op.form is Form.OUTER or is_cross(node)}
        seeds |= {node.inputs[1] for node in nodes if _transposes_weights(node)}
        self.matrices = {n for group in connected(planes, alike) if seeds & {*group} for n in group}
        windows = (node for node in nodes if node.op.form in (Form.WINDOW, Form.CONVOLUTION))
        shapes = {sample_shape(x.shape) for node in windows for x in (node, *node.inputs)}
        others = (n for n in nodes if n.op.form in (Form.OUTER, Form.HISTORY, Form.EDGES))
        self.frames = {x for x in shapes if len(x) > 2 and x[0] >= FEWEST_CHANNELS}
        self.frames -= {core(x.shape) for node in others for x in node.inputs}

    def is_between_frames(self, node: Node) -> bool:
        return all(core(x.shape) in self.frames for x in (node, *node.inputs))

    def reduces_some_axes(self, node: Node) -> bool:
        """Whether it is a reduction of a flat value that leaves several elements of each sample."""
        within = node.op.form is Form.REDUCTION and not node.op.has(Trait.OVER_BATCH)
        return within and node.inputs[0] not in self.matrices and sample_size(node.shape) > 1

    def repeated_operands(self, node: Node) -> list[Node]:
        """Those that change, and that flat elementwise work broadcasts along only some axes."""
        if node.op.form is not Form.ELEMENTWISE or node in self.matrices:
            return []
        size = sample_size(node.shape)
        return [x for x in node.operands if x.varying and 1 < sample_size(x.shape) < size]

    def walks_axes(self, node: Node) -> bool:
        """Whether a sweep has to take its axes apart for one of those two."""
        return self.reduces_some_axes(node) or bool(self.repeated_operands(node))

    def prefers_batch(self, node: Node) -> bool:
        """Whether it is worth a kernel only on a cycle, as one call for all steps is faster."""
        pools_slowly = node.op.form is Form.WINDOW and not self.is_between_frames(node)
        return pools_slowly or node.op.form is Form.CONVOLUTION or self.walks_axes(node)

    def reorders(self, node: Node) -> bool:
        """Whether it is a view that has its elements in another order, if channels are last."""
        shapes = {core(x.shape) for x in (node, *node.inputs)}
        return node.op.form is Form.VIEW and len(shapes) > 1 and bool(shapes & self.frames)

    def space(self, node: Node) -> Space:
        return matrix(node.shape) if node in self.matrices else flat(node.shape)

    def obstacle(self, node: Node) -> str:
        """Why no kernel can compute the node; empty if one can."""
        form, name = node.op.form, node.op.name
        if node.op is CALL:
            return node.options["reason"]
        if node.op is ITEM:
            return node.inputs[0].options["reason"]
        if node.op is MODULE:
            return f"{node.options['label']} is on a cycle"
        if form is Form.LIBRARY:
            return f"{name!r} is on a cycle, and has no kernel form"
        if form is Form.LEAF:
            return ""
        if node.op.has(Trait.SLIDES) and self._writes.get(node.inputs[0]) is not node:
            return "spikes in flight are changed on their way"
        if form is Form.REDUCTION and self._reduces_columns(node):
            return f"{name!r} reduces the columns of a changing matrix, {node.inputs[0].shape}"
        if form is Form.PRODUCT and not (per_sample(node.shape) and len(node.shape) == 2):
            return f"{name!r} is applied to {node.inputs[0].shape} rather than (BATCH, n)"
        for position, x in enumerate(node.inputs):
            if x.varying and not self._can_read(node, position):
                return f"{name!r} needs a changing value of shape {x.shape} in another layout"
        return ""

    def _reduces_columns(self, node: Node) -> bool:
        within = not node.op.has(Trait.OVER_BATCH)
        return within and node.inputs[0] in self.matrices and node.shape[-1] != 1

    def _can_read(self, node: Node, position: int) -> bool:
        x = node.inputs[position]
        dense = node.op.form is Form.OUTER and not node.op.has(Trait.LISTED)
        if viewed(x).is_window and dense:
            return False
        if node.op.form is Form.REDUCTION:
            return node not in self.matrices or x in self.matrices
        if node.op.form is Form.ELEMENTWISE:
            return node in self.matrices or x not in self.matrices
        if node.op.form is Form.VIEW:
            return (x in self.matrices) == (node in self.matrices) and (
                x not in self.matrices or x.shape == node.shape
            )
        return x not in self.matrices or (_transposes_weights(node) and position == 1)


def narrows(node: Node) -> bool:
    """Whether it is a product from many neurons to few, with fixed weights that fit the cache.

    A kernel reads these weights as they are, without transposing them.
    """
    if not _transposes_weights(node) or node.inputs[1].varying:
        return False
    post, pre = sample_shape(node.inputs[1].shape)
    return post <= min(32, pre // 4) and post * pre <= 1 << 14


def _transposes_weights(node: Node) -> bool:
    """Whether it is a product with weights of [post, pre]."""
    return node.op.form is Form.PRODUCT and node.op.has(Trait.TRANSPOSES)
