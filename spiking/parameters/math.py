"""Functions of parameter objects."""

import torch
from torch import Tensor

from spiking.parameters.expression import (
    Expression,
    Operand,
    applied,
    call_text,
    evaluate,
    require,
)
from spiking.parameters.sites import Sites

__all__ = ["cos", "exp", "max", "min", "redraw", "sin"]

_MOST_DRAWS = 1000


def exp(x: Operand) -> Expression:
    """The exponential of x."""
    return applied("math.exp", torch.exp, x)


def sin(x: Operand) -> Expression:
    """The sine of x, in radians."""
    return applied("math.sin", torch.sin, x)


def cos(x: Operand) -> Expression:
    """The cosine of x, in radians."""
    return applied("math.cos", torch.cos, x)


def min(x: Operand, value: Operand) -> Expression:
    """The smaller of the two."""
    return applied("math.min", torch.minimum, x, value)


def max(x: Operand, value: Operand) -> Expression:
    """The larger of the two."""
    return applied("math.max", torch.maximum, x, value)


def redraw(x: Operand, min: float, max: float) -> Expression:
    """x, drawn again wherever it is below `min` or above `max`, up to 1,000 times."""
    text = call_text("math.redraw", x, min=min, max=max)
    require(not isinstance(min <= max, Expression), text, "plain limits")
    require(min <= max, text, "min <= max")
    return Expression(text, _redraw, text, x, min, max)


def _redraw(sites: Sites, text: str, x: Operand, low: float, high: float) -> Tensor:
    values = evaluate(x, sites).expand(sites.shape).clone(memory_format=torch.contiguous_format)
    places, latest = torch.arange(values.numel(), device="cpu").view(sites.shape), values
    for draws in range(1, _MOST_DRAWS + 1):
        outside = ~((latest >= low) & (latest <= high))
        if not outside.any():
            return values
        if draws < _MOST_DRAWS:
            sites, places = sites.select(outside), places[outside]
            latest = evaluate(x, sites).expand(sites.shape)
            values.view(-1)[places] = latest
    raise ValueError(
        f"{text} found no value within its limits in {_MOST_DRAWS:,} draws, for {sites.subject}; "
        "widen them, or clip with math.min and math.max"
    )
