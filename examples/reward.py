"""Learn which of four actions each of eight cues calls for, from reward and punishment alone."""

import argparse

import torch
from torch import Tensor

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help="half the trials")
args = parser.parse_args()
device = args.device
torch.manual_seed(0)
cues, best = (torch.rand(8, 60) < 0.25).float(), torch.arange(8) % 4

net = sp.Network(engine="fused")
net.cue = sp.Input(60, sp.Poisson(max_rate=100.0))
net.action = sp.NeuronGroup(4, sp.LIF(tau=20.0))
net.fc = sp.Dense(net.cue, net.action, 0.1 + 0.02 * torch.rand(4, 60))
# The first neuron to fire tends to silence the rest, so that mostly its synapses become eligible.
net.choice = sp.WinnerTakeAll(net.action, 2.0)
net.rule = sp.RewardSTDP(net.fc, learning_rate=2e-4, a_pre=0.0, w_min=0.0, w_max=0.5)
net.norm = sp.L1Normalize(net.fc, target=6.0)
net.readout = sp.Readout(net.action, "sum")
net, cues, best = net.to(device), cues.to(device), best.to(device)


def trials(count: int) -> tuple[Tensor, sp.State]:
    """Whether each trial's action was the right one, and the state that the trials left."""
    shown = torch.randint(8, (count,))
    result = net.run(cues[shown], duration=100.0)
    return result.output.argmax(1) == best[shown], result.state


def report(when: str) -> None:
    net.eval()
    print(f"{when}, accuracy: {100 * trials(1000)[0].float().mean():.1f} %")
    net.train()


report("Before")
rounds = 150 if args.quick else 300
for _ in range(rounds):
    right, state = trials(8)
    # A small reward keeps an action that is often right from taking over the other cues.
    net.rule.reinforce(torch.where(right, 0.1, -1.0), state)
report(f"After {8 * rounds:,} trials")
