"""What each node of an ordinary network's graph is, to a conversion into spikes."""

import enum
import operator
from typing import Any

import torch
from torch import fx, nn
from torch.nn import functional
from torch.nn.utils.parametrize import type_before_parametrizations

from spiking.convert.qcfs import QCFS
from spiking.layers.torch_layers import in_1d_to_3d
from spiking.network.hooks import has_user_hooks


class Kind(enum.Enum):
    ACTIVATION = enum.auto()  #: It becomes neurons.
    MAXIMUM = enum.auto()  #: A pooling, which is not linear, but can be made right in the mean.
    LAYER = enum.auto()  #: A linear module, which can join a block.
    LINEAR = enum.auto()  #: An input, or a linear function that treats each sample by itself.
    SIZE = enum.auto()  #: It depends only on shapes.
    CONSTANT = enum.auto()  #: It depends on no input.
    AFTERWARDS = enum.auto()  #: It takes the mean over time: the output, or a softmax before that.


def _sized(owner: object, names: str) -> set[Any]:
    return {getattr(owner, name) for name in in_1d_to_3d(names)}


# Each has classes of modules, functions, and the names of methods.
_ACTIVATIONS = {nn.ReLU, nn.ReLU6, QCFS, functional.relu, functional.relu6, torch.relu, "relu"}
_ACTIVATIONS |= {torch.relu_, "relu_"}
_MAXIMA = _sized(nn, "MaxPool AdaptiveMaxPool") | _sized(functional, "max_pool")
_LAYERS = _sized(nn, "Conv ConvTranspose BatchNorm AvgPool AdaptiveAvgPool Dropout ZeroPad")
_LAYERS |= {nn.Linear, nn.Flatten, nn.Unflatten, nn.Identity, nn.Dropout, nn.Upsample}
_SOFTMAX = {nn.Softmax, nn.LogSoftmax, functional.softmax, functional.log_softmax}
_SOFTMAX |= {torch.softmax, torch.log_softmax, "softmax", "log_softmax"}
_LINEAR = _sized(functional, "avg_pool adaptive_avg_pool") | {
    functional.interpolate,
    functional.pad,
}
_LINEAR |= {operator.add, operator.sub, operator.neg, torch.add, torch.sub, torch.reshape}
_LINEAR |= {"add", "sub", "view", "reshape", "contiguous", "clone"}
#: These are linear if only their first operand depends on the input.
_WEIGHTED = _sized(functional, "conv") | {functional.linear, operator.truediv, torch.div, "div"}
_PRODUCTS = {operator.mul, torch.mul, "mul"}
#: These are linear, and keep the samples apart unless their argument names axis 0.
_ALONG = {"flatten", "mean", "sum", "squeeze", "unsqueeze", "transpose"}
_ALONG |= {getattr(torch, name) for name in (*_ALONG, "cat", "stack")}
_DROPOUT = {functional.dropout, functional.dropout2d}


def refusal(node: fx.Node, reason: str) -> ValueError:
    what = _subject(node)
    where = f" {node.target!r}" if node.op == "call_module" and node.target != node.name else ""
    name = getattr(what, "__name__", what)
    return ValueError(f"cannot convert the node {node.name!r} ({name}{where}): {reason}")


def _subject(node: fx.Node) -> Any:
    layer = layer_of(node)
    return node.target if layer is None else type_before_parametrizations(layer)


def layer_of(node: Any) -> Any:
    """The module that a node calls, or None."""
    return node.graph.owning_module.get_submodule(node.target) if node.op == "call_module" else None


def kinds_of(traced: fx.GraphModule) -> dict[fx.Node, Kind]:
    """For all nodes, in order. It raises an error for the first that cannot be converted."""
    kinds: dict[fx.Node, Kind] = {}
    for node in traced.graph.nodes:
        kinds[node] = _kind_of(node, kinds)
        layer = layer_of(node)
        if layer is not None and has_user_hooks(layer):
            raise refusal(node, "it has a hook; remove that")
        if getattr(layer, "running_mean", 0) is None:
            raise refusal(node, "it has no running statistics")
        if getattr(layer, "return_indices", node.kwargs.get("return_indices")):
            raise refusal(node, "it returns indices")
        if kinds[node] is Kind.ACTIVATION and _spoils_its_input(node, layer):
            raise refusal(node, "it works in place on a value that is read again; use its result")
    if Kind.ACTIVATION not in kinds.values():
        raise ValueError("the network has no ReLU and no QCFS, so nothing in it would spike")
    return kinds


def _spoils_its_input(node: fx.Node, layer: Any) -> bool:
    in_place = getattr(layer, "inplace", node.kwargs.get("inplace"))
    in_place = in_place or node.target in (torch.relu_, "relu_")
    order = [*node.graph.nodes]
    later = (x for x in node.all_input_nodes[0].users if order.index(x) > order.index(node))
    return bool(in_place) and any(later)


def _kind_of(node: fx.Node, kinds: dict[fx.Node, Kind]) -> Kind:
    what, given = _subject(node), [kinds[x] for x in node.all_input_nodes]
    values = [x for x in node.all_input_nodes if kinds[x] not in (Kind.SIZE, Kind.CONSTANT)]
    if node.op in ("placeholder", "output"):
        return Kind.LINEAR if node.op == "placeholder" else Kind.AFTERWARDS
    if what in ("size", "dim") or (what is getattr and node.args[1] in ("shape", "ndim")):
        return Kind.SIZE
    if not values:
        return Kind.SIZE if Kind.SIZE in given else Kind.CONSTANT
    if what in _SOFTMAX and all(x.op == "output" for x in node.users):
        return Kind.AFTERWARDS
    for kind, known in {
        Kind.ACTIVATION: _ACTIVATIONS,
        Kind.MAXIMUM: _MAXIMA,
        Kind.LAYER: _LAYERS,
    }.items():
        if what in known and (kind is not Kind.MAXIMUM or given == [kinds[values[0]]]):
            return kind
    if _is_linear(node, what, values):
        return Kind.LINEAR
    raise refusal(
        node, "rates can pass only through a ReLU, a pooling, or what is linear in each sample"
    )


def _is_linear(node: fx.Node, what: Any, values: list[fx.Node]) -> bool:
    rest = [*node.args[1:], *node.kwargs.values()]
    if what in _WEIGHTED or what in _PRODUCTS:
        is_once = sum(x is values[0] for x in (*node.args, *node.kwargs.values())) == 1
        is_first = what in _PRODUCTS or node.args[0] is values[0]
        return len(values) == 1 and is_once and is_first and not node.kwargs.get("rounding_mode")
    if what in _ALONG:
        axes = [y for x in rest if not isinstance(x, bool) for y in _as_tuple(x)]
        return bool(axes) and 0 not in axes
    if what == "permute":
        return _as_tuple(rest[0])[0] == 0
    if what is operator.getitem:
        return _as_tuple(rest[0])[0] in (slice(None), ...)
    if what in _DROPOUT:
        return not node.kwargs.get("training", True)
    return what in _LINEAR


def _as_tuple(x: Any) -> tuple[Any, ...]:
    return tuple(x) if isinstance(x, tuple | list) else (x,)


def pooling_of(node: Any) -> nn.Module:
    """The module of a `MAXIMUM`, or one that does what its function does."""
    if node.op == "call_module":
        return layer_of(node)
    return getattr(nn, f"MaxPool{node.target.__name__[-2:]}")(*node.args[1:], **node.kwargs)
