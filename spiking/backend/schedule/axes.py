"""How a value lies within a larger one that it is broadcast to, or that it is reduced from."""

import math
from collections.abc import Container
from typing import NamedTuple

from spiking.backend.schedule.layout import core
from spiking.backend.shapes import Shape, sample_shape


class Axis(NamedTuple):
    """Its strides in the large value and in the small one. The latter is 0 if that lacks it."""

    size: int
    large: int
    small: int


def axes_between(large: Shape, small: Shape, frames: Container[tuple[int, ...]] = ()) -> list[Axis]:
    """Those of a sample, outermost first. Neighbours that can be walked as one are joined."""
    sizes = core(large)
    found = sorted(
        map(Axis, sizes, *(_strides(x, len(sizes), frames) for x in (large, small))),
        key=lambda axis: axis.large,
    )
    joined: list[Axis] = []
    for axis in (each for each in found if each.size > 1):
        if joined and axis.small == joined[-1].small * joined[-1].size:
            joined[-1] = joined[-1]._replace(size=joined[-1].size * axis.size)
        else:
            joined.append(axis)
    return joined[::-1]


def _strides(shape: Shape, count: int, frames: Container[tuple[int, ...]]) -> list[int]:
    """Those of its last axes in memory; 0 where it has only one element."""
    sizes = core(sample_shape(shape))
    if sizes in frames:
        strides = [1, *(sizes[0] * math.prod(sizes[k + 1 :]) for k in range(1, len(sizes)))]
    else:
        strides = [math.prod(sizes[k + 1 :]) for k in range(len(sizes))]
    return [0] * (count - len(sizes)) + [x * (n > 1) for x, n in zip(strides, sizes, strict=True)]
