"""Shapes of graph values. They describe one step, so they have no time axis."""

import enum
import math
import operator
from collections.abc import Iterable
from itertools import zip_longest

from spiking.backend.errors import GraphError


class Batch(enum.Enum):
    """The type of `BATCH`, which stands for the batch size at the start of a shape."""

    BATCH = "BATCH"

    def __repr__(self) -> str:
        return "BATCH"


BATCH = Batch.BATCH
Shape = tuple[int | Batch, ...]


def as_shape(shape: int | Iterable[int | Batch]) -> Shape:
    """Check a shape that a user gave: positive sizes, of which the first may be `BATCH`."""
    try:
        sizes = tuple(shape) if isinstance(shape, Iterable) else (shape,)
        head = sizes[:1] if per_sample(sizes) else ()
        tail = tuple(map(operator.index, sizes[len(head) :]))  # type: ignore[arg-type]
        if all(size > 0 for size in tail):
            return head + tail
    except TypeError:
        pass
    raise GraphError(f"a shape is made of positive integers, after an optional BATCH; got {shape}")


def per_sample(shape: Shape) -> bool:
    """Whether each sample of the batch has its own value."""
    return bool(shape) and shape[0] is BATCH


def sample_shape(shape: Shape) -> tuple[int, ...]:
    """The shape without `BATCH`."""
    return tuple(size for size in shape if size is not BATCH)


def sample_size(shape: Shape) -> int:
    """The number of elements for one sample."""
    return math.prod(sample_shape(shape))


def concrete(shape: Shape, batch: int) -> tuple[int, ...]:
    """The shape of the tensor for a given batch size."""
    return (batch, *shape[1:]) if shape and shape[0] is BATCH else shape  # type: ignore[arg-type, return-value]


def broadcast(*shapes: Shape) -> Shape:
    """PyTorch's broadcasting, in which `BATCH` matches only itself and 1, and stays first."""
    axes = [set(axis) - {1} for axis in zip_longest(*map(reversed, shapes), fillvalue=1)]
    if any(len(sizes) > 1 for sizes in axes) or any(BATCH in sizes for sizes in axes[:-1]):
        raise GraphError(f"the shapes {' and '.join(map(str, shapes))} do not broadcast")
    return tuple(sizes.pop() if sizes else 1 for sizes in reversed(axes))


def fits(shape: Shape, target: Shape) -> bool:
    """Whether a value of `shape` broadcasts to exactly `target`."""
    try:
        return broadcast(shape, target) == target
    except GraphError:
        return False
