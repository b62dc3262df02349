"""What a `Target` does over all steps at once."""

import torch
from torch import Tensor

from spiking.backend.cuda.launch.edge_lists import pairs_sum


def outer_sum(a: Tensor, x: Tensor, *ends: Tensor) -> Tensor:
    """The products of pairs of neurons over all steps: of all pairs, or of those in a list."""
    return pairs_sum(a, x, *ends) if ends else a.flatten(0, 1).T @ x.flatten(0, 1)


def moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """Of half-precision values in float32, without a copy of them in that."""
    axes = [0, 1, *range(3, x.ndim)]
    if x.itemsize > 2:
        variance, mean = torch.var_mean(x, axes, correction=0)
        return mean, variance
    mean = x.mean(axes, dtype=torch.float32)
    squares = torch.linalg.vector_norm(x, dim=axes, dtype=torch.float32).square()
    return mean, (squares * (x.shape[2] / x.numel()) - mean.square()).clamp_(min=0)


def add_centred(total: Tensor, x: Tensor, mean: Tensor, slope: Tensor, constant: Tensor) -> Tensor:
    return total.add_(torch.addcmul(constant - mean * slope, x, slope))
