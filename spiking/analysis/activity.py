"""`activity`: how much a network fires in a run, and what that would cost."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from spiking.analysis.tables import table
from spiking.backend.run.reference import Span
from spiking.backend.time import to_steps
from spiking.layers.block import Block
from spiking.layers.chain import INPUT
from spiking.layers.convolution import Conv, Pool
from spiking.layers.lateral import LateralInhibition
from spiking.layers.modules import DROPOUT, RESHAPES, ModuleConnection, only_looking
from spiking.layers.neurons import Rate
from spiking.layers.per_synapse import PerSynapse
from spiking.layers.shared import SharedProjection
from spiking.layers.torch_layers import BATCH_NORMS, CONVOLUTIONS, operation_of, window_options
from spiking.network.arguments import live_steps
from spiking.network.connection import Connection
from spiking.network.groups import Group, Input, first_rank, whole_of
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup
from spiking.network.numbered import holds_networks
from spiking.network.scope import Call, Scope, plain_path
from spiking.network.wiring import all_groups

#: The share of its highest possible rate from which a neuron counts as saturated.
_SATURATED = 0.9
_WEIGHTED = (nn.Linear, *CONVOLUTIONS, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


@dataclass(frozen=True, repr=False)
class Activity:
    """Counts over all steps and samples of a run, by the paths of the parts. It prints as a table.

    Attributes:
        rates: For each group that fires, each neuron's mean rate in Hz.
        silent: Which of them never fired.
        saturated: Which fired at 90 % or more of what the step and the refractory time allow.
        operations: For each connection, the synapses that a value other than 0 was sent over.
        multiplications: How many of those carried something other than a whole number of spikes.
        uncounted: The connections whose synapses are not known: other modules, and a user's own.
    """

    rates: dict[str, Tensor]
    silent: dict[str, Tensor]
    saturated: dict[str, Tensor]
    operations: dict[str, int]
    multiplications: dict[str, int]
    uncounted: tuple[str, ...]

    def energy(self, *, add: float = 0.9e-12, multiply_add: float = 4.6e-12) -> float:
        """An estimate in joules, of the synapses' arithmetic alone.

        The defaults are the usual figures for 32-bit floats in a 45 nm process: 0.9 pJ for an
        addition, and 3.7 pJ more for a multiplication.
        """
        products = sum(self.multiplications.values())
        return (sum(self.operations.values()) - products) * add + products * multiply_add

    def __repr__(self) -> str:
        groups = [["Group", "Mean Hz", "Most Hz", "Silent", "Saturated"]]
        for path, x in self.rates.items():
            counts = (f"{int(each[path].sum()):,}" for each in (self.silent, self.saturated))
            groups.append([path, f"{x.mean():.1f}", f"{x.max():.1f}", *counts])
        links = [["Connection", "Operations", "Multiplications"]]
        links += ([x, f"{n:,}", f"{self.multiplications[x]:,}"] for x, n in self.operations.items())
        links += ([path, "?", "?"] for path in self.uncounted)
        energy = f"Energy: {self.energy():.3g} J, at 0.9 pJ an addition and 4.6 pJ a multiply-add"
        return "\n\n".join([table(groups, {1, 2, 3, 4}), table(links, {1, 2}), energy])


def activity(net: nn.Module, x: Any = None, **options: Any) -> Activity:
    """Run a network in evaluation mode, so that it learns nothing, and count.

    It takes the arguments of `Network.run`. With `lengths`, padding is not counted. For a module
    that holds blocks it takes those of `run`, and also counts the plain linear and convolution
    layers between the blocks.
    """
    found = Activity({}, {}, {}, {}, {}, ())
    scope = Scope(net, options.pop("state", None), (), also=_outputs)
    with only_looking(net), ExitStack() as hooks:
        for path, layer in _plain_layers(net, ""):
            count = partial(_count_call, found, plain_path(path))
            hooks.enter_context(layer.register_forward_pre_hook(count))
        scope.call(x, **options)
    uncounted = [path for call in scope.calls for path in _count_run(found, call)]
    return replace(found, uncounted=tuple(uncounted))


def _groups(net: Network) -> list[Group]:
    return all_groups(net.compiled_form().parts)


def _outputs(net: Network) -> list[str]:
    return list(dict.fromkeys(group.output_name for group in _groups(net)))


def _plain_layers(module: nn.Module, path: str) -> Iterator[tuple[str, nn.Module]]:
    """The layers with synapses that are in no block or network."""
    if isinstance(module, _WEIGHTED):
        yield path, module
    elif not isinstance(module, Network):
        for name, child in module.named_children():
            if not isinstance(module, Block) or holds_networks(child):
                yield from _plain_layers(child, f"{path}.{name}" if path else name)


def _sent(y: Tensor) -> tuple[Tensor, Tensor]:
    """For each element of a sample: how often it is not 0, and how often no whole number."""
    return (y != 0).sum(0).flatten().cpu(), (y != y.round()).sum(0).flatten().cpu()


def _add(found: Activity, path: str, sent: Iterable[Tensor], fan_out: Tensor | int) -> None:
    for totals, counts in zip((found.operations, found.multiplications), sent, strict=True):
        totals[path] = totals.get(path, 0) + int((counts * fan_out).sum())


def _count_call(found: Activity, path: str, layer: Any, inputs: tuple[Tensor, ...]) -> None:
    shape = inputs[0].shape[-1 - len(getattr(layer, "kernel_size", ())) :]
    _add(found, path, _sent(inputs[0].reshape(-1, *shape)), _layer_fan_out(layer, shape))


def _count_run(found: Activity, call: Call) -> Iterator[str]:
    """Add the counts of one network's run, and give the paths of what cannot be counted."""
    prefix, net, options, result = call
    compiled, sent = net.compiled_form(), {}
    for group in _groups(net):
        y = result[group.output_name].transpose(0, int(net.batch_first))
        if (lengths := options.get("lengths")) is None:
            y = y.flatten(0, 1)
        else:
            y = y[live_steps(lengths, Span(len(y), y.shape[1], y.dtype, y.device))]
        sent[group] = _, fractions = _sent(y)
        fires = group.variable_name("spikes") in compiled.names and not fractions.any()
        if fires and group.path != INPUT and group in compiled.parts:
            path = prefix + group.path
            share = y.abs().mean(0, dtype=torch.promote_types(y.dtype, torch.float32))
            found.rates[path], found.silent[path] = 1000 * share / net.dt, share == 0
            found.saturated[path] = share * _period(group, net.dt, share.device) >= _SATURATED
    for link in (part for part in compiled.parts if isinstance(part, Connection)):
        if (fan_out := _fan_out(link)) is None:
            yield prefix + link.path
        else:
            _add(found, prefix + link.path, sent[link.pre_assembly], fan_out)


