"""A classifier trained by surrogate gradients."""

import math

import torch
from torch import Tensor, nn
from tqdm import tqdm

import spiking as sp
from spiking.demo.digits import Digits

_STEPS, _BATCH = 10, 100


def train_and_test(train: Digits, test: Digits, surrogate: sp.Surrogate, epochs: int) -> float:
    """The share of the test digits that the trained network gets right."""
    net = sp.Sequential(
        sp.Input((28, 28), sp.Poisson(max_rate=1000.0)),
        nn.Flatten(),
        nn.Linear(784, 400),
        sp.LIF(surrogate=surrogate),
        nn.Linear(400, 10),
        sp.LI(),
        readout="mean",
    ).to(train.images.device)
    updates = epochs * math.ceil(len(train.labels) / _BATCH)
    optimiser = torch.optim.AdamW(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=updates)
    with tqdm(total=updates, desc="training", unit="batch") as progress:
        for _ in range(epochs):
            for batch in torch.randperm(len(train.labels)).split(_BATCH):
                logits = net(_shifted(train.images[batch]), steps=_STEPS)
                loss = sp.losses.rate_loss(logits, train.labels[batch])
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                schedule.step()
                progress.set_postfix(loss=f"{loss.item():.3f}", refresh=False)
                progress.update()
    with torch.no_grad():
        logits = torch.cat([net.eval()(images, steps=_STEPS) for images in test.images.split(500)])
    return (logits.argmax(1) == test.labels).float().mean().item()


def _shifted(images: Tensor) -> Tensor:
    """Moved by up to one pixel each way."""
    return images.roll(torch.randint(-1, 2, (2,)).tolist(), (1, 2))
