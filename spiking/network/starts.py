"""Starting values that are drawn anew for each sample and run, on the network's device."""

import numbers
from typing import Any

from spiking.backend import GraphError, Symbol
from spiking.backend.describe.symbol import lift, noise
from spiking.backend.shapes import Shape
from spiking.network.checks import require_non_negative
from spiking.network.immutable import Immutable
from spiking.network.internal import internal
from spiking.network.model import Value
from spiking.parameters.expression import Expression


class RandomStart(Immutable):
    """Within a model's `state`, its arguments may be the model's parameters."""

    @internal
    def drawn(self, shape: Shape, variable: str) -> Symbol:
        raise NotImplementedError

    @internal
    def is_plain(self) -> bool:
        """Whether its arguments are all numbers."""
        return all(isinstance(x, numbers.Real) for x in vars(self).values())


class UniformStart(RandomStart):
    """A state variable starts anywhere from `low` to `high`, in each sample and run."""

    low: Value = 0.0
    high: Value = 1.0

    def check(self) -> None:
        if self.is_plain():
            require_non_negative("high - low", self.high - self.low)

    def drawn(self, shape: Shape, variable: str) -> Symbol:
        return noise(shape, per_run=True, starts=variable) * (lift(self.high) - self.low) + self.low


class NormalStart(RandomStart):
    """A state variable starts from a normal distribution, in each sample and run."""

    mean: Value = 0.0
    std: Value = 1.0

    def check(self) -> None:
        if self.is_plain():
            require_non_negative("std", self.std)

    def drawn(self, shape: Shape, variable: str) -> Symbol:
        return noise(shape, normal=True, per_run=True, starts=variable) * self.std + self.mean


def starting_value(value: Any, shape: Shape, variable: str) -> Any:
    """What a model's `state` gives for a variable, as the backend takes it."""
    if isinstance(value, Expression):
        raise GraphError(
            f"{variable!r} cannot start from {value}: to draw it for each sample and run, use "
            "UniformStart or NormalStart; to draw it once for each neuron, give it to group.set"
        )
    return value.drawn(shape, variable) if isinstance(value, RandomStart) else value
