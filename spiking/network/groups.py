"""The leaves of a network, and the inputs among them."""

import math
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from spiking.backend import BATCH, Backend
from spiking.backend.describe.builder import add_input
from spiking.backend.memory import require_memory
from spiking.backend.run.program import Feed
from spiking.backend.run.reference import Span
from spiking.backend.shapes import Shape, as_shape, sample_shape
from spiking.backend.tensors import has_values
from spiking.network.assembly import Assembly
from spiking.network.checks import as_floating, require_count, require_duration
from spiking.network.immutable import Immutable
from spiking.network.internal import internal
from spiking.parameters.expression import Expression, tensor_for
from spiking.parameters.sites import Members, Sites
from spiking.parameters.spatial import Positions

#: In place of a shape that will be set later. Until then the group's is ().
UNKNOWN: Any = object()


class Group(Assembly):
    """Something that a connection can start or end at.

    Attributes:
        shape: The arrangement of its neurons.
        size: Their number.
        space: With positions, their float64 `coordinates`, `center`, `extent` and `edge_wrap`.
    """

    shape: tuple[int, ...]
    size: int

    def __init__(self, shape: int | Iterable[int], *, positions: Positions | None = None) -> None:
        super().__init__()
        self.set_shape(() if shape is UNKNOWN else sample_shape(as_shape(shape)))
        if not self.shape and shape is not UNKNOWN:
            raise ValueError("a group needs a size or a shape with at least one axis")
        if positions is not None and not isinstance(positions, Positions):
            raise TypeError("positions must come from spatial.grid(...) or spatial.free(...)")
        self.space = positions.placed(self.size) if positions else None

    @internal
    def set_shape(self, shape: tuple[int, ...]) -> None:
        """For a group that is not yet part of a network."""
        vars(self).update(shape=shape, size=math.prod(shape))

    @property
    def positions(self) -> Tensor | None:
        """Where each neuron is, [size, dimensions]."""
        return (
            self.space.coordinates.to(torch.get_default_dtype(), copy=True) if self.space else None
        )

    @property
    def output_name(self) -> str:
        """The backend's name for what the group emits in this step."""
        return self.variable_name("output")

    @property
    def output_shape(self) -> Shape:
        """The backend's shape of that value: `(BATCH, *shape)`."""
        return (BATCH, *self.shape)

    def rank_from_coordinates(self, *coordinates: Any) -> int:
        """A neuron's index in the flattened group. The coordinates may be given as one sequence."""
        given = tuple(np.ravel(coordinates).tolist())
        try:
            return int(np.ravel_multi_index(given, self.shape))
        except (TypeError, ValueError):
            raise ValueError(f"{self.display_name()} has no neuron at {given}") from None

    def coordinates_from_rank(self, rank: int) -> tuple[int, ...]:
        """The inverse of `rank_from_coordinates`."""
        try:
            return tuple(map(int, np.unravel_index(rank, self.shape)))
        except (TypeError, ValueError):
            raise ValueError(
                f"{self.display_name()} has ranks 0 to {self.size - 1}, not {rank}"
            ) from None

    def __getitem__(self, ranks: slice) -> "GroupSlice":
        """Some neurons of a flat group, for either side of a connection or for a readout."""
        if not isinstance(ranks, slice) or ranks.step not in (None, 1):
            raise TypeError(f"a group takes a slice without a step, such as [:10], not {ranks!r}")
        return GroupSlice(self, *ranks.indices(self.size)[:2])

    @internal
    def origin(self) -> "Group":
        """The group whose neurons it has: itself, unless it is a `DerivedGroup`."""
        return self

    def display_name(self) -> str:
        return f"{super().display_name()} {self.shape}"

    @internal
    def draw_per_neuron(self, name: str, value: Expression) -> Tensor:
        """One value for each neuron."""
        ranks = torch.arange(self.size, device="cpu").view(self.shape)
        sites = Sites(f"{name} of {self.display_name()}", self.shape, self.members_at(ranks))
        return tensor_for(value, sites)

    @internal
    def members_at(self, ranks: Tensor) -> Members:
        """The neurons of these ranks, as a parameter object sees them."""
        return Members(self.display_name(), self.space, ranks.cpu() if has_values(ranks) else ranks)