def _period(group: Group, dt: float, device: torch.device) -> Tensor | int:
    """The fewest steps from one spike to the next."""
    whole, first = whole_of(group), first_rank(group)
    if not (isinstance(whole, NeuronGroup) and hasattr(whole.model, "refractory")):
        return 1
    own = whole.get("refractory")[first : first + group.shape[0]]
    return 1 + to_steps(own.to(device), dt)


def _fan_out(link: Connection) -> Tensor | int | None:
    """The synapses of each pre neuron."""
    pre, link = link.pre_assembly, link.copied_connection() or link
    if isinstance(link, PerSynapse):
        if (mask := getattr(link, "mask", None)) is not None:
            return (mask != 0).sum(0).cpu()
        sources = link.synapse_ranks()[0].cpu()
        return torch.bincount(sources, minlength=pre.size) * (
            link.weight.numel() // max(1, len(sources))
        )
    if isinstance(link, LateralInhibition):
        return (pre.size if link.axis is None else pre.shape[link.axis]) - 1
    if isinstance(link, Conv | Pool | SharedProjection):
        return _probed(link)
    if not isinstance(link, ModuleConnection) or link.other_pre:
        return None
    layer = link.module
    if isinstance(layer, _WEIGHTED):
        return _layer_fan_out(layer, pre.shape)
    if operation_of(layer, len(pre.shape) - 1) == "pool":
        return _probed(Pool(pre, link.post_assembly, **window_options(layer)))
    # On hardware a batch norm is folded into the weights before it.
    return 0 if type(layer) in (*RESHAPES, *DROPOUT, *BATCH_NORMS) else None


def _layer_fan_out(layer: Any, shape: Sequence[int]) -> Tensor:
    """The same for a linear or convolution layer. Pruned synapses do not count."""
    kind = next(each for each in _WEIGHTED if isinstance(layer, each))
    twin: Any = object.__new__(kind)
    with torch.inference_mode(False), torch.enable_grad():
        present = getattr(layer, "weight_mask", torch.ones(layer.weight.shape))
        vars(twin).update(vars(layer), weight=present.cpu().double(), bias=None)
        x = torch.zeros(1, *shape, dtype=torch.float64, requires_grad=True)
        return torch.autograd.grad(twin.forward(x).sum(), x)[0].flatten().round().long()


def _probed(link: Conv | Pool | SharedProjection) -> Tensor:
    """With all weights at 1, the slope of the total output counts each input's synapses."""
    net = Network(engine="reference")
    net.pre = pre = Input(link.pre_assembly.shape)
    net.post = post = NeuronGroup(link.post_assembly.shape, Rate())
    if isinstance(link, Conv):
        net.link = Conv(pre, post, link.kernel_size, weight=1.0, **link.window_options())
    elif isinstance(link, Pool):
        net.link = Pool(pre, post, **{**link.window_options(), "operation": "sum"})
    else:
        assert link.synapse_recipe
        method, options = link.synapse_recipe
        if method == "convolve":
            ones = torch.ones(link.weight.shape) if link.mask is None else link.mask.cpu().float()
            options = {"weights": ones, **options}
        net.link = getattr(SharedProjection(pre, post), method)(**options)
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(1, 1, *pre.shape, requires_grad=True)
        total = net.run(x, record="post.r")["post.r"].sum()
        return torch.autograd.grad(total, x)[0].flatten().round().long()
