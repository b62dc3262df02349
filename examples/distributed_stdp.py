"""Learn MNIST by STDP in several processes: torchrun --nproc-per-node 2 distributed_stdp.py DIR"""

import argparse
import os
import time

import torch
from torch import Tensor, distributed
from torchvision.datasets import MNIST

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", help="the folder that holds MNIST/raw")
parser.add_argument("--every", type=int, default=2, help="the runs between averagings")
parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
parser.add_argument("--quick", action="store_true", help="100 neurons and 2,000 digits")
args = parser.parse_args()

device = f"cuda:{os.environ['LOCAL_RANK']}" if args.device == "cuda" else "cpu"
distributed.init_process_group("nccl" if args.device == "cuda" else "gloo")
rank, processes = distributed.get_rank(), distributed.get_world_size()
train, test = (MNIST(args.data, train=each) for each in (True, False))
count, neurons = (2000, 100) if args.quick else (len(train), 400)
share = count // processes

torch.manual_seed(rank)
# An average moves as far as one process does, so the rates are set for one process's share.
net = sp.DiehlCook((28, 28), neurons, presentations=share).to(device)
averaging = sp.Averaging(net, every=args.every)
start = time.perf_counter()
for batch in (rank * share + torch.randperm(share)).split(8):
    net(train.data[batch].to(device) / 255, steps=100)
    averaging.step()
averaging.average()


def counts(images: Tensor) -> Tensor:
    return torch.cat([net.eval()(x.to(device) / 255, steps=100) for x in images.split(100)]).cpu()


if rank == 0:
    print(f"Trained in {processes} processes in {time.perf_counter() - start:.0f} s")
    assignments = sp.assign_labels(counts(train.data[:count]), train.targets[:count])
    guesses = sp.vote(counts(test.data[:count]), assignments)
    print(f"Test accuracy: {100 * (guesses == test.targets[:count]).float().mean():.2f} %")
distributed.destroy_process_group()
