"""`NeuronModel`: how a neuron is written, by the package and by its users alike."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, NoReturn

import numpy as np
from torch import Tensor

from spiking.network.bounds import Bounds
from spiking.network.checks import initial_of, require_number
from spiking.network.immutable import Immutable
from spiking.network.internal import internal
from spiking.parameters.expression import Expression

#: A numeric parameter. It is given as a number, a tensor or array (per neuron or per channel), a
#: parameter object, an `nn.Parameter` or a `Learnable`; within `state` and `step` it is a tensor.
Value = Any


class Learnable(Immutable):
    """Marks a model's parameter or a delay for training. Each user gets its own `nn.Parameter`.

    Args:
        initial: A number, a tensor per neuron or per channel, or a parameter object.
        min, max: The value in use stays within these, whatever an optimiser does to the parameter.
        per_neuron: Give every neuron its own value.
    """

    initial: float | Tensor | Expression
    min: float | None = None
    max: float | None = None
    _: dataclasses.KW_ONLY
    per_neuron: bool = False

    _is_drawn_later = True

    def check(self) -> None:
        require_number("the initial value", self.initial)
        if bounds := self.bounds():
            bounds.check(self.initial)

    @internal
    def bounds(self) -> Bounds | None:
        """Its `min` and `max`, unless it has neither."""
        return None if self.min is None and self.max is None else Bounds(self.min, self.max)


def needs_shape(value: Any) -> bool:
    """Whether a parameter can only be made once the shape of its neurons is known."""
    per_neuron = isinstance(value, Learnable) and value.per_neuron
    return per_neuron or isinstance(initial_of(value), Expression)


class Neurons(SimpleNamespace):
    """A group's variables during a step, each [batch, *shape]. Assign to them to update them.

    It starts with the model's inputs and state. Whatever else is assigned can be recorded.
    """

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"the step reads {name!r}, but the neurons have only {', '.join(vars(self))}; declare "
            "it in the model's state()"
        )


class _Mode:
    """A model's `training`. Unlike a property, it gives way to a parameter of that name."""

    def __get__(self, model: object, owner: type) -> bool:
        if model is None:  # Or `dataclass` would take this for the default of such a parameter.
            raise AttributeError("only a model has a mode, not its class")
        ask: Callable[[], bool] = vars(model).get("_ask_mode", lambda: True)
        return ask()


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
        inputs: A connection's target is the name of the one that it adds to. If there is only one,
            or one is named "input", the target "exc" adds to that and "inh" subtracts.
        training: In `state` and `step`, whether the group or connection is in training mode.
        euler_depends_on_state: Whether `euler_constants` has to be asked again after every run.
    """

    inputs: ClassVar[tuple[str, ...]] = ("input",)
    euler_depends_on_state: ClassVar[bool] = False
    _is_drawn_later = True
    training = _Mode()

    def state(self) -> Mapping[str, Value]:
        """Each sample's state variables, with the values that they have at rest.

        A `UniformStart` or a `NormalStart` is drawn anew for each sample and run.
        """
        return {"v": 0.0}

    def learned(self) -> Mapping[str, float]:
        """Variables that the samples share, with their first values.

        They have the group's shape, are in the `state_dict`, and change only in training mode.
        """
        return {}

    def step(self, s: Any, dt: Tensor) -> None:
        """Advance the variables in `s` by one step of `dt` ms."""
        raise NotImplementedError(f"{type(self).__name__} needs a method step(self, s, dt)")

    def check_dt(self, dt: float) -> None:
        """Raise a `ValueError` if a parameter does not suit steps of `dt` ms."""

    def euler_constants(self, s: Any) -> Mapping[str, Value]:
        """By name, the time constants in ms of the decays that `step` takes by forward Euler.

        Such a step is unstable once dt is twice the constant, and a network then warns.

        Args:
            s: The state after a run, for constants that depend on it; None before the first.
        """
        return {}

    def is_zero(self, parameter: str) -> bool:
        """Whether a parameter was given as the plain number 0, so that its term can be left out."""
        value = getattr(vars(self).get("_given", self), parameter)
        return isinstance(value, numbers.Real) and value == 0

    def _targets(self) -> dict[str, tuple[str, int]]:
        """For each target that a connection may have, the input that it goes to, and the sign."""
        main = self.inputs[0] if len(self.inputs) == 1 else "input"
        signed = {"exc": (main, 1), "inh": (main, -1)} if main in self.inputs else {}
        return signed | {name: (name, 1) for name in self.inputs if name != main}

    @internal
    def numeric_parameters(self) -> dict[str, Any]:
        """The parameters that become tensors: all numbers, unless annotated `int` or `bool`."""
        fields = getattr(self, "__dataclass_fields__", {})
        kinds = (numbers.Real, Tensor, np.ndarray, list, Learnable, Expression)
        return {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, kinds)
            and not isinstance(value, bool)
            and getattr(fields.get(name), "type", None) not in (int, "int", bool, "bool")
        }

    @internal
    def asking(self, mode: Callable[[], bool]) -> "NeuronModel":
        """The model whose `training` is what that function gives."""
        return self._replace(_ask_mode=mode)

    @internal
    def bound_to(self, values: Mapping[str, Any]) -> "NeuronModel":
        """The model as `state` and `step` see it."""
        return self._replace(_given=self, **values)
