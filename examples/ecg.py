"""Label each step of a heart recording with two recurrent layers of adaptive neurons.

With --online it learns as the recording goes by, in pieces of a few steps, from eligibility traces.
A tenth of the steps have no label. As is usual with these data, they count as class 0.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="ecg.npz: the QT Database, coded as spikes")
parser.add_argument("--epochs", type=int, help="150, or online 8")
parser.add_argument("--width", type=int, default=72, help="the neurons of each layer")
parser.add_argument("--rate", type=float, help="the highest learning rate: 0.02, or online 0.006")
parser.add_argument("--dropout", type=float, default=0.2)
parser.add_argument("--online", type=int, metavar="STEPS", help="the length of a piece")
parser.add_argument("--repeat", type=int, default=1, help="join this many copies of each recording")
parser.add_argument("--validate", action="store_true", help="score a tenth of the training set")
parser.add_argument("--device", default="cpu")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="two epochs of 300 steps")
args = parser.parse_args()
epochs = 2 if args.quick else args.epochs or (8 if args.online else 150)
rate, BATCH = args.rate or (0.006 if args.online else 0.02), 32
RANGES = {"tau": (5.0, 25.0), "tau_w": (60.0, 300.0), "a": (0.0, 120.0), "b": (0.0, 240.0)}

with np.load(args.data) as file:
    x, y, test_x, test_y = (
        torch.tensor(file[name][:, : 300 if args.quick else None]).transpose(0, 1).to(args.device)
        for name in ("x_train", "y_train", "x_test", "y_test")
    )
x, test_x, y, test_y = x.float(), test_x.float(), y.byte().argmax(2), test_y.byte().argmax(2)
if args.validate:
    held = torch.arange(x.shape[1]) % 10 == 0
    x, y, test_x, test_y = x[:, ~held], y[:, ~held], x[:, held], y[:, held]


def layer(inputs: int) -> list[nn.Module]:
    values = {
        name: sp.Learnable(torch.empty(args.width).uniform_(low, high), low, high)
        for name, (low, high) in RANGES.items()
    }
    feedback = nn.Linear(args.width, args.width, bias=False)
    nn.init.orthogonal_(feedback.weight)
    neurons = sp.Recurrent(sp.AdLIF(**values, surrogate=sp.Exponential(5.0, peak=0.5)), feedback)
    return [nn.Linear(inputs, args.width), neurons, sp.Dropout(args.dropout)]


torch.manual_seed(args.seed)
readout = nn.Linear(args.width, 6), sp.LI(3.0, drive="current")
net = sp.Block(*layer(4), *layer(args.width), *readout).to(args.device)

# Adam moves every parameter at about its rate, so one with a wide range needs a higher rate.
groups = []
for name, parameter in net.named_parameters():
    low, high = RANGES.get(name.rpartition(".")[2], (0.0, 1.0))
    groups.append({"params": [parameter], "lr": rate * (high - low)})
optimiser = torch.optim.Adam(groups)
length = len(x) * args.repeat
piece = args.online or length
updates = epochs * len(range(0, x.shape[1], BATCH)) * len(range(0, length, piece))
schedule = torch.optim.lr_scheduler.OneCycleLR(
    optimiser, [group["lr"] for group in groups], total_steps=updates, pct_start=0.1
)


def learn(x: Tensor, y: Tensor) -> None:
    """From one batch of recordings, with an update after each piece."""
    state = None
    for inputs, labels in zip(x.split(piece), y.split(piece), strict=True):
        result = sp.run(net, inputs, state, eligibility=bool(args.online))
        optimiser.zero_grad()
        nn.functional.cross_entropy(result.output.flatten(0, 1), labels.flatten()).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        state = result.state.detach()


def peak_memory() -> float:
    """In MB."""
    if x.is_cuda:
        return torch.cuda.max_memory_allocated() / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


start = time.perf_counter()
net(x[:2, :2]).sum().backward()  # Loads the compiler, so that its memory is not counted.
idle = peak_memory()
for _ in range(epochs):
    for batch in torch.randperm(x.shape[1]).split(BATCH):
        learn(x[:, batch].repeat(args.repeat, 1, 1), y[:, batch].repeat(args.repeat, 1))
print(f"Trained in {time.perf_counter() - start:.0f} s, with {peak_memory() - idle:.0f} MB more.")
with torch.no_grad():
    right = net.eval()(test_x).argmax(2) == test_y
print(f"{'Held-out' if args.validate else 'Test'} accuracy: {100 * right.float().mean():.2f} %")
