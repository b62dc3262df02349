"""Positions in two or three dimensions, and the parameter objects that refer to them."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiking.parameters.expression import Expression, Operand, tensor_for
from spiking.parameters.sites import Sites, Space

__all__ = ["distance", "free", "grid", "pos", "source_pos", "target_pos"]

Point = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Positions:
    """What `grid` and `free` give, to be passed to a group as `positions=`."""

    coordinates: Tensor | tuple[Operand, ...]
    center: Point | None
    extent: Point | None
    edge_wrap: bool

    def placed(self, count: int) -> Space:
        points = self.coordinates
        if not isinstance(points, Tensor):
            sites = Sites("a position", (count,))
            points = torch.stack([tensor_for(x, sites, torch.float64).cpu() for x in points], 1)
        if len(points) != count:
            raise ValueError(
                f"there are {len(points)} positions for {count} neurons; give one each"
            )
        low, high = (x.numpy() for x in points.aminmax(dim=0))
        if self.extent is None and count == 1:
            raise ValueError("a single free position has no size; pass extent=")
        extent = self.extent or tuple(np.ceil(high - low).tolist())
        if any(high - low > np.array(extent) * (1 + 1e-12)):
            span = tuple((high - low).tolist())
            raise ValueError(f"the positions span {span}, more than the extent {extent}; widen it")
        return Space(
            points, self.center or tuple(((low + high) / 2).tolist()), extent, self.edge_wrap
        )


def grid(
    shape: Sequence[int],
    center: Sequence[float] | None = None,
    extent: Sequence[float] | None = None,
    edge_wrap: bool = False,
) -> Positions:
    """The centres of the cells of a grid, in row-major order over `shape`, which is (x, y[, z]).

    x and z rise with their indices, and y falls.

    Args:
        center: The middle of the grid; by default the origin.
        extent: Its size along each axis; by default 1.
        edge_wrap: Distances to these neurons are taken around a torus.
    """
    if np.shape(shape) not in ((2,), (3,)) or not all(
        isinstance(n, numbers.Integral) and n > 0 for n in shape
    ):
        raise ValueError(f"a grid's shape is 2 or 3 whole numbers from 1 up, not {shape!r}")
    middle = _point("center", center, len(shape)) or (0.0,) * len(shape)
    size = _point("extent", extent, len(shape)) or (1.0,) * len(shape)
    cells = np.indices(shape).reshape(len(shape), -1).T
    offsets = ((cells + 0.5) / shape - 0.5) * size * (1, -1, 1)[: len(shape)]
    return Positions(torch.from_numpy(middle + offsets), middle, size, bool(edge_wrap))


def free(
    pos: Any,
    extent: Sequence[float] | None = None,
    edge_wrap: bool = False,
    num_dimensions: int | None = None,
) -> Positions:
    """Positions that are given, or drawn for each group that takes them.

    Args:
        pos: [neurons, 2 or 3] coordinates; a parameter object for all axes; or one for each axis.
        extent: By default, the size of the bounding box rounded up to whole numbers.
        edge_wrap: Distances to these neurons are taken around a torus.
        num_dimensions: For one parameter object without an extent.
    """
    coordinates: Tensor | tuple[Operand, ...]
    if isinstance(pos, Expression):
        if num_dimensions is None and extent is None:
            raise ValueError(f"to draw positions from {pos}, pass num_dimensions= or extent=")
        coordinates = (pos,) * (dimensions := num_dimensions or np.size(extent))  # type: ignore[arg-type]
    elif isinstance(pos, list | tuple) and any(isinstance(x, Expression) for x in pos):
        coordinates, dimensions = tuple(pos), len(pos)
    else:
        coordinates = _coordinates(pos)
        dimensions = coordinates.shape[1]
    if dimensions not in (2, 3) or num_dimensions not in (None, dimensions):
        wanted = num_dimensions if num_dimensions in (2, 3) else "2 or 3"
        raise ValueError(f"positions need {wanted} coordinates each, not {dimensions}")
    return Positions(coordinates, None, _point("extent", extent, dimensions), bool(edge_wrap))


def _coordinates(pos: Any) -> Tensor:
    try:
        points = np.array(pos.detach().cpu().numpy() if isinstance(pos, Tensor) else pos, float)
        if points.ndim == 2 and points.size and np.isfinite(points).all():
            return torch.from_numpy(points)
    except (TypeError, ValueError):
        pass
    raise ValueError("free positions are finite numbers, [neurons, 2 or 3], or a parameter object")


def _point(name: str, value: Any, dimensions: int) -> Point | None:
    if value is None:
        return None
    least = 0 if name == "extent" else -math.inf
    if np.shape(value) != (dimensions,) or not all(least < x < math.inf for x in value):
        kind = "positive" if name == "extent" else "finite"
        raise ValueError(f"{name} must be {dimensions} {kind} numbers, not {value!r}")
    return tuple(map(float, value))


def _coordinate(sites: Sites, text: str, side: str, axis: int) -> Tensor:
    return sites.side(side, text).along(axis, text)


def _distance(sites: Sites, text: str, axes: slice) -> Tensor:
    first, *others = sites.displacements(text, axes)
    return sum((d * d for d in others), first * first).sqrt_() if others else first.abs_()


class _Position:
    """The coordinates `x`, `y` and `z`."""

    def __init__(self, name: str, side: str) -> None:
        self._name = f"spatial.{name}"
        texts = enumerate(f"{self._name}.{axis}" for axis in "xyz")
        self.x, self.y, self.z = (Expression(t, _coordinate, t, side, k) for k, t in texts)

    def __repr__(self) -> str:
        return self._name


class _Distance(Expression):
    """The Euclidean distance from source to target. `x`, `y` and `z` are its absolute parts."""

    def __init__(self) -> None:
        super().__init__("spatial.distance", _distance, "spatial.distance", slice(0, None))
        texts = enumerate(f"{self}.{axis}" for axis in "xyz")
        self.x, self.y, self.z = (Expression(t, _distance, t, slice(k, k + 1)) for k, t in texts)


#: A neuron's position, for its own parameters.
pos = _Position("pos", "neurons")
#: The positions of a synapse's two neurons, which are never wrapped.
source_pos, target_pos = _Position("source_pos", "sources"), _Position("target_pos", "targets")
#: The distance between a synapse's two neurons.
distance = _Distance()
