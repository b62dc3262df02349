"""The connections that PyTorch's layers become in a `Sequential`."""

from typing import Any

import torch
from torch import Tensor, nn

from spiking.backend import Backend
from spiking.layers.convolution import Conv, Pool
from spiking.layers.dense import Dense
from spiking.layers.modules import ModuleConnection, apply_module, has_hooks
from spiking.network.connection import Connection
from spiking.network.groups import Group

_CONVOLUTIONS = {nn.Conv1d: 1, nn.Conv2d: 2, nn.Conv3d: 3}
_MAXIMA = {nn.MaxPool1d: 1, nn.MaxPool2d: 2, nn.MaxPool3d: 3}
_MEANS = {nn.AvgPool1d: 1, nn.AvgPool2d: 2, nn.AvgPool3d: 3}


def lower_layer(layer: Any, pre: Group, post: Group) -> Connection:
    """The built-in connection that means just the same as the layer, or else one that calls it."""
    kind, axes = type(layer), len(pre.shape) - 1
    plain = isinstance(getattr(layer, "weight", None), nn.Parameter)

    def options(*names: str) -> dict[str, Any]:
        return {name: getattr(layer, name) for name in names}

    if kind is nn.Linear and axes == 0 and plain:
        return _Dense(layer, pre, post, **options("weight", "bias"))
    if _CONVOLUTIONS.get(kind) == axes and plain and layer.padding_mode == "zeros":
        names = "kernel_size", "stride", "padding", "dilation", "groups", "weight", "bias"
        return _Conv(layer, pre, post, **options(*names))
    if _MAXIMA.get(kind) == axes and not layer.ceil_mode:
        return _Pool(layer, pre, post, **options("kernel_size", "stride", "padding", "dilation"))
    if _MEANS.get(kind) == axes and _is_plain_mean(layer):
        window = options("kernel_size", "stride", "padding")
        return _Pool(layer, pre, post, operation="mean", **window)
    return ModuleConnection(pre, post, layer)


def _is_plain_mean(layer: Any) -> bool:
    divisor = getattr(layer, "divisor_override", None)
    return layer.count_include_pad and not layer.ceil_mode and divisor is None


class Lowered(Connection):
    """Stands for a layer, whose parameters it has. While the layer has hooks, it is called."""

    _layer: nn.Module

    def __init__(self, layer: nn.Module, pre: Group, post: Group, **options: Any) -> None:
        super().__init__(pre, post, **options)
        vars(self)["_layer"] = layer

    def build(self, backend: Backend) -> None:
        if not has_hooks(self._layer):
            super().build(backend)
            return

        def call(x: Tensor) -> Tensor:
            return torch.func.functional_call(self._layer, dict(self.named_parameters()), x)

        x = backend.read(self.get_input_name())
        backend.write(self.get_output_name(), apply_module(self, self._layer, x, call))

    def graph_signature(self) -> tuple[object, ...]:
        return (*super().graph_signature(), has_hooks(self._layer))

    def _get_name(self) -> str:
        return type(self).__name__.removeprefix("_")


class _Dense(Lowered, Dense):
    pass


class _Conv(Lowered, Conv):
    pass


class _Pool(Lowered, Pool):
    pass
