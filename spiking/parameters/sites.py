"""The neurons or synapses for which an expression is evaluated."""

from typing import NamedTuple

import torch
from torch import Tensor


class Space(NamedTuple):
    """Where the neurons of a group are.

    Attributes:
        coordinates: [neurons, dimensions], in float64.
        edge_wrap: Distances to these neurons are taken around a torus of the size `extent`.
    """

    coordinates: Tensor
    center: tuple[float, ...]
    extent: tuple[float, ...]
    edge_wrap: bool


class Members(NamedTuple):
    """For each site, the rank of a neuron in one group."""

    label: str
    space: Space | None
    ranks: Tensor

    def placed(self, text: str) -> Space:
        if self.space is None:
            raise ValueError(
                f"{text} needs positions, but {self.label} has none; give it positions="
                "spatial.grid(...) or spatial.free(...)"
            )
        return self.space

    def along(self, axis: int, text: str) -> Tensor:
        coordinates = self.placed(text).coordinates
        if axis >= coordinates.shape[1]:
            raise ValueError(f"{text} needs positions in 3-D, but those of {self.label} are in 2-D")
        return coordinates[:, axis][self.ranks]


class Sites(NamedTuple):
    """Values of `shape`, for `subject`: of neurons, of synapses, or of what has no place."""

    subject: str
    shape: tuple[int, ...]
    neurons: Members | None = None
    sources: Members | None = None
    targets: Members | None = None

    def select(self, chosen: Tensor) -> "Sites":
        """Those where a mask is true, in one axis."""
        sides = (self.neurons, self.sources, self.targets)
        kept = (x and x._replace(ranks=x.ranks.expand(self.shape)[chosen]) for x in sides)
        return Sites(self.subject, (int(chosen.sum()),), *kept)

    def side(self, name: str, text: str) -> Members:
        """The "neurons", "sources" or "targets", which the expression `text` needs."""
        if members := getattr(self, name):
            return members
        if self.neurons:
            mend = "belongs to a neuron; use spatial.pos"
        elif self.sources:
            mend = "belongs to a synapse; use spatial.source_pos, target_pos or distance"
        else:
            mend = "has no place; use numbers and random parameters"
        raise ValueError(f"{text} cannot be used for {self.subject}, which {mend}")

    def displacements(self, text: str, axes: slice) -> list[Tensor]:
        """From source to target. It is the target's group that wraps."""
        sources, targets = self.side("sources", text), self.side("targets", text)
        space = targets.placed(text)
        if len(sources.placed(text).extent) != len(space.extent):
            raise ValueError(
                f"{text} needs {sources.label} and {targets.label} to be both in 2-D or both in 3-D"
            )
        found = []
        for axis in range(axes.start, axes.stop or len(space.extent)):
            d = targets.along(axis, text) - sources.along(axis, text)
            if space.edge_wrap and (extent := space.extent[axis]):
                d -= extent * torch.round(d / extent)
            found.append(d)
        return found
