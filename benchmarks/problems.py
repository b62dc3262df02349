"""The networks and data of the gradient workloads, the same for every contender.

All neurons are LIF with a decay of 0.9, a threshold of 1 and a reset to 0 that takes no gradient.
The surrogate is 1/(1 + |x|)², the one that all the libraries have. The loss is the squared error of
the last layer's mean rates.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

DECAY = 0.9
#: Off the grid of the weights, since some libraries test `>` and others `>=`.
THRESHOLD = 1 + 2**-17


@dataclass
class Problem:
    """Input spikes [time, batch, ...], each layer's weight, and the first layer's recurrent one.

    A weight with four axes is a padded convolution, whose spikes go through a 2×2 maximum.
    """

    x: Tensor
    weights: list[Tensor]
    recurrent: Tensor | None
    target: Tensor

    @property
    def parameters(self) -> list[Tensor]:
        return [*self.weights, *([] if self.recurrent is None else [self.recurrent])]

    def to(self, device: str) -> "Problem":
        def moved(weight: Tensor) -> Tensor:
            return torch.nn.Parameter(weight.detach().to(device))

        loop = None if self.recurrent is None else moved(self.recurrent)
        return Problem(self.x.to(device), [*map(moved, self.weights)], loop, self.target.to(device))

    def answer(self, rates: Tensor) -> dict[str, Tensor]:
        """Do the backward pass, and return the rates and the gradients."""
        gradients = torch.autograd.grad((rates - self.target).square().mean(), self.parameters)
        return {"rates": rates, **{f"gradient {k}": each for k, each in enumerate(gradients)}}


def problem(name: str, data: str) -> Problem:
    """The workload of that name. `data` is the folder that holds MNIST."""
    torch.manual_seed(0)
    if name == "mlp":
        return layers(torch.rand(30, 100, 784) < digits(data, 100), [784, 800, 10])
    if name == "stream":
        task = problem("mlp", data)
        return replace(task, x=task.x[:, :1].contiguous())
    if name == "conv":
        x = (torch.rand(10, 64, 784) < digits(data, 64)).unflatten(-1, (1, 28, 28))
        shapes = [(16, 1, 3, 3), (32, 16, 3, 3), (10, 32 * 7 * 7)]
        weights = [_weight(shape, 1.0) for shape in shapes]
        return Problem(x.float(), weights, None, torch.rand(64, 10) * 0.2)
    if name == "recurrent":
        return layers(torch.rand(250, 32, 700) < 0.04, [700, 256, 20], recurrent=True)
    return layers(torch.rand(500, 16, 512) < 0.05, [512, 512])


def on_problem(name: str, data: str, device: str, job: Any, *others: Any, **options: Any) -> Any:
    """Set a job up on that workload, in the process that will run it."""
    return job(problem(name, data).to(device), *others, **options)


def digits(data: str, count: int) -> Tensor:
    """The first training digits of MNIST, [count, 784], from 0 to 1."""
    from torchvision.datasets import MNIST

    return MNIST(data).data[:count].flatten(1) / 255


def _weight(shape: tuple[int, ...], gain: float) -> Tensor:
    """On a binary grid, sums of weights are exact in whatever order a library adds them."""
    values = torch.randn(shape) * gain / math.prod(shape[1:]) ** 0.5
    return torch.nn.Parameter((values * 2**16).round() / 2**16)


def layers(x: Tensor, sizes: list[int], *, recurrent: bool = False) -> Problem:
    weights = [_weight((post, pre), 2.0) for pre, post in pairwise(sizes)]
    loop = _weight((sizes[1], sizes[1]), 0.5) if recurrent else None
    return Problem(x.float(), weights, loop, torch.rand(x.shape[1], sizes[-1]) * 0.2)
