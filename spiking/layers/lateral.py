"""Connections whose cost is linear in the size of a group."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from spiking.backend import Backend, GraphError, Symbol
from spiking.layers.dynamic_synapses import DynamicSynapses
from spiking.layers.dynamics import SynapseModel
from spiking.layers.weights import as_parameter
from spiking.network.checks import as_tensor, require_plain_number
from spiking.network.connection import Connection
from spiking.network.groups import Group, GroupSlice
from spiking.network.model import NeuronModel


class OneToOne(DynamicSynapses):
    """Connects each neuron to the one of the same rank in a group of the same size.

    Args:
        weight: A number, a parameter object, or one for each neuron. It becomes a parameter [size].
        delay, max_delay, spread, dynamics, target: As for `Dense`.
    """

    def __init__(
        self,
        pre: Group,
        post: Group,
        weight: Any = 1.0,
        *,
        delay: Any = None,
        max_delay: float | None = None,
        spread: float = 0.0,
        dynamics: SynapseModel | None = None,
        target: str = "exc",
    ) -> None:
        super().__init__(pre, post, max_delay=max_delay, target=target)
        if pre.size != post.size:
            raise ValueError(
                f"a OneToOne {self.display_ends()} needs groups of one size: {pre.shape} would "
                "fit, or use Dense"
            )
        if len(post.shape) > 1 and getattr(weight, "shape", None) == post.shape:
            weight = as_tensor(weight).detach().flatten()
        self.weight = as_parameter(self, "weight", weight, (post.size,))
        self.delay, self.spread, self.dynamics = delay, spread, dynamics

    def build(self, backend: Backend) -> None:
        y = self._deliver(backend, self)
        backend.write(self.get_output_name(), y.reshape(self.post_assembly.output_shape))

    def synapse_ranks(self) -> tuple[Tensor, Tensor]:
        ranks = torch.arange(self.pre_assembly.size, device="cpu")
        return ranks, ranks

    def _product(self, x: Symbol, weight: Symbol) -> Symbol:
        return x * weight


class LateralInhibition(Connection):
    """Each neuron of a group is inhibited by `weight` for every spike of the others, a step later.

    It equals a `Dense` from the group to itself with a zero diagonal, without the matrix.

    Args:
        weight: A fixed number; a positive one inhibits.
        axis: Only neurons that differ along this axis of the group alone compete; 0 makes the
            feature maps of a convolution compete at each position. By default all do.
        delay, target: As for every `Connection`.
    """

    def __init__(
        self,
        group: Group,
        weight: float = 1.0,
        *,
        axis: int | None = None,
        delay: float | None = None,
        target: str = "inh",
    ) -> None:
        super().__init__(group, group, delay=delay, target=target)
        require_plain_number("weight", weight)
        if axis is not None and axis not in range(-len(group.shape), len(group.shape)):
            raise ValueError(f"{group.display_name()} has no axis {axis!r}")
        self.weight, self.axis = weight, axis

    def build(self, backend: Backend) -> None:
        require_plain_number("weight", self.weight)
        x = backend.read(self.get_input_name())
        others = x.sum(self._axes(), keepdim=True) - x
        backend.write(self.get_output_name(), self.weight * others)

    def _axes(self) -> tuple[int, ...]:
        """The axes along which neurons compete, counted from the end."""
        count = len(self.post_assembly.shape)
        return tuple(range(-count, 0)) if self.axis is None else (self.axis % count - count,)


class WinnerTakeAll(LateralInhibition):
    """`LateralInhibition`, and at most one of the neurons that compete fires in a step.

    The winner is the one furthest above its threshold, and of equals the first. The others are not
    reset. The group's model must fire through a parameter named `surrogate`, as the built-in do.
    """

    def adapted_model(self, model: NeuronModel) -> NeuronModel:
        if isinstance(self.post_assembly, GroupSlice):
            raise GraphError(
                f"{self.display_name()} changes how a whole group fires, so it takes no slice; "
                f"make {self.post_assembly.display_name()} a group of its own"
            )
        surrogate = getattr(model, "surrogate", None)
        if not callable(surrogate):
            raise GraphError(
                f"{self.display_name()} chooses among the spikes that a model's `surrogate` gives, "
                f"but the {type(model).__name__} of {self.post_assembly.display_name()} has none"
            )
        return model._replace(surrogate=partial(_one_winner, surrogate, self._axes()))


def _one_winner(surrogate: Callable[[Tensor], Tensor], axes: tuple[int, ...], x: Tensor) -> Tensor:
    margin, shape = x.detach(), x.shape[1:]
    precise = torch.promote_types(x.dtype, torch.float32)
    priority = torch.arange(math.prod(shape), 0, -1, dtype=precise, device=x.device).view(shape)
    bids = torch.where(margin == margin.amax(axes, keepdim=True), priority, 0)
    return surrogate(x) * (bids == bids.amax(axes, keepdim=True))
