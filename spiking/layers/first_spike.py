"""The parts of networks in which each neuron fires once, and the order of spikes is the message."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any

import torch
from torch import Tensor, nn

from spiking.backend import Backend, GraphError
from spiking.learning.surrogates import STBP
from spiking.network.checks import (
    as_floating,
    require_count,
    require_non_negative,
    require_number,
    require_positive,
    require_surrogate,
)
from spiking.network.groups import DerivedGroup, Group
from spiking.network.model import NeuronModel, Value


class DifferenceOfGaussians(nn.Module):
    """A retina: from images [batch, channels, height, width] to their contrast, of the same size.

    Each channel gives two: where it is brighter than its surroundings, and where it is darker.
    The filter sums to 0, and its largest weight is 1.

    Args:
        size: The odd side of the filter, in pixels.
        widths: The standard deviations of its centre and of its surround.
        threshold: Contrast below this becomes 0.
        radius: If given, each value is then divided by the mean of its channel within this many
            pixels, so that faint parts of an image count as much as bold ones.
    """

    def __init__(
        self,
        size: int = 7,
        widths: tuple[float, float] = (1.0, 2.0),
        *,
        threshold: float = 0.0,
        radius: int | None = None,
    ) -> None:
        super().__init__()
        require_count("size", size)
        require_positive("a width", list(widths))
        require_non_negative("threshold", threshold)
        if size < 3 or size % 2 == 0 or len(widths) != 2 or widths[0] >= widths[1]:
            raise ValueError(
                f"it needs an odd size from 3 up, and a centre that is narrower than its surround, "
                f"not size={size} and widths={widths}"
            )
        if radius is not None:
            require_count("radius", radius)
        self.size, self.widths, self.threshold, self.radius = size, tuple(widths), threshold, radius

    def forward(self, images: Tensor) -> Tensor:
        x, half = as_floating(images), self.size // 2
        if x.ndim != 4:
            raise ValueError(f"images are [batch, channels, height, width], not {list(x.shape)}")
        offsets = torch.arange(-half, half + 1, dtype=x.dtype, device=x.device)
        distance = offsets[:, None] ** 2 + offsets**2
        centre, surround = (torch.exp(-distance / (2 * x**2)) / x**2 for x in self.widths)
        weights = centre - surround - (centre - surround).mean()
        on = nn.functional.conv2d(
            x.flatten(0, 1)[:, None], (weights / weights.max())[None, None], padding=half
        )
        y = torch.cat([on, -on], 1).reshape(len(x), -1, *x.shape[2:])
        y = y.masked_fill(y < self.threshold, 0)
        if self.radius is None:
            return y
        mean, side = y, 2 * self.radius + 1
        for window in ((side, 1), (1, side)):
            mean = nn.functional.avg_pool2d(mean, window, 1, [n // 2 for n in window])
        return y / mean.masked_fill(y == 0, 1)

    def extra_repr(self) -> str:
        return f"{self.size}, {self.widths}, threshold={self.threshold}, radius={self.radius}"


class FireOnce(NeuronModel):
    """It adds up its input in `v`, and fires in the first step in which that reaches `threshold`.

    It has no leak and no reset, so `v` tells how strongly it was driven. `fired` is 1 from then on.
    """

    threshold: Value = 1.0
    _: KW_ONLY
    surrogate: Callable[[Tensor], Tensor] = STBP()

    def check(self) -> None:
        require_number("threshold", self.threshold)
        require_surrogate(self.surrogate)

    def state(self) -> Mapping[str, Value]:
        return {"v": 0.0, "fired": 0.0}

    def step(self, s: Any, dt: Tensor) -> None:
        s.v = s.v + s.input
        s.spikes = self.surrogate(torch.where(s.fired > 0, -1.0, s.v - self.threshold))
        s.fired = s.fired + s.spikes.detach()


class KWinners(DerivedGroup):
    """Emits the first k spikes of a group of (maps, *space) that keep clear of each other.

    No map wins twice, and no winner lies within `radius` of another along every axis of space.
    Within a step, spikes are taken in the order of the variable `by`, highest first, and then by
    rank. The group itself is not affected. The winners so far are the state `won`.
    """

    def __init__(self, group: Group, k: int = 1, *, radius: int = 0, by: str = "v") -> None:
        if not isinstance(group, Group):
            raise TypeError(f"KWinners chooses among a NeuronGroup, not {type(group).__name__}")
        super().__init__(group, group.shape)
        self.k, self.radius, self.by = k, radius, by
        self._check()

    def _check(self) -> None:
        require_count("k", self.k)
        if not isinstance(self.radius, int) or self.radius < 0:
            raise ValueError(f"radius must be a whole number from 0 up, not {self.radius!r}")

    def build(self, backend: Backend) -> None:
        self._check()
        won, by = self.variable_name("won"), self.group.variable_name(self.by)
        if by not in backend.variables:
            raise GraphError(
                f"{self.display_name()} ranks spikes by {self.by!r}, which "
                f"{self.group.display_name()} does not have; name one of its variables as by="
            )
        backend.add_variable(won, self.output_shape)
        spikes, strength = (
            backend.read(name).broadcast_to(self.output_shape)
            for name in (self.group.output_name, backend.latest(by))
        )
        count = min(self.k, self.shape[0])
        new = spikes.apply("winners", strength, backend.read(won), count=count, radius=self.radius)
        backend.write(won, backend.read(won) + new)
        backend.write(self.variable_name("spikes"), new)
        backend.write(self.output_name, new)

    def extra_repr(self) -> str:
        return f"{self.group.path or '?'}, k={self.k}, radius={self.radius}"
