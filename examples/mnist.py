"""Train a 784-800-10 spiking network on MNIST, in a plain PyTorch loop."""

import argparse
import time

import torch
from torch import Tensor
from torchvision.datasets import MNIST

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", help="the folder that holds MNIST/raw")
parser.add_argument("--download", action="store_true", help="fetch MNIST if it is missing")
parser.add_argument("--epochs", type=int, default=15)
parser.add_argument("--device", default="cpu")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="one epoch on 3,000 digits")
args = parser.parse_args()
torch.manual_seed(args.seed)

train, test = (MNIST(args.data, train=each, download=args.download) for each in (True, False))
epochs, count = (1, 3000) if args.quick else (args.epochs, len(train))

net = sp.Network()
net.input = sp.Input((28, 28), sp.Constant())
net.hidden = sp.NeuronGroup(800, sp.LIF(surrogate=sp.STBP()))
net.out = sp.NeuronGroup(10, sp.LI())
net.fc1 = sp.Dense(net.input, net.hidden, 0.02 * torch.randn(800, 784), bias=True)
net.fc2 = sp.Dense(net.hidden, net.out, bias=True)
net.readout = sp.Readout(net.out, "mean")
net.to(args.device)


def shifted(images: Tensor) -> Tensor:
    """Each image moved by up to one pixel each way."""
    windows = torch.nn.functional.pad(images, (1, 1, 1, 1)).unfold(1, 28, 1).unfold(2, 28, 1)
    return windows[torch.arange(len(images)), *torch.randint(3, (2, len(images)))]


optimiser = torch.optim.AdamW(net.parameters(), weight_decay=0.05, fused=True)
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=epochs * count // 100)
start = time.perf_counter()
for epoch in range(1, epochs + 1):
    for batch in torch.randperm(count).split(100):
        logits = net(shifted(train.data[batch] / 255).to(args.device), steps=10)
        labels = train.targets[batch].to(args.device)
        loss = torch.nn.functional.cross_entropy(logits, labels, label_smoothing=0.05)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    print(f"epoch {epoch}: loss {loss.item():.3f}, {time.perf_counter() - start:.0f} s", flush=True)

with torch.no_grad():
    guesses = net.eval()(test.data.to(args.device) / 255, steps=10).argmax(1).cpu()
print(f"Test accuracy: {100 * (guesses == test.targets).float().mean():.2f} %")
