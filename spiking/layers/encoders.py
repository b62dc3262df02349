"""Encoders, which turn one value per input into an input for every step."""

import weakref
from dataclasses import KW_ONLY
from typing import ClassVar

import torch
from torch import Tensor

from spiking.backend.cpu.launch import workspace
from spiking.backend.run.program import Feed
from spiking.backend.tensors import has_values
from spiking.backend.time import to_steps
from spiking.network.checks import require_duration, require_non_negative, require_rate
from spiking.network.groups import Encoder


class Constant(Encoder):
    """The same values in every step. What follows from them alone is computed once per run."""

    constant: ClassVar[bool] = True

    def feed(self, x: Tensor, *, dt: float, steps: int, start: int) -> Feed:
        return x


class Poisson(Encoder):
    """Independent spikes at `x * max_rate` Hz, for x from 0 to 1. No gradient reaches x.

    Args:
        total_rate: Instead, scale each sample so that its rates add up to this many Hz; none goes
            above `max_rate`. Faint and bold images then drive a network alike.
    """

    max_rate: float = 100.0
    _: KW_ONLY
    total_rate: float | None = None

    def check(self) -> None:
        require_non_negative("max_rate", self.max_rate)
        if self.total_rate is not None:
            require_non_negative("total_rate", self.total_rate)

    def feed(self, x: Tensor, *, dt: float, steps: int, start: int) -> Feed:
        require_rate("max_rate", self.max_rate, dt)
        # Half precision is too coarse for small probabilities; double would only be slower.
        values = _unit_values(x, self).float().reshape(len(x), -1)
        if self.total_rate is None:
            rates = values * self.max_rate
        else:
            shares = values / values.sum(1, keepdim=True).clamp(min=torch.finfo(values.dtype).tiny)
            rates = (shares * self.total_rate).clamp(max=self.max_rate)
        chance = rates.flatten() * dt / 1000
        # Drawing is the main cost on the CPU, and in images most values are 0.
        real = x.is_cpu and has_values(x)
        active = chance.nonzero().T if real and not chance.all() else None
        chance = chance if active is None else chance[active[0]]

        def draw(chunk: range) -> Tensor:
            shape = len(chunk), len(chance)
            drawn = workspace.empty(shape, chance.dtype) if real else chance.new_empty(shape)
            spikes = drawn.uniform_().lt_(chance).to(x.dtype)
            if active is not None:
                silence = workspace.empty((len(chunk), x.numel()), x.dtype).zero_()
                spikes = silence.scatter_(1, active.expand_as(spikes), spikes)
            return spikes.view(len(chunk), *x.shape)

        return draw


class Latency(Encoder):
    """One spike per input, the earlier the larger its value, for x from 0 to 1.

    Of n steps, x fires in step `round((1 - x) * (n - 1))`. No gradient reaches x.

    Args:
        window: The time in ms over which the spikes are spread; by default each run. A window
            repeats, and carries on across runs that carry state.
        threshold: Values up to this one do not fire.
    """

    window: float | None = None
    _: KW_ONLY
    threshold: float = 0.0

    def check(self) -> None:
        if self.window is not None:
            require_duration("window", self.window)
        require_non_negative("threshold", self.threshold)

    def feed(self, x: Tensor, *, dt: float, steps: int, start: int) -> Feed:
        length, first = (steps, 0) if self.window is None else (to_steps(self.window, dt), start)
        if length < 1:
            raise ValueError(f"the window of {self.window} ms is less than one step of {dt} ms")
        due = self._due(x.detach().to(torch.promote_types(x.dtype, torch.float32)), length)

        def spikes(chunk: range) -> Tensor:
            now = torch.arange(first + chunk.start, first + chunk.stop, device=x.device) % length
            return (now.view(-1, *[1] * x.ndim) == due).to(x.dtype)

        return spikes

    def _due(self, values: Tensor, length: int) -> Tensor:
        """The step of each input's spike, or -1."""
        values = _unit_values(values, self)
        return ((1 - values) * (length - 1)).round().where(values > self.threshold, -1)


class RankOrder(Latency):
    """One spike per input, in the order of each sample's values, and equally many in every step.

    Of the m values above the threshold, the one of rank r fires in step `r * n // m` of n. The
    largest has rank 0, and equals go by their place. So only the order counts, and the values may
    have any size. The arguments are those of `Latency`.
    """

    def _due(self, values: Tensor, length: int) -> Tensor:
        flat = values.reshape(len(values), -1)
        if flat.is_cpu and has_values(flat) and flat.isnan().any():
            raise ValueError("RankOrder was given a NaN, which has no rank; use nan_to_num")
        order, fires = flat.argsort(dim=1, descending=True, stable=True), flat > self.threshold
        ranks = torch.arange(flat.shape[1], device=flat.device)
        steps = ranks * length // fires.sum(1, keepdim=True).clamp(min=1)
        return torch.empty_like(order).scatter(1, order, steps).where(fires, -1).view(values.shape)


_trusted: weakref.WeakSet[Encoder] = weakref.WeakSet()


def _unit_values(x: Tensor, encoder: Encoder) -> Tensor:
    """Reading values would stall a GPU, so there an encoder checks only until some have passed."""
    x = x.detach()
    if has_values(x) and (x.is_cpu or encoder not in _trusted):
        low, high = map(float, x.aminmax())
        if not 0 <= low <= high <= 1 + 1e-6:
            mend = "divide 8-bit pixels by 255" if low >= 0 and high > 2 else "scale or clamp them"
            raise ValueError(
                f"{type(encoder).__name__} takes values from 0 to 1, but these go from {low:g} to "
                f"{high:g}; {mend}"
            )
        _trusted.add(encoder)
    return x
