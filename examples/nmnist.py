"""Classify event-camera recordings of digits (N-MNIST), read by tonic."""

import argparse
import time
from pathlib import Path

import tonic
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "data", type=Path, help="the folder that holds Train/<digit>/ and Test/<digit>/"
)
parser.add_argument("--epochs", type=int, default=25)
parser.add_argument("--device", default="cpu")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="two epochs")
args = parser.parse_args()
torch.manual_seed(args.seed)
DT, NMNIST, epochs = 15.0, tonic.datasets.NMNIST, 2 if args.quick else args.epochs


def recordings(folder: str) -> list[tuple[Tensor, int]]:
    paths = sorted((args.data / folder).glob("*/*"))
    if not paths:
        parser.error(f"there are no recordings in {args.data / folder}")
    events = (tonic.io.read_mnist_file(path, NMNIST.dtype) for path in paths)
    frames = (sp.events.to_frames(each, NMNIST.sensor_size, dt=DT) > 0 for each in events)
    return list(zip(frames, (int(path.parent.name) for path in paths), strict=True))


train = DataLoader(recordings("Train"), 25, shuffle=True, collate_fn=sp.events.collate)
test = DataLoader(recordings("Test"), 100, collate_fn=sp.events.collate)
layers = nn.Flatten(), nn.Linear(2 * 34 * 34, 256), sp.LIF(60.0), nn.Linear(256, 10), sp.LI(60.0)
net = sp.Sequential(sp.Input((2, 34, 34)), *layers, readout="mean", dt=DT).to(args.device)

optimiser = torch.optim.AdamW(net.parameters(), weight_decay=0.05, fused=True)
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, epochs * len(train))
start = time.perf_counter()
for _ in range(epochs):
    for x, lengths, labels in train:
        moved = x.roll(torch.randint(-2, 3, (2,)).tolist(), (3, 4)).to(args.device)
        logits = net(moved, lengths=lengths)
        optimiser.zero_grad()
        nn.functional.cross_entropy(logits, labels.to(args.device), label_smoothing=0.1).backward()
        optimiser.step()
        schedule.step()
print(f"Trained in {time.perf_counter() - start:.0f} s")

with torch.no_grad():
    right = [net.eval()(x.to(args.device), lengths=n).argmax(1).cpu() == y for x, n, y in test]
print(f"Test accuracy: {100 * torch.cat(right).float().mean():.2f} %")
