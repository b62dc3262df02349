"""Neurons whose voltage can oscillate, which lets them remember across long sequences."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any

import torch
from torch import Tensor

from spiking.layers.neurons import Firing, spikes_at
from spiking.learning.surrogates import STBP
from spiking.network.checks import (
    require,
    require_duration,
    require_number,
    require_positive,
    require_surrogate,
)
from spiking.network.model import NeuronModel, Value


class AdLIF(Firing):
    """The adaptive LIF of Baronig et al., by symplectic Euler: `w` sees the new `v`.

        v = alpha * v + (1 - alpha) * (input - w)       alpha = exp(-dt / tau)
        spikes = v >= threshold, and then v is reset as that of a `LIF` is
        w = beta * w + (1 - beta) * (a * v + b * spikes)       beta = exp(-dt / tau_w)

    Args:
        tau, tau_w: The time constants of the voltage and of the adaptation current, in ms.
        a: How strongly `w` follows the voltage. A large one makes the neuron resonate.
        b: How strongly it follows the spikes.
    """

    tau: Value = 10.0
    _: KW_ONLY
    tau_w: Value = 100.0
    a: Value = 20.0
    b: Value = 40.0

    def check(self) -> None:
        super().check()
        require_positive("tau", self.tau)
        require_positive("tau_w", self.tau_w)
        require_number("a", self.a)
        require_number("b", self.b)

    def state(self) -> Mapping[str, Value]:
        return {**super().state(), "w": 0.0}

    def euler_constants(self, s: Any) -> Mapping[str, Value]:
        """The decays are exact, but the oscillation grows once dt is about twice this."""
        plain = not isinstance(self.a, Tensor)
        coupling = max(self.a, 1e-12) if plain else self.a.clamp(min=1e-12)
        return {"sqrt(tau * tau_w / a)": (self.tau * self.tau_w / coupling) ** 0.5}

    def step(self, s: Any, dt: Tensor) -> None:
        alpha, beta = torch.exp(-dt / self.tau), torch.exp(-dt / self.tau_w)
        self.fire(s, alpha * s.v + (1 - alpha) * (s.input - s.w), self.threshold, dt)
        s.w = beta * s.w + (1 - beta) * self.a * s.v + (1 - beta) * self.b * s.spikes


class BRF(NeuronModel):
    """The balanced resonate-and-fire neuron of Higuchi et al. With `h = dt / time_unit`:

        b = (sqrt(1 - (h * omega)**2) - 1) / h - b_offset - q
        v, w = v + h * (b * v - omega * w + input), w + h * (omega * v + b * w)
        spikes = v > threshold + q
        q = q * gamma**dt + spikes

    It has no reset: a spike raises `q`, which raises the threshold and damps the oscillation. The
    first term of `b` is just the damping at which these Euler steps keep their amplitude.

    Args:
        omega: The angular frequency, in radians for each `time_unit`.
        b_offset: The damping, in the same unit. With 0 the neuron rings for ever.
        gamma: What is left of `q` after 1 ms.
        time_unit: In ms. The default gives the paper's `h` of 0.01 with steps of 1 ms.
    """

    omega: Value = 10.0
    b_offset: Value = 1.0
    _: KW_ONLY
    threshold: Value = 1.0
    gamma: Value = 0.9
    time_unit: Value = 100.0
    surrogate: Callable[[Tensor], Tensor] = STBP()

    def check(self) -> None:
        for name in ("omega", "b_offset", "threshold"):
            require_number(name, getattr(self, name))
        require("gamma", self.gamma, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
        require_duration("time_unit", self.time_unit)
        require_surrogate(self.surrogate)

    def check_dt(self, dt: float) -> None:
        limit = self.time_unit / dt
        wanted = f"below time_unit / dt, which is {limit:g} (give a Learnable a max, or lower dt)"
        require("omega", self.omega, lambda x: abs(x) < limit, wanted)

    def state(self) -> Mapping[str, Value]:
        return {"v": 0.0, "w": 0.0, "q": 0.0}

    def step(self, s: Any, dt: Tensor) -> None:
        h = dt / self.time_unit
        turn = h * self.omega
        kept = torch.sqrt(1 - turn * turn) - h * self.b_offset - h * s.q  # This is 1 + h * b.
        s.v, s.w = kept * s.v - turn * s.w + h * s.input, turn * s.v + kept * s.w
        s.spikes = spikes_at(self.surrogate, s.v - self.threshold - s.q, strict=True)
        s.q = s.q * self.gamma**dt + s.spikes
