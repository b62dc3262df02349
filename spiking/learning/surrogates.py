"""Surrogate gradients: a step going forward, and a smooth stand-in for its slope going back."""

import math
from dataclasses import KW_ONLY
from typing import Any

import torch
from torch import Tensor

from spiking.backend import Symbol
from spiking.backend.describe.tracing import trace_spike
from spiking.backend.graph.operations import heaviside
from spiking.backend.internals import is_traced
from spiking.network.checks import require_non_negative, require_positive
from spiking.network.immutable import Immutable


class _Spike(torch.autograd.Function):
    """The step, with a surrogate's slope in both directions of differentiation."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, surrogate: "Surrogate") -> Tensor:
        return heaviside(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.surrogate = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.surrogate.derivative(*ctx.saved_tensors), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent * ctx.surrogate.derivative(*ctx.saved_tensors)


class Surrogate(Immutable):
    """Called on `x = v - threshold`, gives `x >= 0` in the dtype of x, and NaN where x is NaN.

    For a new one, subclass it and write `derivative`. It is fused like the built-in ones.

    Example:
        >>> class Laplace(Surrogate):
        ...     width: float = 0.5
        ...
        ...     def derivative(self, x):
        ...         return torch.exp(-x.abs() / self.width)
    """

    def derivative(self, x: Tensor) -> Tensor:
        """The slope that the backward pass uses, in elementwise tensor arithmetic."""
        raise NotImplementedError(f"{type(self).__name__} needs a method derivative(self, x)")

    def __call__(self, x: Tensor) -> Tensor:
        if isinstance(x, Symbol):
            return trace_spike(x, self.__call__, self.derivative)
        # Without a gradient to give, the bookkeeping of autograd would be most of the cost.
        return _Spike.apply(x, self) if x.requires_grad or is_traced() else heaviside(x)


class _Peaked(Surrogate):
    """A surrogate with one positive parameter for its width, and a height at 0 that can be set."""

    _: KW_ONLY
    peak: float | None = None

    def check(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name != "peak":
                (require_non_negative if name == "peak" else require_positive)(name, value)

    def _height(self, default: Any) -> Any:
        return default if self.peak is None else self.peak


class STCA(_Peaked):
    """A rectangle: `1/alpha` where `abs(x) < alpha`, else 0. `peak` replaces the height."""

    alpha: float = 0.5

    def derivative(self, x: Tensor) -> Tensor:
        return (x.abs() < self.alpha).to(x.dtype) * self._height(1 / self.alpha)


class STBP(_Peaked):
    """A Gaussian: `exp(-x²/(2a)) / sqrt(2πa)`. `peak` replaces the height at 0."""

    a: float = 0.5

    def derivative(self, x: Tensor) -> Tensor:
        return torch.exp(x * x * (-0.5 / self.a)) * self._height((2 * math.pi * self.a) ** -0.5)


class ATan(_Peaked):
    """`(alpha/2) / (1 + (π·alpha·x/2)²)`. `peak` replaces the height at 0."""

    alpha: float = 2.0

    def derivative(self, x: Tensor) -> Tensor:
        return self._height(self.alpha / 2) / (1 + (x * (math.pi / 2 * self.alpha)) ** 2)


class Sigmoid(_Peaked):
    """The slope of `sigmoid(alpha·x)`, which is `alpha/4` at 0. `peak` replaces that height."""

    alpha: float = 4.0

    def derivative(self, x: Tensor) -> Tensor:
        tail = torch.sigmoid(-self.alpha * x.abs())
        return tail * (1 - tail) * (4 * self._height(self.alpha / 4))


class SuperSpike(_Peaked):
    """`1 / (1 + beta·abs(x))²`. `peak` replaces the height at 0."""

    beta: float = 10.0

    def derivative(self, x: Tensor) -> Tensor:
        return self._height(1.0) / (1 + self.beta * x.abs()) ** 2


class Exponential(_Peaked):
    """`(alpha/2) * exp(-alpha·abs(x))`. `peak` replaces the height at 0."""

    alpha: float = 2.0

    def derivative(self, x: Tensor) -> Tensor:
        return torch.exp(x.abs() * -self.alpha) * self._height(self.alpha / 2)


class Triangle(_Peaked):
    """`max(0, 1 - abs(x)/width) / width`. `peak` replaces the height at 0."""

    width: float = 1.0

    def derivative(self, x: Tensor) -> Tensor:
        return torch.relu(1 - x.abs() / self.width) * self._height(1 / self.width)
