"""Short-term plasticity: models of how much of its weight a synapse delivers with each spike."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from spiking.network.checks import initial_of, require_non_negative
from spiking.network.model import NeuronModel, Value


class SynapseModel(NeuronModel):
    """The equations of a synapse, for `dynamics=`. It is written as a `NeuronModel` is.

    `step` reads `s.spikes`, those of the pre neuron, and assigns `s.output`, which the synapse
    delivers times its weight. A parameter is a number, or has a value for each synapse.
    """

    inputs: ClassVar[tuple[str, ...]] = ("spikes",)

    def state(self) -> Mapping[str, Value]:
        return {}


class TsodyksMarkram(SynapseModel):
    """Depression and facilitation. From `u = 0` and `x = 1`, in each step:

        u decays to 0, and x recovers to 1
        at a spike: u += use * (1 - u); the synapse delivers w * u * x; then x -= u * x

    Several spikes in one step count as one.

    Args:
        use: The share of its resources that a rested synapse releases, from 0 to 1.
        tau_recover, tau_facilitate: The time constants of x and of u, in ms. With 0, that variable
            is at rest again by the next step.
    """

    use: Value = 0.5
    tau_recover: Value = 800.0
    tau_facilitate: Value = 0.0

    def check(self) -> None:
        for name in ("use", "tau_recover", "tau_facilitate"):
            require_non_negative(name, getattr(self, name))
        use = initial_of(self.use)
        if isinstance(use, int | float | Tensor):
            require_non_negative("1 - use", 1 - use)

    def state(self) -> Mapping[str, Value]:
        return {"u": 0.0, "x": 1.0}

    def step(self, s: Any, dt: Tensor) -> None:
        fired = s.spikes.clamp(0, 1)
        u = s.u * torch.exp(-dt / self.tau_facilitate)
        x = 1 + (s.x - 1) * torch.exp(-dt / self.tau_recover)
        s.u = u + self.use * (1 - u) * fired
        s.output = s.u * x * fired
        s.x = x - s.output
