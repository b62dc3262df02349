"""Random parameter objects. They draw from PyTorch's generator, and so follow its seed."""

import math
import numbers

import torch
from torch import Tensor

from spiking.parameters.expression import Expression, call_text, require
from spiking.parameters.sites import Sites

__all__ = ["exponential", "lognormal", "normal", "uniform"]


def uniform(min: float = 0.0, max: float = 1.0) -> Expression:
    """Evenly spread from `min` up to `max`."""
    drawn = _distribution("uniform", "uniform_", min=min, max=max)
    require(min <= max, drawn, "min <= max")
    return drawn


def normal(mean: float = 0.0, std: float = 1.0) -> Expression:
    """Normally distributed."""
    drawn = _distribution("normal", "normal_", mean=mean, std=std)
    require(std >= 0, drawn, "std >= 0")
    return drawn


def exponential(beta: float = 1.0) -> Expression:
    """Exponentially distributed, with the mean `beta`."""
    text = _text("exponential", beta=beta)
    require(beta > 0, text, "beta > 0")
    return Expression(text, _draw, "exponential_", 1 / beta)


def lognormal(mean: float = 0.0, std: float = 1.0) -> Expression:
    """A value whose logarithm is `normal(mean, std)`."""
    drawn = _distribution("lognormal", "log_normal_", mean=mean, std=std)
    require(std > 0, drawn, "std > 0")
    return drawn


def _text(name: str, **arguments: float) -> str:
    text = call_text(f"random.{name}", **arguments)
    plain = all(isinstance(x, numbers.Real) and math.isfinite(x) for x in arguments.values())
    require(plain, text, "plain, finite numbers; to vary them, add to it or multiply it")
    return text


def _distribution(name: str, method: str, **arguments: float) -> Expression:
    return Expression(_text(name, **arguments), _draw, method, *arguments.values())


def _draw(sites: Sites, method: str, *arguments: float) -> Tensor:
    return getattr(torch.empty(sites.shape, dtype=torch.float64, device="cpu"), method)(*arguments)
