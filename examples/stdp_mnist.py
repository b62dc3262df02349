"""Learn MNIST by STDP, without labels. Training digits then name the neurons, which vote."""

import argparse
import time

import torch
from torch import Tensor
from torchvision.datasets import MNIST
from tqdm import tqdm

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", help="the folder that holds MNIST/raw")
parser.add_argument("--download", action="store_true", help="fetch MNIST if it is missing")
parser.add_argument("--neurons", type=int, default=400)
parser.add_argument("--epochs", type=int, default=1)
parser.add_argument("--batch", type=int, default=8)
parser.add_argument("--steps", type=int, default=100, help="the ms for which a digit is shown")
parser.add_argument("--device", default="cpu")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="100 neurons and 2,000 digits")
args = parser.parse_args()
torch.manual_seed(args.seed)

train, test = (MNIST(args.data, train=each, download=args.download) for each in (True, False))
count, neurons = (2000, 100) if args.quick else (None, args.neurons)
images, labels = train.data[:count].to(args.device), train.targets[:count]

net = sp.DiehlCook((28, 28), neurons, presentations=args.epochs * len(images)).to(args.device)
start = time.perf_counter()
for epoch in range(1, args.epochs + 1):
    for batch in tqdm(torch.randperm(len(images)).split(args.batch), f"epoch {epoch}"):
        net(images[batch] / 255, steps=args.steps)
print(f"Trained {neurons} neurons in {time.perf_counter() - start:.0f} s")


def counts(images: Tensor, purpose: str) -> Tensor:
    batches = tqdm(images.to(args.device).split(100), purpose)
    return torch.cat([net.eval()(batch / 255, steps=args.steps) for batch in batches]).cpu()


assignments = sp.assign_labels(counts(images, "labelling"), labels)
guesses = sp.vote(counts(test.data[:count], "testing"), assignments)
print(f"Test accuracy: {100 * (guesses == test.targets[:count]).float().mean():.2f} %")
