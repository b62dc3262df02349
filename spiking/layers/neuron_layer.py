"""Neurons as a layer, which learns its shape from what comes before it."""

import weakref
from typing import Any, NoReturn, Self

from torch import nn

from spiking.network.assembly import Assembly, Component
from spiking.network.groups import UNKNOWN
from spiking.network.internal import internal
from spiking.network.model import NeuronModel, needs_shape
from spiking.network.neuron_group import NeuronGroup


class NeuronLayer(NeuronGroup):
    """What a neuron model becomes in a `Block`. Its parameters are attributes, as a group's are."""

    def __init__(self, model: NeuronModel) -> None:
        if isinstance(model, NeuronModel) and why_shape_is_needed(model):
            Assembly.__init__(self)  # The rest has to wait for `take_shape`.
            vars(self).update(model=model, shape=(), size=0, space=None, _starts={})
        else:
            super().__init__(UNKNOWN, model)

    @internal
    def take_shape(self, shape: tuple[int, ...]) -> Self:
        """Become a group of that shape, for good."""
        if self.shape:
            raise ValueError("this layer is part of a Sequential already; make another")
        if why_shape_is_needed(self.model):
            made = NeuronGroup(shape, self.model)
            vars(self).update(
                model=made.model, _parameters=made._parameters, _buffers=made._buffers
            )
            self._modules.update(made._modules)
            for name, value in made.model.numeric_parameters().items():
                self.set_bounds(name, value)
        self.set_shape(shape)
        return self

    @internal
    def twin(self) -> Self:
        """Another layer with the same tensors and hooks, to be given one of a block's shapes."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _modules=dict(self._modules), _original=weakref.ref(self))
        vars(twin)["_path"] = ""
        return twin

    def forward(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("a neuron layer runs only within its Block; call that, or a slice of it")


class Recurrent(NeuronLayer):
    """Neurons whose input also gets `feedback` of their own output in the step before.

    It is a layer of a `Block` or a `Sequential`. A linear feedback is part of the neurons' kernel.

    Args:
        feedback: A module from [n, *shape] to the same shape. In the first step it is given zeros.
    """

    feedback: nn.Module

    def __init__(self, model: NeuronModel, feedback: nn.Module) -> None:
        super().__init__(model)
        if not isinstance(feedback, nn.Module) or isinstance(feedback, Component):
            raise TypeError(f"feedback must be a module such as nn.Linear(n, n), not {feedback!r}")
        self.add_module("feedback", feedback)


def why_shape_is_needed(model: NeuronModel) -> str:
    """Why a model's tensors cannot be made before the shape of its neurons is known, if so."""
    for name, value in model.numeric_parameters().items():
        if needs_shape(value):
            return f"{name} is to have a value for each neuron; give it as a tensor"
    if learned := [*model.learned()]:
        return f"{type(model).__name__} learns {learned[0]} for each neuron; use a Sequential"
    return ""
