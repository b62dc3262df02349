"""A classifier trained by surrogate gradients."""

import math

import torch
from torch import Tensor, nn
from tqdm import tqdm

import spiking as sp
from spiking.demo.digits import Digits

STEPS, _BATCH = 10, 100


def train_and_test(
    train: Digits, test: Digits, surrogate: sp.Surrogate, epochs: int
) -> tuple[sp.Network, float]:
    """The trained network, and the share of the test digits that it gets right."""
    net = sp.Sequential(
        {
            "input": sp.Input(784, sp.Poisson(max_rate=1000.0)),
            "fc1": nn.Linear(784, 400),
            "hidden": sp.LIF(surrogate=surrogate),
            "fc2": nn.Linear(400, 10),
            "out": sp.LI(),
        },
        readout="mean",
    ).to(train.images.device)
    updates = epochs * math.ceil(len(train.labels) / _BATCH)
    optimiser = torch.optim.AdamW(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=updates)
    with tqdm(total=updates, desc="training", unit="batch") as progress:
        for _ in range(epochs):
            for batch in torch.randperm(len(train.labels)).split(_BATCH):
                logits = net(_shifted(train.images[batch]).flatten(1), steps=STEPS)
                loss = sp.losses.rate_loss(logits, train.labels[batch])
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                schedule.step()
                progress.set_postfix(loss=f"{loss.item():.3f}", refresh=False)
                progress.update()
    with torch.no_grad():
        logits = torch.cat(
            [net.eval()(images, steps=STEPS) for images in test.images.flatten(1).split(500)]
        )
    return net, (logits.argmax(1) == test.labels).float().mean().item()


def _shifted(images: Tensor) -> Tensor:
    """Moved by up to one pixel each way."""
    return images.roll(torch.randint(-1, 2, (2,)).tolist(), (1, 2))
