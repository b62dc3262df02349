"""The layers of PyTorch that the graph has operations for."""

from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from spiking.backend import Symbol
from spiking.backend.describe.symbol import leaf
from spiking.backend.graph.operations import TENSOR
from spiking.layers.dropout import Dropout
from spiking.network.derived import derived_names
from spiking.network.hooks import has_hooks, has_user_hooks, tensor_hooks

#: Each with its axes of space.
CONVOLUTIONS: dict[type, int] = {nn.Conv1d: 1, nn.Conv2d: 2, nn.Conv3d: 3}
MAXIMA: dict[type, int] = {nn.MaxPool1d: 1, nn.MaxPool2d: 2, nn.MaxPool3d: 3}
MEANS: dict[type, int] = {nn.AvgPool1d: 1, nn.AvgPool2d: 2, nn.AvgPool3d: 3}
BATCH_NORMS: dict[type, tuple[int, ...]] = {
    nn.BatchNorm1d: (0, 1),
    nn.BatchNorm2d: (2,),
    nn.BatchNorm3d: (3,),
}
#: The options of a window, which a layer and its operation have under one name.
WINDOW_OPTIONS = ("kernel_size", "stride", "padding", "dilation", "groups")
#: All that decides what a layer computes.
_ALL_OPTIONS = (
    *WINDOW_OPTIONS,
    *("forward", "padding_mode", "ceil_mode", "count_include_pad", "divisor_override"),
    *("return_indices", "eps", "track_running_stats", "p"),
)


def in_1d_to_3d(names: str) -> list[str]:
    """From "Conv MaxPool" to "Conv1d", "Conv2d" and so on, up to "MaxPool3d"."""
    return [f"{name}{axes}d" for name in names.split() for axes in (1, 2, 3)]


def operation_of(layer: Any, axes: int) -> str:
    """ "linear", "conv" or "pool", if that can compute the layer with these axes of space."""
    kind = type_before_parametrizations(layer)
    if kind is nn.Linear:
        return "linear"
    if CONVOLUTIONS.get(kind) == axes and layer.padding_mode == "zeros":
        return "conv"
    if MAXIMA.get(kind) == axes and not layer.ceil_mode:
        return "pool"
    if MEANS.get(kind) == axes and layer.count_include_pad and not layer.ceil_mode:
        return "pool" if getattr(layer, "divisor_override", None) is None else ""
    return ""


def window_options(layer: nn.Module) -> dict[str, Any]:
    options = {name: getattr(layer, name) for name in WINDOW_OPTIONS if hasattr(layer, name)}
    return options | ({"operation": "mean"} if type(layer) in MEANS else {})


def signature_of(layer: nn.Module) -> tuple[object, ...]:
    """All of a layer that its operations depend on."""
    own = vars(layer)
    tensors = (*own["_parameters"].items(), *own["_buffers"].items())
    present = [name for name, x in tensors if x is not None]
    inner = [*map(signature_of, layer)] if type(layer) is nn.Sequential else None
    return layer, type(layer), present, [*map(own.get, _ALL_OPTIONS)], inner


def is_plain_batch_norm(layer: Any, shape: tuple[int, ...]) -> bool:
    """Whether it is PyTorch's own, as it comes, and suits samples of that shape."""
    fits = len(shape) - 1 in BATCH_NORMS.get(type(layer), ()) and layer.num_features == shape[0]
    return fits and not has_hooks(layer) and "forward" not in vars(layer)


def as_operations(layer: Any, x: Symbol, path: str) -> Symbol | None:
    """What the layer makes of x, unless it has to be called for that."""
    if has_user_hooks(layer) or "forward" in vars(layer):
        return None
    if type(layer) is Dropout:
        return layer.forward(x)
    if type(layer) is nn.Sequential:
        y: Symbol | None = x
        for name, each in layer._modules.items():
            y = None if y is None else as_operations(each, y, f"{path}.{name}")
        return y
    if not (operation := operation_of(layer, x.ndim - 2)):
        return None
    options = window_options(layer)
    if operation == "pool":
        return x.apply("pool", **options)

    def tensor(name: str) -> Symbol:
        shape, fetch = tuple(getattr(layer, name).shape), partial(_in_use, layer, name)
        return leaf(TENSOR, shape, fetch=fetch, name=f"{path}.{name}")

    if operation == "linear":
        y, axes = x.apply("mat_mult_weight", tensor("weight")), 0
    else:
        axes = len(options.pop("kernel_size"))
        y = x.apply("conv", tensor("weight"), **options)
    has_bias = "bias" in derived_names(layer) or layer.bias is not None
    return y + tensor("bias").reshape(-1, *[1] * axes) if has_bias else y


def _in_use(layer: nn.Module, name: str) -> Tensor:
    """A tensor as a call of the layer would have it, after pruning or a norm."""
    if hook := tensor_hooks(layer).get(name):
        hook(layer, ())
    return getattr(layer, name)
