"""`Sequential`: a network from a list of layers."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from spiking.backend import Backend
from spiking.layers.dense import Dense
from spiking.layers.modules import ModuleConnection, apply_module, has_hooks, infer_shape
from spiking.layers.neurons import Rate
from spiking.layers.readout import Kind, Readout
from spiking.network.assembly import Component
from spiking.network.connection import Connection
from spiking.network.groups import Group, Input
from spiking.network.model import NeuronModel
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup


class Sequential(Network):
    """A chain of an `Input`, then PyTorch modules and neuron models in any order.

    A model becomes a `NeuronGroup`, whose shape is inferred. A `Linear` becomes a `Dense` with the
    same parameters, and any other module a `ModuleConnection`. Layers are named by position ("1",
    "2", ...), or by the keys of a single dict. Where two modules meet, a `Rate` group named
    "<layer>_out" joins them; where two groups meet, a connection named "<layer>_in".

    Args:
        readout: The kind of `Readout` on the last layer, or None.
    """

    def __init__(
        self,
        *layers: Any,
        readout: Kind | None = "trace",
        dt: float = 1.0,
        engine: str = "auto",
        batch_first: bool = False,
    ) -> None:
        super().__init__(dt, engine=engine, batch_first=batch_first)
        by_name = len(layers) == 1 and isinstance(layers[0], Mapping)
        named = dict(layers[0]) if by_name else {str(k): layer for k, layer in enumerate(layers)}
        self._layers = names = list(named)
        if not names or not isinstance(group := named[names[0]], Input):
            raise TypeError("a Sequential starts with an Input, which gives the shape of the data")
        self._add(names[0], group)

        last: Group = group
        for k, name in enumerate(names[1:], 1):
            layer, following = named[name], names[k + 1 : k + 2]
            if isinstance(layer, NeuronModel):
                if name not in self._modules:
                    last = self._link(f"{name}_in", last, nn.Identity(), name, layer)
            elif following and isinstance(model := named[following[0]], NeuronModel):
                last = self._link(name, last, layer, following[0], model)
            else:
                last = self._link(name, last, layer, f"{name}_out", Rate())
        if readout is not None:
            self._add("readout", Readout(last, readout))

    def __getitem__(self, index: int | str) -> Any:
        """The group or connection that a layer became, by its position or name."""
        return self._modules[index if isinstance(index, str) else self._layers[index]]

    def _add(self, name: str, part: Component) -> None:
        if hasattr(self, name) or "." in name:
            raise ValueError(f"a layer cannot be named {name!r}: the name is taken, or has a dot")
        setattr(self, name, part)

    def _link(
        self, name: str, pre: Group, module: Any, post_name: str, model: NeuronModel
    ) -> Group:
        """Add the connection for a module, and the group that it ends at."""
        if not isinstance(module, nn.Module) or isinstance(module, Component):
            raise TypeError(
                f"layer {name!r} must be a torch.nn.Module or a neuron model such as LIF(), not "
                f"{module!r}; for groups and connections, use Network"
            )
        try:
            shape = infer_shape(module, pre.shape)
        except (RuntimeError, ValueError, IndexError) as error:
            mend = ""
            if isinstance(module, nn.Linear):
                flatten = "Flatten() and then " if len(pre.shape) > 1 else ""
                mend = f"; {flatten}Linear({pre.size}, {module.out_features}) would fit"
            raise ValueError(
                f"layer {name!r}, {module}, cannot follow {pre._label()}: {error}{mend}"
            ) from None
        post = NeuronGroup(shape, model)
        self._add(name, _lower(module, pre, post))
        self._add(post_name, post)
        return post


def _lower(module: nn.Module, pre: Group, post: Group) -> Connection:
    if (
        type(module) is nn.Linear
        and len(pre.shape) == 1
        and isinstance(module.weight, nn.Parameter)
    ):
        return _Linear(pre, post, module)
    return ModuleConnection(pre, post, module)


class _Linear(Dense):
    """The `Dense` for a `Linear`. While the layer has hooks, it is called, so that they run."""

    def __init__(self, pre: Group, post: Group, layer: nn.Linear) -> None:
        super().__init__(pre, post, layer.weight, bias=layer.bias)
        self._layer: nn.Module
        vars(self)["_layer"] = layer

    def build(self, backend: Backend) -> None:
        if not has_hooks(self._layer):
            super().build(backend)
            return

        def call(x: torch.Tensor) -> torch.Tensor:
            return torch.func.functional_call(self._layer, dict(self.named_parameters()), x)

        x = backend.read(self.get_input_name())
        backend.write(self.get_output_name(), apply_module(self, self._layer, x, call))

    def _signature(self) -> tuple[object, ...]:
        return (*super()._signature(), has_hooks(self._layer))

    def _get_name(self) -> str:
        return "Dense"
