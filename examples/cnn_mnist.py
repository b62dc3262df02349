"""Train a spiking convolutional network on MNIST, from PyTorch's layers."""

import argparse
import time

import torch
from torch import nn
from torchvision.datasets import MNIST

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", help="the folder that holds MNIST/raw")
parser.add_argument("--download", action="store_true", help="fetch MNIST if it is missing")
parser.add_argument("--epochs", type=int, default=8)
parser.add_argument("--device", default="cpu")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="one epoch on 3,000 digits")
args = parser.parse_args()
torch.manual_seed(args.seed)

train, test = (MNIST(args.data, train=each, download=args.download) for each in (True, False))
epochs, count = (1, 3000) if args.quick else (args.epochs, len(train))
STEPS, BATCH = 4, 100

lif = sp.LIF(tau=5.0, surrogate=sp.ATan())
net = sp.Sequential(
    sp.Input((1, 28, 28), sp.Constant()),
    *(nn.Conv2d(1, 16, 5), nn.MaxPool2d(2), nn.BatchNorm2d(16), lif),
    *(nn.Conv2d(16, 32, 5), nn.MaxPool2d(2), nn.BatchNorm2d(32), lif),
    *(nn.Flatten(), nn.Linear(512, 256), nn.BatchNorm1d(256), lif),
    *(nn.Linear(256, 10), sp.LI(tau=5.0)),
    readout="mean",
).to(args.device)


def distorted(images: torch.Tensor) -> torch.Tensor:
    """Each image turned, stretched and moved a little."""
    warp = torch.eye(2, 3) + 0.06 * torch.randn(len(images), 2, 3)
    grid = nn.functional.affine_grid(warp, list(images.shape), align_corners=False)
    return nn.functional.grid_sample(images, grid, align_corners=False)


optimiser = torch.optim.AdamW(net.parameters(), weight_decay=0.05, fused=True)
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, epochs * count // BATCH)
start = time.perf_counter()
for epoch in range(1, epochs + 1):
    for batch in torch.randperm(count).split(BATCH):
        logits = net(distorted(train.data[batch, None] / 255).to(args.device), steps=STEPS)
        labels = train.targets[batch].to(args.device)
        loss = nn.functional.cross_entropy(logits, labels, label_smoothing=0.05)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    print(f"epoch {epoch}: loss {loss.item():.3f}, {time.perf_counter() - start:.0f} s", flush=True)

with torch.no_grad():
    batches = (test.data[:count, None] / 255).split(500)
    guesses = torch.cat([net.eval()(x.to(args.device), steps=STEPS).argmax(1) for x in batches])
print(f"Test accuracy: {100 * (guesses.cpu() == test.targets[:count]).float().mean():.2f} %")
