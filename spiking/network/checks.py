"""Checks of the arguments that users give."""

import math
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiking.backend.tensors import has_values
from spiking.parameters.expression import Expression


def as_tensor(value: Any) -> Tensor:
    """A tensor as it is; anything else as a new tensor, with floats in PyTorch's default dtype."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, Expression):
        raise TypeError(f"no shape is known here for {value}; pass its .sample(*shape)")
    tensor = torch.from_numpy(np.array(value, order="C"))
    return tensor.to(torch.get_default_dtype()) if tensor.is_floating_point() else tensor


def as_floating(value: Any) -> Tensor:
    """As `as_tensor`, with integers and bools in PyTorch's default dtype too."""
    tensor = as_tensor(value)
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def initial_of(value: Any) -> Any:
    """What a `Learnable` starts from; anything else as it is."""
    return getattr(value, "initial", value)


def require(name: str, value: Any, holds: Callable[[Any], Any], wanted: str) -> None:
    """Raise a `ValueError` unless a test `holds` for a number, or for all of a tensor."""
    value = initial_of(value)
    if isinstance(value, Expression):
        return  # Its values are checked when they have been drawn.
    if not isinstance(value, numbers.Real):
        try:
            tensor = as_tensor(value).detach()
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a number or a tensor, not {value!r}") from None
        if not has_values(tensor) or holds(tensor).all():
            return
        value = tensor[~holds(tensor)][0].item()
    if not holds(value):
        raise ValueError(f"{name} must be {wanted}, but it is {value:g}")


def require_number(name: str, value: Any) -> None:
    require(name, value, lambda x: x == x, "a number")


def require_positive(name: str, value: Any) -> None:
    require(name, value, lambda x: x > 0, "greater than 0")


def require_non_negative(name: str, value: Any) -> None:
    require(name, value, lambda x: (x >= 0) & (x < math.inf), "finite and not negative")


def require_rate(name: str, value: Any, dt: float) -> None:
    """In Hz, for at most one spike in a step."""
    wanted = f"at most {1000 / dt:g} Hz with steps of {dt:g} ms (lower it, or dt)"
    require(name, value, lambda x: x * dt <= 1000 * (1 + 1e-9), wanted)


def require_surrogate(value: Any) -> None:
    if isinstance(value, type) or not callable(value):
        raise TypeError(f"surrogate must be an object such as STBP(), not {value!r}")


def require_plain_number(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one plain number, not {value!r}")
    require_number(name, value)


def require_bounds(low: float | None, high: float | None, prefix: str = "w_") -> None:
    """The arguments "<prefix>min" and "<prefix>max" are in order, if both are given."""
    if low is not None and high is not None and low > high:
        raise ValueError(f"{prefix}min ({low:g}) must not be above {prefix}max ({high:g})")


def require_duration(name: str, value: Any) -> None:
    """One plain, positive length of time."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number of ms, not {value!r}")
    require(name, value, lambda x: 0 < x < math.inf, "finite and greater than 0 ms")


def require_count(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, but it is {value!r}")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
