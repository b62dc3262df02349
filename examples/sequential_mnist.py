"""Classify digits that arrive one pixel at a time, in 784 steps, with resonating neurons."""

import argparse
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torchvision.datasets import MNIST

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", help="the folder that holds MNIST/raw")
parser.add_argument("--epochs", type=int, default=12)
parser.add_argument("--width", type=int, default=256)
parser.add_argument("--rate", type=float, default=0.07, help="the highest learning rate")
parser.add_argument("--validate", action="store_true", help="score the last 5,000 training digits")
parser.add_argument("--time", action="store_true", help="only time a batch, beside a plain loop")
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help="one epoch of 3,000 digits")
args = parser.parse_args()
epochs, BATCH = 1 if args.quick else args.epochs, 64

train, test = (MNIST(args.data, train=each) for each in (True, False))
(x, y), (test_x, test_y) = (
    ((each.data.flatten(1) / 255).to(args.device), each.targets.to(args.device))
    for each in (train, test)
)
if args.validate:
    x, y, test_x, test_y = x[:-5000], y[:-5000], x[-5000:], y[-5000:]
if args.quick:
    x, y, test_x, test_y = x[:3000], y[:3000], test_x[:500], test_y[:500]

torch.manual_seed(0)
neurons = sp.BRF(
    sp.Learnable(sp.random.uniform(0.0, 90.0), 0.0, 95.0),
    sp.Learnable(sp.random.uniform(0.1, 1.0), 0.0),
    surrogate=sp.STBP(0.25, peak=0.4),
)
net = sp.Sequential(
    sp.Input(1),
    nn.Linear(1, args.width, bias=False),
    sp.Recurrent(neurons, nn.Linear(args.width, args.width, bias=False)),
    nn.Linear(args.width, 10),
    sp.LI(100.0, drive="current"),
    readout="last",
).to(args.device)
nn.init.uniform_(net[1].weight, -20.0, 20.0)


def pixels(images: Tensor) -> Tensor:
    """[784, batch, 1]."""
    return images.T[..., None].contiguous()


def plain_loop(x: Tensor) -> Tensor:
    """The same network on the same parameters, with the products that can be out of the loop."""
    cells = net[2]
    turn, damping = 0.01 * cells.omega, 0.01 * cells.b_offset
    kept = (1 - turn**2).sqrt() - damping
    v = w = q = z = x.new_zeros(x.shape[1], args.width)
    spikes = []
    for current in (x @ net[1].weight.T).unbind(0):
        current, k = torch.addmm(current, z, cells.feedback.weight.T), kept - 0.01 * q
        v, w = k * v - turn * w + 0.01 * current, turn * v + k * w
        spikes.append(z := neurons.surrogate(v - 1 - q))
        q = 0.9 * q + z
    ages = torch.arange(len(x) - 1, -1, -1, device=x.device)
    shares = torch.exp(-ages / 100) - torch.exp(-(ages + 1) / 100)
    return torch.tensordot(shares, torch.stack(spikes) @ net[3].weight.T + net[3].bias, 1)


def seconds(forward: Callable[[Tensor], Tensor]) -> float:
    start = time.perf_counter()
    loss = nn.functional.cross_entropy(forward(pixels(x[:BATCH])), y[:BATCH])
    loss.backward()
    loss.item()
    return time.perf_counter() - start


if args.time:
    torch.testing.assert_close(*(f(pixels(x[:4])) for f in (net, plain_loop)), atol=2e-3, rtol=0)
    for name, forward in (("spiking", net), ("A plain loop", plain_loop)):
        print(
            f"{name}: {1000 * statistics.median(seconds(forward) for _ in range(9)):.0f} ms a batch"
        )
    raise SystemExit

# Large recurrent weights make the network chaotic, so they learn more slowly than the rest.
gains = {"1.weight": 3.0, "2.feedback.weight": 0.1}
rates = [args.rate * gains.get(name, 1.0) for name, _ in net.named_parameters()]
optimiser = torch.optim.Adam([{"params": [each]} for each in net.parameters()])
updates = epochs * len(range(0, len(x), BATCH))
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rates, updates, pct_start=0.05)
start = time.perf_counter()
for epoch in range(1, epochs + 1):
    losses = []
    for batch in torch.randperm(len(x)).split(BATCH):
        optimiser.zero_grad()
        loss = nn.functional.cross_entropy(net(pixels(x[batch])), y[batch])
        loss.backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        losses.append(loss.detach())
    elapsed = time.perf_counter() - start
    print(f"epoch {epoch}: loss {torch.stack(losses).mean():.3f}, {elapsed:.0f} s", flush=True)
with torch.no_grad():
    answers = torch.cat([net.eval()(pixels(some)).argmax(1) for some in test_x.split(500)])
accuracy = 100 * (answers == test_y).float().mean()
print(f"{'Held-out' if args.validate else 'Test'} accuracy: {accuracy:.2f} %")
