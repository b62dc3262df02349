"""What a `Target` does over all steps at once, in PyTorch's own kernels."""

import torch
from torch import Tensor

from spiking.backend.graph.operations import OPERATIONS


def outer_sum(a: Tensor, x: Tensor, *ends: Tensor) -> Tensor:
    """The products of pairs of neurons over all steps: of all pairs, or of those in a list."""
    if not ends:
        return a.flatten(0, 1).T @ x.flatten(0, 1)
    pairs = OPERATIONS["edge_pairs"].torch
    return sum((pairs(*step, *ends) for step in zip(a, x, strict=True)), a.new_zeros(()))


def moments(x: Tensor) -> tuple[Tensor, Tensor]:
    variance, mean = torch.var_mean(x, [0, 1, *range(3, x.ndim)], correction=0)
    return mean, variance


def add_centred(total: Tensor, x: Tensor, mean: Tensor, slope: Tensor, constant: Tensor) -> Tensor:
    return total.addcmul_(x, slope).add_(constant - mean * slope)
