"""`Sequential`: a network from a list of layers."""

import math
from collections.abc import Mapping
from typing import Any

from torch import nn

from spiking.layers.lowering import lower_layer
from spiking.layers.modules import infer_shape, refuse_blocks
from spiking.layers.neuron_layer import NeuronLayer, Recurrent
from spiking.layers.neurons import Rate
from spiking.layers.readout import Kind, Readout
from spiking.network.assembly import Component
from spiking.network.connection import Connection
from spiking.network.groups import Group, Input
from spiking.network.internal import internal
from spiking.network.model import NeuronModel
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup

_NEURONS = (NeuronModel, NeuronLayer)


class Sequential(Network):
    """A chain of an `Input`, then PyTorch modules and neuron models in any order.

    A model becomes a `NeuronGroup`, whose shape is inferred, and a `Recurrent` is one. Linear,
    convolution and pooling layers become a `Dense`, `Conv` or `Pool` with the same parameters, and
    any other module a `ModuleConnection`. Layers are named by position ("1", "2", ...), or by the
    keys of a single dict. Where two modules meet, a `Rate` group named "<layer>_out" joins them;
    where two groups meet, a connection named "<layer>_in".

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
            if isinstance(layer, _NEURONS):
                if name not in self._modules:
                    last = self._link(f"{name}_in", last, nn.Identity(), name, layer)
            elif following and isinstance(model := named[following[0]], _NEURONS):
                last = self._link(name, last, layer, following[0], model)
            else:
                last = self._link(name, last, layer, f"{name}_out", Rate())
        if readout is not None:
            self._add("readout", Readout(last, readout))

    @property
    @internal
    def layer_names(self) -> list[str]:
        """The names of the parts that the layers became, in order."""
        return self._layers

    def __getitem__(self, index: int | str) -> Any:
        """The group or connection that a layer became, by its position or name."""
        return self._modules[index if isinstance(index, str) else self._layers[index]]

    def __setitem__(self, index: int | str, layer: nn.Module) -> None:
        """Put another module in the place of one. It must give the same shape."""
        setattr(self, index if isinstance(index, str) else self._layers[index], layer)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, self._as_part(name, value))

    def add_module(self, name: str, module: nn.Module | None) -> None:
        super().add_module(name, self._as_part(name, module))

    def _as_part(self, name: str, value: Any) -> Any:
        """A module that replaces a layer becomes a connection, as that layer did."""
        old = vars(self).get("_modules", {}).get(name)
        if not isinstance(old, Connection) or name not in vars(self).get("_layers", ()):
            return value
        if not isinstance(value, nn.Module) or isinstance(value, Component):
            return value
        new = lower_layer(value, old.pre_assembly, old.post_assembly)
        new.delay, new.target, new.training = old.delay, old.target, old.training
        return new

    def _add(self, name: str, part: Component) -> None:
        if hasattr(self, name) or "." in name:
            raise ValueError(f"a layer cannot be named {name!r}: the name is taken, or has a dot")
        setattr(self, name, part)

    def _connection(self, module: nn.Module, pre: Group, post: Group) -> Connection:
        return lower_layer(module, pre, post)

    def _link(
        self, name: str, pre: Group, module: Any, post_name: str, neurons: NeuronModel | NeuronLayer
    ) -> Group:
        """Add the connection for a module, and the group that it ends at."""
        if not isinstance(module, nn.Module) or isinstance(module, Component):
            raise TypeError(
                f"layer {name!r} must be a torch.nn.Module or a neuron model such as LIF(), not "
                f"{module!r}; for groups and connections, use Network"
            )
        shape = shape_after(module, pre.shape, f"layer {name!r}", pre.display_name())
        if isinstance(neurons, NeuronModel):
            post = NeuronGroup(shape, neurons)
        else:
            post = neurons.take_shape(shape)
        self._add(name, self._connection(module, pre, post))
        self._add(post_name, post)
        if isinstance(post, Recurrent):
            subject = f"the feedback of layer {post_name!r}"
            if (found := shape_after(post.feedback, shape, subject, post.display_name())) != shape:
                raise ValueError(f"{subject} must give the neurons' shape, {shape}, not {found}")
            post.feedback = self._connection(post.feedback, post, post)
        return post


def shape_after(
    layer: nn.Module, shape: tuple[int, ...], subject: str, before: str
) -> tuple[int, ...]:
    """What a layer makes of one sample's shape. The last two arguments are for the message."""
    refuse_blocks(layer)
    try:
        return infer_shape(layer, shape)
    except (RuntimeError, ValueError, IndexError) as error:
        mend = ""
        if isinstance(layer, nn.Linear):
            flatten = "Flatten() and then " if len(shape) > 1 else ""
            mend = f"; {flatten}Linear({math.prod(shape)}, {layer.out_features}) would fit"
        raise ValueError(f"{subject}, {layer}, cannot follow {before}: {error}{mend}") from None
