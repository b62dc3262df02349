"""`NeuronModel`: how a neuron is written, by the package and by its users alike."""

import dataclasses
import numbers
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, NoReturn

import numpy as np
from torch import Tensor

from spiking.network.checks import require_number
from spiking.network.immutable import Immutable

#: A numeric parameter. It is given as a number, a tensor or array (per neuron or per channel), an
#: `nn.Parameter` or a `Learnable`; within `state` and `step` it behaves as a tensor.
Value = Any


class Learnable(Immutable):
    """Marks a model's parameter for training. Each group gets an `nn.Parameter` of its own.

    Args:
        initial: A number, or a tensor per neuron or per channel.
        per_neuron: Give every neuron its own value.
    """

    initial: float | Tensor
    _: dataclasses.KW_ONLY
    per_neuron: bool = False

    def check(self) -> None:
        require_number("the initial value", self.initial)


class Neurons(SimpleNamespace):
    """A group's variables during a step, each [batch, *shape]. Assign to them to update them.

    It starts with the model's inputs and state. Whatever else is assigned can be recorded.
    """

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"the step reads {name!r}, but the neurons have only {', '.join(vars(self))}; declare "
            "it in the model's state()"
        )


class NeuronModel(Immutable):
    """The equations of a neuron. Annotated class attributes are its parameters.

    `step` is traced into graph operations, so a new model runs as fast as a built-in one. The
    group's output is the variable `spikes`; if there is none, `r`; failing that, `v`.

    Example:
        >>> class Leaky(NeuronModel):
        ...     tau: Value = 10.0
        ...
        ...     def step(self, s, dt):
        ...         s.v = s.v + (s.input - s.v) * dt / self.tau

    Attributes:
        inputs: With one input, a connection's target "exc" adds to it and "inh" subtracts. With
            several, the target is the name of the one to add to.
    """

    inputs: ClassVar[tuple[str, ...]] = ("input",)

    def state(self) -> Mapping[str, Value]:
        """Each sample's state variables, with the values that they have at rest."""
        return {"v": 0.0}

    def learned(self) -> Mapping[str, float]:
        """Variables that the samples share, with their first values.

        They have the group's shape, are in the `state_dict`, and change only in training mode.
        """
        return {}

    def step(self, s: Any, dt: Tensor) -> None:
        """Advance the variables in `s` by one step of `dt` ms."""
        raise NotImplementedError(f"{type(self).__name__} needs a method step(self, s, dt)")

    def is_zero(self, parameter: str) -> bool:
        """Whether a parameter was given as the plain number 0, so that its term can be left out."""
        value = getattr(vars(self).get("_given", self), parameter)
        return isinstance(value, numbers.Real) and value == 0

    def _numeric(self) -> dict[str, Any]:
        """The parameters that become tensors: all numbers, unless annotated `int` or `bool`."""
        fields = getattr(self, "__dataclass_fields__", {})
        kinds = (numbers.Real, Tensor, np.ndarray, list, Learnable)
        return {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, kinds)
            and not isinstance(value, bool)
            and getattr(fields.get(name), "type", None) not in (int, "int", bool, "bool")
        }

    def _with(self, values: Mapping[str, Any]) -> "NeuronModel":
        """The model as `state` and `step` see it."""
        return self._replace(_given=self, **values)
