"""Which position each *tap* of a window reads, for any axes, stride, padding and dilation."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spiking.backend.graph.nodes import Node, Trait
from spiking.backend.graph.windows import PerAxis, per_axis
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
