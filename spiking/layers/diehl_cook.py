"""The network of Diehl and Cook (2015), which learns digits without labels."""

from collections.abc import Iterable

import torch

from spiking.layers.dense import Dense
from spiking.layers.encoders import Poisson
from spiking.layers.lateral import WinnerTakeAll
from spiking.layers.neurons import HomeostaticLIF
from spiking.layers.readout import Readout
from spiking.learning.normalize import L1Normalize
from spiking.learning.stdp import OnlineSTDP
from spiking.network.checks import require_count
from spiking.network.groups import Input
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup


class DiehlCook(Network):
    """One layer of competing neurons, trained by STDP. `net(x, duration=250)` gives spike counts.

    x is [batch, *inputs], from 0 to 1. The parts are the attributes `input`, `exc`, `fc`,
    `inhibition`, `stdp`, `norm` and `readout`; change or replace any of them. The paper's
    inhibitory layer is a `WinnerTakeAll` here, and voltages are in mV above rest.

    Args:
        inputs: The shape of one sample.
        neurons: The size of the layer.
        presentations: How many samples it will be shown. The fewer there are for each neuron, the
            faster thresholds and weights are set to move.
    """

    def __init__(
        self,
        inputs: int | Iterable[int] = 784,
        neurons: int = 400,
        *,
        presentations: int = 60_000,
        dt: float = 1.0,
        engine: str = "auto",
    ) -> None:
        super().__init__(dt, engine=engine)
        require_count("neurons", neurons)
        require_count("presentations", presentations)
        haste = neurons / 400 * 60_000 / presentations
        self.input = Input(inputs, Poisson(max_rate=1000 / dt, total_rate=12_800.0))
        model = HomeostaticLIF(
            tau=100.0, threshold=13.0, v_reset=5.0, refractory=5.0, theta_plus=0.16 * haste
        )
        self.exc = NeuronGroup(neurons, model)
        self.fc = Dense(self.input, self.exc, 0.3 * torch.rand(neurons, self.input.size))
        self.inhibition = WinnerTakeAll(self.exc, 120.0)
        self.stdp = OnlineSTDP(self.fc, a_post=1e-2 * haste**0.5, a_pre=1e-4, w_min=0.0, w_max=1.0)
        self.norm = L1Normalize(self.fc, target=0.1 * self.input.size)
        self.readout = Readout(self.exc, "sum")
        self.norm.normalize()
