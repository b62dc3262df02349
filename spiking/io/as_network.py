"""A module with blocks as one `Network`, for formats that know only groups and connections."""

import copy
import operator
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights
from torch.nn.utils.parametrize import type_before_parametrizations

from spiking.convert.common import traced_graph
from spiking.layers.block import Block
from spiking.layers.modules import ModuleConnection, Wire
from spiking.layers.neuron_layer import NeuronLayer, Recurrent
from spiking.layers.neurons import Rate
from spiking.layers.readout import Readout
from spiking.layers.sequential import shape_after
from spiking.layers.torch_layers import BATCH_NORMS, CONVOLUTIONS, window_options
from spiking.network.derived import in_evaluation_mode
from spiking.network.groups import Group, Input
from spiking.network.hooks import has_user_hooks
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup


def _is_whole(module: nn.Module) -> bool:
    return isinstance(module, Block | Network) or _is_weighted(module)


def _is_weighted(layer: Any) -> bool:
    return type_before_parametrizations(layer) in (nn.Linear, *CONVOLUTIONS)


def as_network(module: nn.Module, x: Tensor) -> Network:
    """What the module does in evaluation mode with sequences like x. Batch norm is folded.

    Parts have the paths of their layers, with underscores for the dots.

    Raises:
        ValueError: For what a network of groups and connections cannot do, by name.
    """
    root = nn.Sequential(module)  # The module may itself be a block.
    steps = {each.dt for each in root.modules() if isinstance(each, Block)}
    if len(steps) != 1:
        raise ValueError(f"the module needs blocks, all with one dt, but they have {sorted(steps)}")
    if hooked := [path for path, each in module.named_modules() if has_user_hooks(each)]:
        raise ValueError(f"{hooked[0] or 'the module'!r} has a hook; remove it first")
    with in_evaluation_mode([module]):
        graph = traced_graph(root, type(module).__name__, _is_whole)
    builder, made = _Builder(Network(steps.pop())), dict[fx.Node, Any]()
    for node in graph.nodes:
        given = fx.node.map_arg(node.args, made.__getitem__)
        if node.op == "placeholder":
            made[node] = builder.add("input", Input(x.shape[2:]))
        elif node.op == "output":
            builder.finish(*given)
        elif node.op == "call_module":
            made[node] = builder.call(root.get_submodule(node.target), node.target[2:], *given)
        else:
            made[node] = builder.apply(node, *given, **node.kwargs)
    return builder.network.eval()


class _Builder:
    """Each layer is a connection to a group that passes its input on."""

    def __init__(self, network: Network) -> None:
        self.network = network

    def add(self, path: str, part: Any) -> Any:
        name = path.replace(".", "_")
        while hasattr(self.network, name):  # A layer that is called again, for one.
            name += "_"
        setattr(self.network, name, part)
        return part

    def finish(self, output: Any) -> None:
        if not isinstance(output, Group | Readout):
            raise ValueError("the module must return one tensor")
        self.add("output", output if isinstance(output, Readout) else Readout(output, "trace"))

    def apply(self, node: fx.Node, x: Any = None, *rest: Any, **options: Any) -> Any:
        name: Any = getattr(node.target, "__name__", node.target)
        arguments = [*rest, *options.values()]
        if isinstance(x, Group):
            if name == "add" and [getattr(y, "shape", None) for y in arguments] == [x.shape]:
                total = self.add(node.name, NeuronGroup(x.shape, Rate()))
                for each in (x, *arguments):
                    self.add(f"{node.name}_in", Wire(each, total))
                return total
            if name == "flatten" and arguments == [2]:
                return self._link(nn.Flatten(), node.name, x)
            if name in ("mean", "sum") and arguments == [0]:
                return Readout(x, name)
        raise ValueError(
            f"between blocks there can be only sums, flatten(2), Linear, and at the end a mean or "
            f"sum over time, not the {name} of the node {node.name!r}; put such work in a Block"
        )

    def call(self, module: nn.Module, path: str, x: Any, *others: Any) -> Group:
        if isinstance(x, Group) and not others:
            if isinstance(module, Block):
                return self._layers(module, f"{path}." if path else "", x)
            if type_before_parametrizations(module) in (nn.Linear, nn.Identity, nn.Dropout):
                return self._link(module, path, x)
        raise ValueError(f"{path!r}, a {type(module).__name__}, has to be in a Block")

    def _layers(self, block: nn.Module, prefix: str, x: Group) -> Group:
        layers: list[Any] = [*block._modules.items()]
        while layers:
            name, layer = layers.pop(0)
            if isinstance(layer, NeuronLayer):
                x = self._neurons(layer, prefix + name, x)
            elif type(layer) in (Block, nn.Sequential):
                x = self._layers(layer, f"{prefix}{name}.", x)
            else:
                if _is_weighted(layer) and layers and type(layers[0][1]) in BATCH_NORMS:
                    layer = _folded(layer, layers.pop(0)[1], prefix + name, x)
                x = self._link(layer, prefix + name, x)
        return x

    def _link(self, layer: Any, path: str, pre: Group, post: Group | None = None) -> Group:
        shape = shape_after(layer, pre.shape, f"layer {path!r}", pre.display_name())
        if type(layer) is nn.AdaptiveAvgPool2d and not any(map(operator.mod, pre.shape, shape)):
            layer = nn.AvgPool2d((pre.shape[1] // shape[1], pre.shape[2] // shape[2]))
        post = post or self.add(f"{path}_out", NeuronGroup(shape, Rate()))
        # The network is put in evaluation mode, which must not reach the user's own layer.
        self.add(path, ModuleConnection(pre, post, _plain_copy(layer)))
        return post

    def _neurons(self, layer: NeuronLayer, path: str, pre: Group) -> Group:
        values = {name: layer.get(name) for name in layer.tensor_names()}
        known = {k: values.pop(k) for k in layer.model.numeric_parameters() if k in values}
        group = self.add(path, NeuronGroup(pre.shape, layer.model._replace(**known)))
        group.set(**layer.given_starts, **values)
        self.add(f"{path}_in", Wire(pre, group))
        if isinstance(layer, Recurrent):
            self._link(layer.feedback, f"{path}.feedback", group, group)
        return group


def _plain_copy(layer: Any) -> Any:
    """With the weight and the bias that are in use as parameters of its own."""
    if not _is_weighted(layer) or "forward" in vars(layer):
        return copy.deepcopy(layer)
    kind, (rows, columns, *_) = type_before_parametrizations(layer), layer.weight.shape
    options = window_options(layer)
    options |= {} if kind is nn.Linear else {"padding_mode": layer.padding_mode}
    plain = kind(columns * options.get("groups", 1), rows, **options, device="meta")
    plain.weight = nn.Parameter(layer.weight.detach().clone())
    plain.bias = None if layer.bias is None else nn.Parameter(layer.bias.detach().clone())
    return plain


@torch.no_grad()
def _folded(layer: Any, norm: Any, path: str, pre: Group) -> nn.Module:
    """One layer that does what it and the batch norm after it do in evaluation."""
    if norm.running_mean is None or (isinstance(layer, nn.Linear) and len(pre.shape) > 1):
        raise ValueError(
            f"the batch norm after {path!r} cannot be folded into it: that needs running "
            "statistics, and a channel for each row of the weight"
        )
    plain, statistics = _plain_copy(layer), (norm.running_mean, norm.running_var, norm.eps)
    # It suits a linear layer too, and unlike the function for those, a norm that is not affine.
    plain.weight, plain.bias = fuse_conv_bn_weights(
        plain.weight, plain.bias, *statistics, norm.weight, norm.bias
    )
    return plain
