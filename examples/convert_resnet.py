"""Trains a small ordinary ResNet on CIFAR-10, converts it, and scores it at each number of steps.

DIR is as for cifar10.py. With --qcfs the network is trained with staircases in place of ReLUs.
--spikingjelly also scores what that library's converter makes of the same network.
"""

import argparse
import copy
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from cifar10 import load, pictures
from torch import Tensor, nn

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, metavar="DIR")
parser.add_argument("--download", action="store_true")
parser.add_argument("--epochs", type=int, default=4)
parser.add_argument("--qcfs", type=int, metavar="LEVELS")
parser.add_argument("--steps", type=int, nargs="+", default=[1, 2, 4, 8, 16, 32, 64])
parser.add_argument("--spikingjelly", action="store_true")
parser.add_argument("--validate", action="store_true", help="score 1,000 held-out training images")
parser.add_argument("--quick", action="store_true", help="two batches an epoch")
parser.add_argument("--device", default="cpu")
args = parser.parse_args()
BATCH, WIDTH = 64, 24


def conv_norm(before: int, after: int, size: int, stride: int = 1) -> nn.Module:
    conv = nn.Conv2d(before, after, size, stride, size // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(after))


def activation() -> nn.Module:
    return sp.QCFS(args.qcfs) if args.qcfs else nn.ReLU()


class Residual(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        stride = after // before
        first, second = conv_norm(before, after, 3, stride), conv_norm(after, after, 3)
        self.body, self.last = nn.Sequential(first, activation(), second), activation()
        self.shortcut = nn.Identity() if stride == 1 else conv_norm(before, after, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return self.last(self.body(x) + self.shortcut(x))


torch.manual_seed(0)
(x, y), (test_x, test_y) = (load(args.data, train, args.download) for train in (True, False))
order = torch.randperm(len(x))  # The files are sorted by class.
x, y = x[order], y[order]
if args.validate:
    x, y, test_x, test_y = x[1000:], y[1000:], x[:1000], y[:1000]
count = 2 * BATCH if args.quick else None
x, y, test_x, test_y = (each[:count].to(args.device) for each in (x, y, test_x, test_y))

ann = nn.Sequential(
    conv_norm(3, WIDTH, 3, 2),
    activation(),
    *(Residual(WIDTH * a, WIDTH * b) for a, b in ((1, 1), (1, 2), (2, 4))),
    nn.AdaptiveAvgPool2d(1),
    nn.Flatten(),
    nn.Linear(4 * WIDTH, 10),
).to(args.device)
optimiser = torch.optim.AdamW(ann.parameters(), weight_decay=0.05)
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, args.epochs * len(y.split(BATCH)))
start = time.perf_counter()
for _ in range(args.epochs):
    for batch in torch.randperm(len(x)).split(BATCH):
        optimiser.zero_grad()
        # With channels last, some releases of oneDNN hang in a strided 1×1 convolution's gradient.
        images = pictures(x[batch], augment=True).contiguous()
        nn.functional.cross_entropy(ann(images), y[batch]).backward()
        optimiser.step()
        schedule.step()
print(f"Trained in {time.perf_counter() - start:.0f} s.")


@torch.no_grad()
def answers_of(scores: Callable[[Tensor], Tensor]) -> Tensor:
    """`scores` may give those of several numbers of steps, along a first axis."""
    return torch.cat([scores(pictures(some)).argmax(-1) for some in test_x.split(20)], -1)


def percentages(is_same: Tensor) -> str:
    return ", ".join(f"{100 * each:.2f} %" for each in is_same.float().mean(-1).view(-1))


def report(title: str, scores: Callable[[Tensor], Tensor]) -> None:
    answers = answers_of(scores)
    print(f"{title}, accuracy: {percentages(answers == test_y)}")
    print(f"  Answers as the original's: {percentages(answers == original)}", flush=True)


original = answers_of(ann.eval().to(memory_format=torch.channels_last))
print(f"The original, accuracy: {percentages(original == test_y)}")
batches = [pictures(some) for some in x[:1024].split(128)]
snn = sp.from_ann(ann, batches)
for steps in args.steps:
    report(f"{steps} steps", partial(snn, steps=steps))

if args.spikingjelly:
    from spikingjelly.activation_based import ann2snn, functional

    def in_steps(net: nn.Module, images: Tensor) -> Tensor:
        functional.reset_net(net)
        sums = torch.stack([net(images) for _ in range(max(args.steps))]).cumsum(0)
        return sums[[steps - 1 for steps in args.steps]]

    # Its default; and with a threshold for each channel, and a start halfway up to that.
    for options in ({}, {"mode": "99.9%", "channel_wise": True, "half_threshold": True}):
        converter = ann2snn.Converter(ann2snn.RateCodingRecipe(batches, **options))
        report(
            f"SpikingJelly with {options}", partial(in_steps, converter.convert(copy.deepcopy(ann)))
        )
