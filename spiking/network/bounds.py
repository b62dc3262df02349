"""The bounds of a `Learnable`, which are kept by projected gradient descent.

A run uses the clamped value, and gives the parameter the whole gradient of that. A run that trains
first moves the parameter itself back within its bounds, so it is never more than one update beyond
them, and leaves a bound as soon as the updates turn round.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.backend.internals import is_traced
from spiking.backend.tensors import has_values
from spiking.network.checks import require, require_bounds, require_plain_number


class Bounds(NamedTuple):
    """None stands for no bound on that side."""

    min: float | None
    max: float | None

    def check(self, initial: Any) -> None:
        """Raise an error unless they are in order, and a value that is given lies between them."""
        for name, bound in self._asdict().items():
            if bound is not None:
                require_plain_number(name, bound)
        low = -torch.inf if self.min is None else self.min
        high = torch.inf if self.max is None else self.max
        require_bounds(low, high, prefix="")
        wanted = f"within its bounds, {low:g} to {high:g}"
        require("the value", initial, lambda x: (x >= low) & (x <= high), wanted)

    def applied(self, x: Tensor) -> Tensor:
        """The value in use."""
        clamped = x.detach().clamp(*self)
        return clamped + (x - x.detach()) if x.requires_grad or is_traced() else clamped

    def project(self, x: Tensor) -> None:
        """Move a parameter back. No backward pass depends on how far beyond it was."""
        trains = x.is_leaf and x.requires_grad and torch.is_grad_enabled()
        if trains and has_values(x) and not is_traced():
            x.data.clamp_(*self)
