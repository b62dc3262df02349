"""A layer trained by STDP, whose neurons are labelled afterwards."""

import torch
from torch import Tensor
from tqdm import tqdm

import spiking as sp
from spiking.demo.digits import Digits

STEPS, _BATCH, _LABELLED = 100, 8, 10_000


def train_and_test(train: Digits, test: Digits, epochs: int) -> tuple[sp.Network, float]:
    """The trained network, and the share of the test digits that its neurons' vote gets right."""
    total = epochs * len(train.labels)
    net = sp.DiehlCook((28, 28), 400, presentations=total).to(train.images.device)
    with tqdm(total=total, desc="training", unit="digit") as progress:
        for _ in range(epochs):
            for batch in torch.randperm(len(train.labels)).split(_BATCH):
                net(train.images[batch], steps=STEPS)
                progress.update(len(batch))

    def counts(images: Tensor, purpose: str) -> Tensor:
        batches = tqdm(images.split(100), desc=purpose, unit="batch")
        return torch.cat([net.eval()(batch, steps=STEPS) for batch in batches])

    chosen = torch.randperm(len(train.labels))[:_LABELLED]
    assignments = sp.assign_labels(counts(train.images[chosen], "labelling"), train.labels[chosen])
    guesses = sp.vote(counts(test.images, "testing"), assignments)
    return net, (guesses == test.labels).float().mean().item()
