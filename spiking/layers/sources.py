"""What drives a network without data: random spikes, given spikes, and noise."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiking.backend import Symbol
from spiking.backend.graph.choices import count_up
from spiking.backend.run.program import Feed
from spiking.backend.run.reference import Span
from spiking.backend.tensors import Derived
from spiking.backend.time import to_steps
from spiking.network.checks import require_non_negative, require_rate
from spiking.network.groups import Source
from spiking.network.model import NeuronModel, Value
from spiking.parameters.spatial import Positions


class PoissonSource(NeuronModel):
    """A neuron that fires at random, at `rate + input` Hz.

    Args:
        counts: Emit a Poisson count in each step, at any rate, so that one neuron can stand for
            many. Otherwise it fires at most once in a step.
    """

    rate: Value = 10.0
    _: KW_ONLY
    counts: bool = False

    def check(self) -> None:
        require_non_negative("rate", self.rate)

    def check_dt(self, dt: float) -> None:
        if not self.counts:
            require_rate("rate", self.rate, dt)

    def state(self) -> Mapping[str, Value]:
        return {}

    def step(self, s: Any, dt: Tensor) -> None:
        chance = (self.rate + s.input) * (dt / 1000)
        uniform = torch.rand_like(s.input)
        s.spikes = (
            _poisson(uniform, chance) if self.counts else (uniform < chance).to(s.input.dtype)
        )


def _poisson(uniform: Any, mean: Any) -> Any:
    """The count at which the distribution passes `uniform`; for tensors and symbols.

    With a large mean, the search leaves out the counts that float32 could never draw. The chance of
    the first is then by Stirling's series.
    """
    mean = mean.detach().clamp(min=0)
    is_large = mean >= 64
    first = torch.where(is_large, (mean - 6.5 * mean.sqrt()).floor(), 0.0)
    gap = first - mean
    stirling = (
        gap - first * (gap / mean).log1p() - (2 * math.pi * first).log() / 2 - 1 / (12 * first)
    )
    operands = mean, first, torch.where(is_large, stirling, -mean).exp()
    return (
        uniform.apply("count_up", *operands)
        if isinstance(uniform, Symbol)
        else count_up(uniform, *operands)
    )


class Noise(NeuronModel):
    """A Gaussian current: `r = mean + input + std * x`, where x has unit variance.

    Args:
        tau: With 0, x is drawn anew in each step. Otherwise it is an Ornstein-Uhlenbeck process
            with this time constant, which starts at 0 and whose statistics do not depend on dt.
    """

    mean: Value = 0.0
    std: Value = 1.0
    _: KW_ONLY
    tau: Value = 0.0

    def check(self) -> None:
        require_non_negative("std", self.std)
        require_non_negative("tau", self.tau)

    def state(self) -> Mapping[str, Value]:
        return {"x": 0.0}

    def step(self, s: Any, dt: Tensor) -> None:
        fresh = torch.randn_like(s.input)
        if self.is_zero("tau"):
            s.x = fresh
        else:
            s.x = (
                s.x * torch.exp(-dt / self.tau) + fresh * (-torch.expm1(-2 * dt / self.tau)).sqrt()
            )
        s.r = self.mean + s.input + self.std * s.x


class SpikeTimes(Source):
    """A group that fires at given times, in ms since the network was at rest, in every sample.

    A time is rounded to a step, and spikes of a neuron that fall in one step add up.

    Args:
        times: A list of times for each neuron; or, with `neurons`, one list.
        neurons: The rank of the neuron for each time.
    """

    def __init__(
        self,
        shape: int | Iterable[int],
        times: Any,
        *,
        neurons: Any = None,
        positions: Positions | None = None,
    ) -> None:
        super().__init__(shape, positions=positions)
        if neurons is None:
            if not isinstance(times, Iterable) or [np.ndim(x) for x in times] != [1] * self.size:
                raise ValueError(f"times needs a list for each of {self.size} neurons, or neurons=")
            neurons = np.arange(self.size).repeat([len(x) for x in times])
            times = np.concatenate([np.asarray(x, float) for x in times])
        times, neurons = np.asarray(times, float), np.asarray(neurons)
        if times.ndim != 1 or times.shape != neurons.shape:
            raise ValueError("times and neurons must be two lists of one length")
        require_non_negative("a spike time", times)
        if len(bad := neurons[(neurons < 0) | (neurons >= self.size) | (neurons % 1 != 0)]):
            raise ValueError(f"neurons has {bad[0]}, but the ranks go from 0 to {self.size - 1}")
        order = times.argsort(kind="stable")
        self.times, self.neurons = times[order], neurons[order].astype(np.int64)

    def spike_feed(self, span: Span, dt: float, start: int) -> Feed:
        steps = to_steps(self.times, dt).astype(np.int64)
        ranks = steps * self.size + self.neurons
        # Copying them to a GPU would stall it, so that is done only when they have changed.
        [places] = (
            vars(self)
            .setdefault("_places", Derived())
            .of(
                [], lambda: (torch.tensor(ranks, device=span.device),), ranks.tobytes(), span.device
            )
        )

        def spikes(chunk: range) -> Tensor:
            first = start + chunk.start
            index = (
                places[slice(*steps.searchsorted([first, start + chunk.stop]))] - first * self.size
            )
            counts = torch.zeros(len(chunk) * self.size, dtype=span.dtype, device=span.device)
            counts.index_add_(0, index, counts.new_ones(len(index)))
            return counts.view(len(chunk), 1, *self.shape).expand(-1, span.batch, *self.shape)

        return spikes

    def extra_repr(self) -> str:
        return f"{self.shape}, {len(self.times):,} spikes"
