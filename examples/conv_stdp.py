"""Learn edge filters from MNIST by STDP, without labels; then classify their spike counts."""

import argparse
import time
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torchvision.datasets import MNIST
from tqdm import tqdm

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", help="the folder that holds MNIST/raw")
parser.add_argument("--download", action="store_true", help="fetch MNIST if it is missing")
parser.add_argument("--out", default="filters.png", help="where to draw the filters")
parser.add_argument("--digits", type=int, default=1000, help="how many digits STDP sees")
parser.add_argument("--device", default="cpu")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="a twentieth of the digits")
args = parser.parse_args()
torch.manual_seed(args.seed)

train, test = (MNIST(args.data, train=each, download=args.download) for each in (True, False))
share = 20 if args.quick else 1
MAPS, STEPS = 16, 10


def retina(images: Tensor) -> Tensor:
    """Two channels: where a pixel is brighter than its surroundings, and where it is darker."""
    x = images[:, None].to(args.device) / 255
    contrast = 2 * (x - nn.functional.avg_pool2d(x, 5, 1, 2))
    return torch.cat([contrast, -contrast], 1).clamp(0, 1)


class Fair(sp.IF):
    """A map that fires more than the others raises its threshold, so that every map learns."""

    def learned(self) -> dict[str, float]:
        return {"theta": 0.0}

    def step(self, s: Any, dt: Tensor) -> None:
        self.fire(s, s.v + s.input, self.threshold + s.theta, dt)
        counts = s.spikes.sum(0).sum((1, 2), keepdim=True)
        s.theta = s.theta + 1e-3 * (counts - counts.mean())


net = sp.Network()
net.input = sp.Input((2, 28, 28), sp.Latency(threshold=0.1))
net.maps = sp.NeuronGroup((MAPS, 24, 24), Fair(threshold=8.0, refractory=STEPS))
net.conv = sp.Conv(net.input, net.maps, 5, weight=0.4 + 0.1 * torch.rand(MAPS, 2, 5, 5))
net.competition = sp.WinnerTakeAll(net.maps, 100.0, axis=0)
net.stdp = sp.OnlineSTDP(net.conv, a_post=4e-4, a_pre=0.0, w_min=0.0, w_max=1.0)
net.norm = sp.L1Normalize(net.conv, 20.0)
net.to(args.device)

start = time.perf_counter()
for images in tqdm(train.data[: args.digits // share].split(10), "learning"):
    net(retina(images), steps=STEPS)
print(f"Learned {MAPS} filters in {time.perf_counter() - start:.0f} s")

weight = net.conv.weight.detach()
figure, panels = plt.subplots(2, MAPS // 2, figsize=(MAPS // 2, 2.2), layout="constrained")
for axes, (on, off) in zip(panels.flat, weight.cpu().numpy(), strict=True):
    axes.imshow(on - off, cmap="RdBu_r", vmin=-1, vmax=1)
    axes.set_axis_off()
figure.savefig(args.out)

# The same kernels, fixed and without competition, and then spike counts over blocks of 4×4.
reader = sp.Network()
reader.input = sp.Input(net.input.shape, net.input.encoder)
reader.maps = sp.NeuronGroup(net.maps.shape, sp.IF(threshold=8.0))
reader.conv = sp.Conv(reader.input, reader.maps, 5, weight=weight)
reader.readout = sp.Readout(reader.maps, "sum")
reader.to(args.device)


@torch.no_grad()
def features(data: MNIST) -> tuple[Tensor, Tensor]:
    count = len(data) // share
    counts = (reader(retina(x), steps=STEPS) for x in tqdm(data.data[:count].split(40), "reading"))
    pooled = [nn.functional.avg_pool2d(each, 4).flatten(1) for each in counts]
    return torch.cat(pooled), data.targets[:count].to(args.device)


x, labels = features(train)
mean, spread = x.mean(0), x.std(0) + 0.01
x = (x - mean) / spread
classifier = nn.Linear(x.shape[1], 10, device=args.device)
optimiser = torch.optim.LBFGS(classifier.parameters(), max_iter=100, line_search_fn="strong_wolfe")


def loss() -> Tensor:
    optimiser.zero_grad()
    value = nn.functional.cross_entropy(classifier(x), labels)
    value = value + 1e-4 * classifier.weight.square().sum()
    value.backward()
    return value


optimiser.step(loss)
x, labels = features(test)
guesses = classifier((x - mean) / spread).argmax(1)
print(f"Test accuracy: {100 * (guesses == labels).float().mean():.2f} %")
