"""A new neuron and a new surrogate, compiled like the built-in ones."""

import argparse
from typing import Any

import torch
from torch import Tensor

import spiking as sp


class Laplace(sp.Surrogate):
    """A slope that falls off exponentially on both sides of the threshold."""

    width: float = 0.5

    def derivative(self, x: Tensor) -> Tensor:
        return torch.exp(-x.abs() / self.width)


class Resonator(sp.NeuronModel):
    """Resonate-and-fire: a damped oscillation in (v, u) that fires when v swings high enough."""

    frequency: sp.Value = 40.0  # Hz
    tau: sp.Value = 30.0
    surrogate: sp.Surrogate = Laplace()

    def state(self) -> dict[str, sp.Value]:
        return {"v": 0.0, "u": 0.0}

    def step(self, s: Any, dt: Tensor) -> None:
        angle, decay = 2 * torch.pi * self.frequency * dt / 1000, torch.exp(-dt / self.tau)
        v = decay * (s.v * torch.cos(angle) - s.u * torch.sin(angle)) + s.input
        s.u = decay * (s.v * torch.sin(angle) + s.u * torch.cos(angle))
        s.spikes = self.surrogate(v - 1)
        s.v = v - s.spikes.detach()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help="half the updates")
args = parser.parse_args()
device = args.device
torch.manual_seed(0)
net = sp.Network(engine="fused")
net.input = sp.Input(1)
net.hidden = sp.NeuronGroup(32, Resonator(frequency=sp.Learnable(torch.linspace(10, 100, 32))))
net.out = sp.NeuronGroup(3, sp.LI())
net.fc1 = sp.Dense(net.input, net.hidden, weight=0.3)
net.fc2 = sp.Dense(net.hidden, net.out)
net.readout = sp.Readout(net.out, "mean")
print(net.to(device).explain(operations=False))


def tones(count: int) -> tuple[Tensor, Tensor]:
    """100 ms of a noisy tone of 20, 40 or 60 Hz, and which of them it is."""
    labels = torch.randint(3, (count,))
    cycles = torch.arange(100)[:, None] / 1000 * 20 * (labels + 1) + torch.rand(count)
    sound = torch.sin(2 * torch.pi * cycles) + torch.randn(100, count)
    return sound[..., None].to(device), labels.to(device)


optimiser = torch.optim.Adam(net.parameters(), lr=0.01)
for _ in range(50 if args.quick else 100):
    x, labels = tones(64)
    optimiser.zero_grad()
    sp.losses.rate_loss(net(x), labels).backward()
    optimiser.step()

x, labels = tones(1000)
print(f"\nTest accuracy: {100 * (net(x).argmax(1) == labels).float().mean():.2f} %")
