"""Runs a loop over images as one over bands of their rows, which it takes for further samples.

With the channels last, that is the same memory. But a band is small enough for the L1 cache, and
so is a value for each channel when it has been repeated to fill one.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from spiking.backend.cpu.launch.binding import Binding
from spiking.backend.cpu.launch.copies import channels_last
from spiking.backend.cpu.launch.kernel import TimeLoop
from spiking.backend.graph.geometry import Window
from spiking.backend.graph.nodes import Form, Node
from spiking.backend.graph.operations import NUMBER
from spiking.backend.run.reference import Carried, Span, Values
from spiking.backend.schedule.layout import FEWEST_CHANNELS
from spiking.backend.schedule.part import Part
from spiking.backend.shapes import Shape, concrete, per_sample, sample_shape, sample_size


def time_loop(part: Part, dtype: torch.dtype) -> "TimeLoop | Banded":
    """The machine code of a part, for one dtype."""
    count = _band_count(part)
    return Banded(part, dtype, count) if count > 1 else TimeLoop(part, dtype)


def _values(part: Part) -> Iterator[Node]:
    return (x for each in part.phases for x in (*each.statics, *each.sequences, *each.nodes))


def _band_count(part: Part) -> int:
    """The most bands that do not affect each other; or 1 if there is nothing to gain."""
    images = [x for x in _values(part) if x.varying or per_sample(x.shape)]
    shapes = {sample_shape(x.shape) for x in images}
    if len({(len(x), x[:1]) for x in shapes}) > 1 or not all(per_sample(x.shape) for x in images):
        return 1
    smallest = min(shapes, default=())  # A loop that passes no gradient back has no values.
    if len(smallest) < 2 or smallest[0] < FEWEST_CHANNELS:
        return 1
    shared = [x for x in _values(part) if x not in images and sample_size(x.shape) > 1]
    nodes = [node for each in part.phases for node in each.nodes]
    gains = shared or len(shapes) > 1
    rows = [(1, *sample_shape(x.shape))[1 - len(smallest) :][0] for x in shared]
    if not gains or max(rows, default=1) > 1 or not all(map(_stays_in_band, nodes)):
        return 1
    return smallest[1] if all(x[1] % smallest[1] == 0 for x in shapes) else 1


def _stays_in_band(node: Node) -> bool:
    if node.op.form is Form.WINDOW:
        if len(sample_shape(node.shape)) < 3:
            return False
        window = Window.of_pooling(node)
        tiled = window.size[0] == window.stride[0] == window.space[0] / window.positions[0]
        return tiled and (window.before[0], window.dilation[0]) == (0, 1)
    if node.op.form is Form.VIEW:
        return node.shape == node.inputs[0].shape
    return node.op.form in (Form.LEAF, Form.ELEMENTWISE)


class Banded:
    """A `TimeLoop` for a part whose samples are each cut into `count` bands."""

    def __init__(self, part: Part, dtype: torch.dtype, count: int) -> None:
        self.part, self._count = part, count
        self._bands: dict[Node, Node] = {}
        self._loop = TimeLoop(self._rebuilt(part), dtype)
        inputs = {x for each in part.phases for x in (*each.sequences, *each.statics)}
        self._inputs = [x for x in inputs if x.op is not NUMBER]
        self._carries = {c.name: c for each in part.phases for c in each.lasting}

    def _rebuilt(self, part: Part) -> Part:
        replay, new = part.replay and self._rebuilt(part.replay), self._bands
        starts = (carry.initial for carry in part.carries)
        for x in (*part.statics, *part.sequences, *starts, *part.nodes):
            if x not in new:
                inputs = tuple(new[each] for each in x.inputs) if x in part.nodes else ()
                new[x] = replace(x, inputs=inputs, shape=self._band(x.shape))
        return replace(
            part,
            nodes=tuple(new[x] for x in part.nodes),
            sequences=tuple(new[x] for x in part.sequences),
            statics=tuple(new[x] for x in part.statics),
            outputs=tuple(new[x] for x in part.outputs),
            spare=frozenset(new[x] for x in part.spare if x in new),
            carries=tuple(
                replace(c, read=new[c.read], write=new[c.write], initial=new[c.initial])
                for c in part.carries
            ),
            replay=replay,
        )

    def _band(self, shape: Shape) -> Shape:
        if not per_sample(shape):
            return shape
        channels, rows, *others = sample_shape(shape)
        return (shape[0], channels, rows // self._count, *others)

    def bind(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> "_BandedBinding":
        """See `run.target.TimeLoop`."""
        given = {}
        for node in (each for each in self._inputs if each in values):
            x = values[node]
            if per_sample(node.shape):
                shape = (span.steps,) * node.varying + concrete(node.shape, span.batch)
                x = self._cut(x.expand(shape), node.shape)
            given[self._bands[node]] = x
        starts = self.carries_in_bands(carried)
        inner = self._loop.bind(given, starts, span._replace(batch=span.batch * self._count))
        return _BandedBinding(self, inner)

    def carries_in_bands(self, carried: Mapping[str, Tensor]) -> Carried:
        own = ((name, carry) for name, carry in self._carries.items() if name in carried)
        return {name: self._cut(carried[name], carry.read.shape) for name, carry in own}

    def whole_values(self, nodes: Iterable[Node], bands: Values) -> Values:
        """Views of the bands of some values, joined again."""
        found = (x for x in nodes if self._bands[x] in bands)
        return {x: self._joined(bands[self._bands[x]], x.shape) for x in found}

    def whole_carries(self, bands: Carried) -> Carried:
        names = bands.keys() - self.part.totals
        return bands | {x: self._joined(bands[x], self._carries[x].read.shape) for x in names}

    def _cut(self, x: Tensor, shape: Shape) -> Tensor:
        batch = x.ndim - len(shape)
        x = channels_last(x.detach(), batch + 1) if any(x.stride()) else x.movedim(batch + 1, -1)
        bands = x.unflatten(batch + 1, (self._count, -1)).flatten(batch, batch + 1)
        return bands.movedim(-1, batch + 1)

    def _joined(self, x: Tensor, shape: Shape) -> Tensor:
        batch = x.ndim - len(shape)
        bands = x.movedim(batch + 1, -1).unflatten(batch, (-1, self._count))
        return bands.flatten(batch + 1, batch + 2).movedim(-1, batch + 1)


class _BandedBinding:
    """See `run.target.Binding`."""

    def __init__(self, loop: Banded, inner: Binding) -> None:
        self._loop, self._inner = loop, inner
        self.outputs = loop.whole_values(loop.part.outputs, inner.outputs)

    def launch(self) -> None:
        self._inner.launch()

    def restart(self, carried: Mapping[str, Tensor]) -> None:
        self._inner.restart(self._loop.carries_in_bands(carried))

    def inputs(self) -> Values:
        return self._loop.whole_values(self._loop.part.sequences, self._inner.inputs())

    def finals(self) -> Carried:
        return self._loop.whole_carries(self._inner.finals())

    def release(self) -> None:
        self._inner.release()
