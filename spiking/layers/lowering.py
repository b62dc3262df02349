"""The connections that PyTorch's layers become in a `Sequential`.

Such a connection and its layer are two faces of one thing. The layer is the connection's child, and
they share one table of parameters, so whatever is done to either is done to both.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from spiking.backend import Backend, GraphError
from spiking.layers.convolution import Conv, Pool
from spiking.layers.dense import Dense
from spiking.layers.modules import ModuleConnection, apply_module
from spiking.layers.torch_layers import (
    CONVOLUTIONS,
    WINDOW_OPTIONS,
    operation_of,
    signature_of,
    window_options,
)
from spiking.network.connection import Connection
from spiking.network.derived import derived_names
from spiking.network.groups import Group
from spiking.network.hooks import has_user_hooks, tensor_hooks

_TENSORS = ("weight", "bias")


def lower_layer(layer: Any, pre: Group, post: Group) -> Connection:
    """The built-in connection that means just the same as the layer, or else one that calls it."""
    kind = _kind_for(layer, pre)
    if kind is None or derived_names(layer) or not _has_own_weight(layer):
        return ModuleConnection(pre, post, layer)
    return kind(pre, post, **_options(layer)).stand_for(layer)


def built_in_copy(connection: ModuleConnection) -> Connection | None:
    """A `Dense`, `Conv` or `Pool` that computes what a wrapped layer does now, if one can."""
    layer, pre = connection.module, connection.pre_assembly
    if (kind := _kind_for(layer, pre)) is None or "forward" in vars(layer):
        return None
    options = {"delay": connection.delay, "target": connection.target, **_options(layer)}
    return kind.__bases__[-1](pre, connection.post_assembly, **options)


def _options(layer: nn.Module) -> dict[str, Any]:
    tensors = {name: getattr(layer, name) for name in _TENSORS if hasattr(layer, name)}
    return tensors | window_options(layer)


def _has_own_weight(layer: nn.Module) -> bool:
    return not hasattr(layer, "weight") or isinstance(layer.weight, nn.Parameter)


def _kind_for(layer: Any, pre: Group) -> Any:
    """The class of the connection that can compute a layer, or None."""
    axes = len(pre.shape) - 1
    kinds = {"linear": None if axes else _Dense, "conv": _Conv, "pool": _Pool}
    return kinds.get(operation_of(layer, axes))


def restore_layer(connection: Any) -> None:
    """Give a layer to a connection that stood for one, but has been made again from a file."""
    axes = len(connection.pre_assembly.shape) - 1
    layer: nn.Module
    with torch.device("meta"):  # It takes over the connection's tensors and options.
        if type(connection) is Dense and not axes and len(connection.post_assembly.shape) == 1:
            layer = nn.Linear(connection.pre_assembly.size, len(connection.weight), bias=False)
        elif type(connection) is Conv and axes in CONVOLUTIONS.values():
            channels = connection.pre_assembly.shape[0], len(connection.weight)
            layer = getattr(nn, f"Conv{axes}d")(*channels, 1, bias=False)
        elif type(connection) is Pool and axes <= 3 and connection.operation in ("max", "mean"):
            layer = getattr(nn, f"{'Max' if connection.operation == 'max' else 'Avg'}Pool{axes}d")(
                1
            )
        else:
            return
    connection.__class__ = _kind_for(layer, connection.pre_assembly)
    connection.stand_for(layer.train(connection.training))


class Lowered(Connection):
    """Stands for a layer. While that does more than the connection can, it is called instead.

    Attributes:
        layer: The user's own module.
    """

    layer: nn.Module

    def stand_for(self, layer: nn.Module) -> "Lowered":
        """Hand the connection's parameters and options to the layer, and share them from now on."""
        derived = derived_names(layer)
        layer._parameters.update({k: x for k, x in self._parameters.items() if k not in derived})
        for name in vars(self).keys() & vars(layer).keys() & {*WINDOW_OPTIONS}:
            setattr(layer, name, vars(self).pop(name))
        vars(self)["_parameters"] = layer._parameters
        self._modules["layer"] = layer
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if layer := vars(self).pop("_layer", None):  # A pickle from before layers were children.
            self.stand_for(layer.train(self.training))

    def _is_linked(self) -> bool:
        """False once a tool has put another module, perhaps a wrapper, in the layer's place."""
        return "layer" in self._modules and self.layer._parameters is self._parameters

    def equals_layer(self) -> bool:
        """Whether the connection's own arithmetic is that of its layer's `forward`."""
        kind = self._is_linked() and _kind_for(self.layer, self.pre_assembly)
        # Another connection that stands for the same layer may have parametrized its weight.
        whole = hasattr(self, "weight") == hasattr(self.layer, "weight")
        return isinstance(self, kind or ()) and whole and "forward" not in vars(self.layer)

    def build(self, backend: Backend) -> None:
        layer = self.layer
        if self.equals_layer() and not has_user_hooks(layer):
            super().build(backend)
            return
        if self.has_synapse_list() or getattr(self, "dynamics", None):
            raise GraphError(
                f"the layer of {self.display_name()} has to be called, which rules out dynamics, "
                "and a delay for each synapse; put its hooks on the connection instead"
            )
        # The layer is lent the graph's values, which may be masked, learned or parametrized.
        own = {*self.tensor_names()} - {*derived_names(layer)} if self._is_linked() else ()
        names = [name for name in _TENSORS if name in own]

        def call(x: Tensor, *tensors: Tensor) -> Tensor:
            before = {name: vars(layer)[name] for name in names if name in vars(layer)}
            vars(layer).update(zip(names, tensors, strict=True))
            try:
                return layer(x)
            finally:
                for name in names:
                    vars(layer).pop(name, None)
                vars(layer).update(before)

        operands = map(backend.read, [self.get_input_name(), *map(self.variable_name, names)])
        backend.write(self.get_output_name(), apply_module(self, layer, [*operands], call))

    def weight_row_count(self, rule: str) -> int:
        if not self._is_linked():
            raise GraphError(
                f"{rule} cannot work on {self.display_name()}, whose layer has been replaced; "
                "assign the new layer to the Sequential itself, and make the rule again"
            )
        return super().weight_row_count(rule)

    def graph_signature(self) -> tuple[object, ...]:
        return (*super().graph_signature(), *signature_of(self.layer))

    def tensor_names(self) -> list[str]:
        plain = [name for name in _TENSORS if self._is_computed(name)]
        return list(dict.fromkeys([*super().tensor_names(), *plain]))

    def derived_tensors(self) -> dict[str, nn.Module]:
        theirs = dict.fromkeys(derived_names(self.layer), self.layer) if self._is_linked() else {}
        return super().derived_tensors() | theirs

    # What follows makes the attributes of the two agree.

    def _is_computed(self, name: str) -> bool:
        """Whether the layer holds a plain tensor in place of a parameter, as pruning leaves it."""
        value = vars(self.layer).get(name) if "layer" in self._modules else None
        return isinstance(value, Tensor) and not isinstance(value, nn.Parameter)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            layer = vars(self).get("_modules", {}).get("layer")
            if layer is None or name not in (*_TENSORS, *WINDOW_OPTIONS):
                raise
            if name in WINDOW_OPTIONS or self._is_computed(name) or name in derived_names(layer):
                return getattr(layer, name)
            raise

    def __setattr__(self, name: str, value: Any) -> None:
        layer = vars(self).get("_modules", {}).get("layer")
        computed = name in _TENSORS and name not in self._parameters if layer is not None else False
        if layer is not None and name in WINDOW_OPTIONS and name in vars(layer):
            setattr(layer, name, value)
        elif computed and not isinstance(value, nn.Parameter) and not hasattr(type(self), name):
            setattr(layer, name, value)
            if name not in tensor_hooks(self):
                self.mark_changed()
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in _TENSORS and self._is_computed(name):
            delattr(self.layer, name)
            return
        parameter = self._parameters.get(name)
        super().__delattr__(name)
        if name in _TENSORS and parameter is not None:
            vars(self.layer)[name] = parameter  # It is being parametrized here, but not there.

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name in _TENSORS and "layer" in self._modules:
            vars(self.layer).pop(name, None)
        super().register_parameter(name, param)

    # What follows keeps the shared parameters from being listed twice.

    def named_modules(
        self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[Any]:
        """`functional_call` would otherwise swap a parameter twice, and put back the wrong one."""
        for name, module in super().named_modules(memo, prefix, remove_duplicate):
            if remove_duplicate or not (self._is_linked() and module is self.layer):
                yield name, module

    def state_dict(self, *args: Any, prefix: str = "", **options: Any) -> Any:
        state = super().state_dict(*args, prefix=prefix, **options)
        for name in self._parameters if self._is_linked() else ():
            state.pop(f"{prefix}layer.{name}", None)
        return state

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        super()._load_from_state_dict(state, prefix, *others)
        for name, x in self._parameters.items() if self._is_linked() else ():
            if x is not None:
                state[f"{prefix}layer.{name}"] = x

    def _get_name(self) -> str:
        return type_before_parametrizations(self).__name__.removeprefix("_")


class _Dense(Lowered, Dense):
    pass


class _Conv(Lowered, Conv):
    pass


class _Pool(Lowered, Pool):
    pass
