"""Profiles over space, usually of `spatial.distance`. They are functions, and draw nothing."""

import torch
from torch import Tensor

from spiking.parameters.expression import Expression, Operand, applied, require

__all__ = ["exponential", "gamma", "gaussian", "gaussian2D"]


def exponential(x: Operand, beta: Operand = 1.0) -> Expression:
    """`exp(-x/beta)`."""
    profile = applied("spatial_distributions.exponential", _exponential, x, beta=beta)
    require(beta > 0, profile, "beta > 0")
    return profile


def gaussian(x: Operand, mean: Operand = 0.0, std: Operand = 1.0) -> Expression:
    """`exp(-(x - mean)² / (2·std²))`, which is 1 at the mean."""
    profile = applied("spatial_distributions.gaussian", _gaussian, x, mean=mean, std=std)
    require(std > 0, profile, "std > 0")
    return profile


def gaussian2D(
    x: Operand,
    y: Operand,
    mean_x: Operand = 0.0,
    mean_y: Operand = 0.0,
    std_x: Operand = 1.0,
    std_y: Operand = 1.0,
    rho: Operand = 0.0,
) -> Expression:
    """`exp(-(X² + Y² - 2·rho·X·Y) / (2·(1 - rho²)))`, with `X = (x - mean_x)/std_x`; Y alike."""
    options = {"mean_x": mean_x, "mean_y": mean_y, "std_x": std_x, "std_y": std_y, "rho": rho}
    profile = applied("spatial_distributions.gaussian2D", _gaussian_2d, x, y, **options)
    require((std_x > 0) * (std_y > 0), profile, "std_x > 0 and std_y > 0")
    require(rho * rho < 1, profile, "-1 < rho < 1")
    return profile


def gamma(x: Operand, kappa: Operand = 1.0, theta: Operand = 1.0) -> Expression:
    """The gamma density, `x^(kappa - 1)·exp(-x/theta) / (theta^kappa·Γ(kappa))`."""
    profile = applied("spatial_distributions.gamma", _gamma, x, kappa=kappa, theta=theta)
    require((kappa > 0) * (theta > 0), profile, "kappa > 0 and theta > 0")
    return profile


def _exponential(x: Tensor, beta: Tensor) -> Tensor:
    return torch.exp(x / -beta)


def _gaussian(x: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    return torch.exp((x - mean) ** 2 / (-2 * std**2))


def _gaussian_2d(
    x: Tensor, y: Tensor, mean_x: Tensor, mean_y: Tensor, std_x: Tensor, std_y: Tensor, rho: Tensor
) -> Tensor:
    x, y = (x - mean_x) / std_x, (y - mean_y) / std_y
    return torch.exp((x * x + y * y - 2 * rho * x * y) / (-2 * (1 - rho**2)))


def _gamma(x: Tensor, kappa: Tensor, theta: Tensor) -> Tensor:
    return torch.exp(torch.xlogy(kappa - 1, x) - x / theta - kappa * theta.log() - kappa.lgamma())
