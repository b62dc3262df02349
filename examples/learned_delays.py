"""Tell apart patterns that differ only in when each input fires, by learning delays.

Every input fires once in every pattern, and the neurons forget within a few ms. So for weights
alone a pattern is lost among stray spikes, while the right delays make its spikes arrive together.
"""

import argparse

import torch
from torch import Tensor

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help="150 updates instead of 400")
args = parser.parse_args()
INPUTS, CLASSES, STEPS = 8, 6, 100

torch.manual_seed(0)
# Each class is an order of the inputs, 4 ms apart.
patterns = 4 * torch.rand(CLASSES, INPUTS).argsort(1)


def samples(count: int) -> tuple[Tensor, Tensor]:
    """Each begins at a random time, each spike may be a step late, and there are stray spikes."""
    labels = torch.randint(CLASSES, (count,))
    times = patterns[labels] + torch.randint(15, (count, 1)) + torch.randint(2, (count, INPUTS))
    stray = torch.rand(STEPS, count, INPUTS) < 0.01
    return (stray | (torch.arange(STEPS).view(-1, 1, 1) == times)).to(args.device), labels.to(
        args.device
    )


def accuracy(*, learn_delays: bool) -> float:
    torch.manual_seed(1)
    net = sp.Network()
    net.input = sp.Input(INPUTS)
    net.out = sp.NeuronGroup(CLASSES, sp.LI(tau=3.0))
    net.fc = sp.Dense(net.input, net.out, 1.0, delay=sp.Learnable(20.0), max_delay=40.0)
    net.readout = sp.Readout(net.out, "max")
    net.to(args.device).fc.delay.requires_grad_(learn_delays)
    rates = [{"params": [net.fc.weight], "lr": 0.02}, {"params": [net.fc.delay], "lr": 0.5}]
    optimiser = torch.optim.Adam(rates)
    for _ in range(150 if args.quick else 400):
        x, labels = samples(64)
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(net(x), labels).backward()
        optimiser.step()
    x, labels = samples(2000)
    return 100 * (net(x).argmax(1) == labels).float().mean().item()


print(f"Fixed delays, accuracy: {accuracy(learn_delays=False):.1f} %")
print(f"Learned delays, accuracy: {accuracy(learn_delays=True):.1f} %")
