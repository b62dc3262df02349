"""`activity`: how much a network fires in a run, and what that would cost."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from spiking.analysis.tables import table
from spiking.backend.run.reference import Span
from spiking.backend.time import to_steps
from spiking.layers.convolution import Conv, Pool
from spiking.layers.lateral import LateralInhibition
from spiking.layers.modules import DROPOUT, RESHAPES, ModuleConnection, only_looking
from spiking.layers.neurons import Rate
from spiking.layers.per_synapse import PerSynapse
from spiking.layers.shared import SharedProjection
from spiking.network.arguments import live_steps
from spiking.network.connection import Connection
from spiking.network.groups import Group, Input
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup

#: The share of its highest possible rate from which a neuron counts as saturated.
_SATURATED = 0.9


@dataclass(frozen=True, repr=False)
class Activity:
    """Counts over all steps and samples of a run, by the paths of the parts. It prints as a table.

    Attributes:
        rates: For each group that fires, each neuron's mean rate in Hz.
        silent: Which of them never fired.
        saturated: Which fired at 90 % or more of what the step and the refractory time allow.
        operations: For each connection, the synapses that a value other than 0 was sent over.
        multiplications: How many of those carried something other than a whole number of spikes.
        uncounted: The connections whose synapses are not known: modules, and a user's own.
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


def activity(net: Network, x: Any = None, **options: Any) -> Activity:
    """Run the network in evaluation mode, so that it learns nothing, and count.

    It takes the arguments of `Network.run`. With `lengths`, padding is not counted.
    """
    compiled = net.compiled_form(x)
    groups = [part for part in compiled.parts if isinstance(part, Group)]
    with only_looking(net):
        result = net.run(x, record=[each.output_name for each in groups], **options)

    found = Activity({}, {}, {}, {}, {}, ())
    sent = {}
    for group in groups:
        y = result[group.output_name].transpose(0, int(net.batch_first))
        if (lengths := options.get("lengths")) is None:
            y = y.flatten(0, 1)
        else:
            y = y[live_steps(lengths, Span(len(y), y.shape[1], y.dtype, y.device))]
        fractions = (y != y.round()).sum(0).flatten().cpu()
        sent[group] = (y != 0).sum(0).flatten().cpu(), fractions
        if group.variable_name("spikes") in compiled.names and not fractions.any():
            share = y.abs().mean(0, dtype=torch.promote_types(y.dtype, torch.float32))
            found.rates[group.path], found.silent[group.path] = (
                1000 * share / net.dt,
                share == 0,
            )
            found.saturated[group.path] = share.cpu() * _period(group, net.dt) >= _SATURATED
    uncounted = []
    for link in (part for part in compiled.parts if isinstance(part, Connection)):
        if (fan_out := _fan_out(link)) is None:
            uncounted.append(link.path)
        else:
            counts = (int((each * fan_out).sum()) for each in sent[link.pre_assembly])
            found.operations[link.path], found.multiplications[link.path] = counts
    return replace(found, uncounted=tuple(uncounted))


def _period(group: Group, dt: float) -> Tensor | int:
    """The fewest steps from one spike to the next."""
    holds = isinstance(group, NeuronGroup) and hasattr(group.model, "refractory")
    return 1 + to_steps(group.get("refractory").cpu(), dt) if holds else 1  # type: ignore[operator]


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
    passes = (*RESHAPES, *DROPOUT)
    return 0 if isinstance(link, ModuleConnection) and type(link.module) in passes else None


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
