"""Tables that tell a kernel where to find the elements of frames, whose channels are last.

They say which position each tap of a window reads, so one routine serves every number of axes,
stride, padding and dilation.
"""

import math
from collections.abc import Container

import numpy as np
import torch
from torch import Tensor

from spiking.backend.graph.geometry import Sizes, Window
from spiking.backend.graph.nodes import Node, Trait
from spiking.backend.schedule.layout import Layout, core
from spiking.backend.shapes import Shape, sample_shape, sample_size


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
