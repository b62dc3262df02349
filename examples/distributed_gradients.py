"""Train on MNIST in several processes: torchrun --nproc-per-node 2 distributed_gradients.py DIR"""

import argparse
import os

import torch
from torch import distributed, nn
from torchvision.datasets import MNIST

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", help="the folder that holds MNIST/raw")
parser.add_argument("--epochs", type=int, default=2)
parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
parser.add_argument("--quick", action="store_true", help="3,000 digits")
args = parser.parse_args()

device = f"cuda:{os.environ['LOCAL_RANK']}" if args.device == "cuda" else "cpu"
distributed.init_process_group("nccl" if args.device == "cuda" else "gloo")
rank, processes = distributed.get_rank(), distributed.get_world_size()
train, test = (MNIST(args.data, train=each) for each in (True, False))
count = 3000 if args.quick else len(train)

torch.manual_seed(0)
layers = nn.Flatten(), nn.Linear(784, 400), sp.LIF(), nn.Linear(400, 10), sp.LI()
net = sp.Sequential(sp.Input((28, 28), sp.Constant()), *layers, readout="mean").to(device)
shared = nn.parallel.DistributedDataParallel(net)
optimiser = torch.optim.Adam(net.parameters(), 1e-3)

for _ in range(args.epochs):
    for batch in torch.randperm(count).split(100):  # The same order everywhere.
        own = batch[rank::processes]
        logits = shared(train.data[own].to(device) / 255, steps=10)
        optimiser.zero_grad()
        nn.functional.cross_entropy(logits, train.targets[own].to(device)).backward()
        optimiser.step()

if rank == 0:
    with torch.no_grad():
        guesses = net.eval()(test.data[:count].to(device) / 255, steps=10).argmax(1).cpu()
    print(f"Test accuracy: {100 * (guesses == test.targets[:count]).float().mean():.2f} %")
distributed.destroy_process_group()
