"""Tables that tell a kernel where to find the elements of frames, whose channels are last.

They say which position each *tap* of a window reads, so one routine serves every number of axes,
stride, padding and dilation.
"""

import math
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiking.backend.graph.nodes import Node, Trait
from spiking.backend.graph.windows import PerAxis, per_axis
from spiking.backend.schedule.layout import Layout, core
from spiking.backend.shapes import Shape, sample_shape, sample_size

Sizes = tuple[int, ...]


class Window(NamedTuple):
    """How a window moves over `space`, to give `positions`."""

    space: Sizes
    positions: Sizes
    size: Sizes
    stride: Sizes
    before: Sizes
    dilation: Sizes

    @classmethod
    def of(
        cls,
        x: Sequence[int],
        y: Sequence[int],
        size: PerAxis,
        stride: PerAxis = 1,
        padding: Any = 0,
        dilation: PerAxis = 1,
    ) -> "Window":
        """From frames of shape x to frames of shape y."""
        sizes, strides, gaps = (per_axis("", each, len(x) - 1) for each in (size, stride, dilation))
        if padding == "same":
            padding = [gap * (k - 1) // 2 for gap, k in zip(gaps, sizes, strict=True)]
        before = per_axis("", 0 if padding == "valid" else padding, len(sizes), 0)
        return cls(tuple(x[1:]), tuple(y[1:]), sizes, strides, before, gaps)

    @classmethod
    def of_pooling(cls, node: Node) -> "Window":
        """That of a pooling, or of its gradient."""
        ends = [sample_shape(each.shape) for each in (node.inputs[0], node)]
        x, y = reversed(ends) if node.op.has(Trait.TRANSPOSES) else ends
        size, option = node.options["kernel_size"], node.options.get
        return cls.of(
            x, y, size, option("stride") or size, option("padding", 0), option("dilation", 1)
        )

    @classmethod
    def of_convolution(cls, node: Node) -> "Window":
        """That of a convolution, or of either of its gradients."""
        first, second, result = (sample_shape(x.shape) for x in (*node.inputs, node))
        x, y, weight = (
            (result, first, second) if node.op.has(Trait.TRANSPOSES) else (first, result, second)
        )
        if node.op.has(Trait.OVER_BATCH):
            x, y, weight = second, first, result
        given = {k: v for k, v in node.options.items() if k in ("stride", "padding", "dilation")}
        return cls.of(x, y, weight[2:], **given)

    def without_last_axis(self) -> "Window":
        """How it moves over whole rows. With one axis, there is one row."""
        one_row = Window((1,), (1,), (1,), (1,), (0,), (1,))
        return Window(*(each[:-1] for each in self)) if len(self.size) > 1 else one_row

    def reads(self) -> np.ndarray:
        """The rank that each tap reads at each position, or -1 in the padding."""
        at, tap = (
            np.indices(each).reshape(len(each), -1).T for each in (self.positions, self.size)
        )
        where = (at * self.stride - self.before)[:, None] + tap * self.dilation
        ranks = np.ravel_multi_index(tuple(np.moveaxis(where, -1, 0)), self.space, mode="clip")
        return np.where(((where >= 0) & (where < self.space)).all(-1), ranks, -1)

    def feeds(self) -> np.ndarray:
        """The position that each tap of each rank goes to, or -1 for none."""
        reads = self.reads()
        fed = np.full((math.prod(self.space), reads.shape[1]), -1)
        position, tap = np.nonzero(reads >= 0)
        fed[reads[position, tap], tap] = position
        return fed

    def tiles(self) -> bool:
        """Whether every position is read just once."""
        reads = self.reads()
        return bool((np.bincount(reads[reads >= 0], minlength=math.prod(self.space)) == 1).all())


def as_table(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.int32, order="C"))


def stored_ranks(shape: Shape, frames: Container[Sizes]) -> np.ndarray:
    """The rank of each element of a sample, in the order in which a kernel keeps them."""
    return _channels_last(core(shape)) if core(shape) in frames else np.arange(sample_size(shape))


def _channels_last(shape: Sizes) -> np.ndarray:
    return np.moveaxis(np.arange(math.prod(shape)).reshape(shape), 0, -1).ravel()


def has_channels_last(node: Node, frames: Container[Sizes]) -> bool:
    kept = stored_ranks(node.shape, frames)
    return np.array_equal(kept, _channels_last(sample_shape(node.shape)))


def table_for(node: Node, purpose: str, layout: Layout) -> Tensor:
    """That which `write.calls` has asked for, by that name."""
    kept, shape = stored_ranks(node.shape, layout.frames), sample_shape(node.shape)
    match purpose:
        case "view":
            table = np.argsort(stored_ranks(node.inputs[0].shape, layout.frames))[kept]
        case "to channels last":
            table = np.argsort(kept)[_channels_last(shape)]
        case "from channels last":
            table = np.argsort(_channels_last(shape))[kept]
        case "reads" | "feeds":
            table = getattr(Window.of_convolution(node), purpose)()
        case "places":
            table = np.stack([kept, *np.unravel_index(kept, shape)], 1)
        case "pooling":
            table = Window.of_pooling(node).reads() * shape[0]
        case _:
            table = _pooling_by_element(node, layout.frames)
    return as_table(table)


def _pooling_by_element(node: Node, frames: Container[Sizes]) -> np.ndarray:
    """Where each tap reads for each element of the result, whatever the order of either side."""
    window, ends = Window.of_pooling(node), [node.inputs[0].shape, node.shape]
    x, y = reversed(ends) if node.op.has(Trait.TRANSPOSES) else ends
    channel, position = np.divmod(stored_ranks(y, frames), math.prod(window.positions))
    reads = window.reads()[position]
    places = np.argsort(stored_ranks(x, frames))[channel[:, None] * math.prod(window.space) + reads]
    return np.where(reads >= 0, places, -1)
