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

from spiking.backend.graph.nodes import Form, Node, Trait
from spiking.backend.graph.windows import PerAxis, per_axis
from spiking.backend.schedule.layout import core
from spiking.backend.shapes import sample_shape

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

    def tiles(self) -> bool:
        """Whether every position is read just once."""
        reads = self.reads()
        return bool((np.bincount(reads[reads >= 0], minlength=math.prod(self.space)) == 1).all())


def as_table(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.int32, order="C"))


def table_for(node: Node, frames: Container[Sizes]) -> Tensor:
    """Where each tap of a pooling reads; or for a view, where each of its elements comes from."""
    if node.op.form is Form.WINDOW:
        return as_table(Window.of_pooling(node).reads() * sample_shape(node.shape)[0])

    def stored(shape: Sizes) -> np.ndarray:
        ranks = np.arange(math.prod(shape)).reshape(shape)
        return (np.moveaxis(ranks, 0, -1) if shape in frames else ranks).ravel()

    return as_table(np.argsort(stored(core(node.inputs[0].shape)))[stored(core(node.shape))])