class DerivedGroup(Group):
    """One that has no neurons of its own. What it emits follows from `group`, in the same step."""

    group: Group

    def __init__(self, group: Group, shape: Iterable[int]) -> None:
        super().__init__(shape)
        vars(self)["group"] = group  # A reference, where an assembly would take it as a child.

    def origin(self) -> Group:
        return self.group.origin()


class GroupSlice(DerivedGroup):
    """`group[start:stop]`. It needs no name of its own, but may be given one."""

    def __init__(self, group: Group, start: int, stop: int) -> None:
        if len(group.shape) != 1 or not 0 <= start < stop <= group.size:
            mend = "which is empty" if len(group.shape) == 1 else "as it has several axes"
            raise ValueError(f"{group.display_name()} has no slice {start}:{stop}, {mend}")
        offset = group.start if isinstance(group, GroupSlice) else 0
        super().__init__(group.group if isinstance(group, GroupSlice) else group, (stop - start,))
        self.start: int = start + offset
        self.stop: int = stop + offset
        if group.space:
            self.space = group.space._replace(coordinates=group.space.coordinates[start:stop])

    @property
    def path(self) -> str:
        return self._path or (self.group.path and f"{self.group.path}[{self.start}:{self.stop}]")

    def build(self, backend: Backend) -> None:
        x = backend.read(self.group.output_name).apply("excerpt", start=self.start, size=self.size)
        backend.write(self.output_name, x)
        if self.group.variable_name("spikes") in backend.variables:
            backend.write(self.variable_name("spikes"), x)

    def extra_repr(self) -> str:
        return f"{self.group.path or '?'}[{self.start}:{self.stop}]"


def whole_of(group: Group) -> Group:
    """The group of which it is a slice, or else itself."""
    return group.group if isinstance(group, GroupSlice) else group


def first_rank(group: Group) -> int:
    """That of its first neuron, in the group of which it may be a slice."""
    return group.start if isinstance(group, GroupSlice) else 0


class Source(Group):
    """A group whose spikes are given rather than computed."""

    def build(self, backend: Backend) -> None:
        add_input(
            backend,
            self.variable_name("spikes"),
            self.output_shape,
            constant=self.is_constant_in_time(),
        )
        backend.write(self.output_name, backend.read(self.variable_name("spikes")))

    @internal
    def is_constant_in_time(self) -> bool:
        """Whether one tensor holds for all the steps of a run."""
        return False

    @internal
    def spike_feed(self, span: Span, dt: float, start: int) -> Feed:
        """Its spikes in a run that begins at step `start`, unless the caller gives them."""
        raise NotImplementedError


class Encoder(Immutable):
    """Turns one value per input, [batch, *shape], into an input for every step.

    Attributes:
        constant: `feed` returns one tensor that holds for all steps.
    """

    constant: ClassVar[bool] = False

    def feed(self, x: Tensor, *, dt: float, steps: int, start: int) -> Feed:
        """A function that maps a range within `range(steps)` to a tensor [len(range), *x.shape].

        It is called for consecutive ranges. `start` is the number of steps before this run.
        """
        raise NotImplementedError

    def __call__(self, x: Tensor, steps: int, *, dt: float = 1.0) -> Tensor:
        """Encode outside a network, giving [steps, *x.shape]."""
        require_count("steps", steps)
        require_duration("dt", dt)
        x = as_floating(x)
        needed, subject = (
            x.nbytes * (1 if self.constant else steps),
            f"{steps:,} steps of encoded input would",
        )
        require_memory(
            needed, x.device, subject, "give the encoder to an Input, which goes in chunks"
        )
        feed = self.feed(x, dt=dt, steps=steps, start=0)
        return feed(range(steps)) if callable(feed) else feed.expand(steps, *x.shape)


class Input(Source):
    """Where data enters. Its values, which need not be 0 or 1, are recorded as "<path>.spikes".

    Without an encoder it takes [time, batch, *shape], and with one [batch, *shape].
    """

    def __init__(
        self,
        shape: int | Iterable[int],
        encoder: Encoder | None = None,
        *,
        positions: Positions | None = None,
    ) -> None:
        super().__init__(shape, positions=positions)
        if encoder is not None and not isinstance(encoder, Encoder):
            raise TypeError(f"encoder must be an Encoder such as Poisson(), not {encoder!r}")
        self.encoder = encoder

    def is_constant_in_time(self) -> bool:
        return self.encoder is not None and self.encoder.constant

    def extra_repr(self) -> str:
        return f"{self.shape}" + (f", {self.encoder}" if self.encoder else "")
