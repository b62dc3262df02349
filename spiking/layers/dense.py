"""`Dense`: every neuron of one group to every neuron of another."""

from typing import Any

import torch
from torch import Tensor, nn

from spiking.backend import Backend, Symbol
from spiking.layers.dynamic_synapses import DynamicSynapses
from spiking.layers.dynamics import SynapseModel
from spiking.layers.weights import (
    as_bias,
    as_parameter,
    default_weight,
    require_room,
    require_shape,
)
from spiking.network.checks import as_tensor
from spiking.network.groups import Group


class Dense(DynamicSynapses):
    """Delivers `x @ weight.T + bias`. Groups of several axes are flattened.

    Args:
        weight: A number, a parameter object, or a tensor or array [post, pre], which is copied. An
            `nn.Parameter` is used as it is, so that connections can share one. By default it is
            random.
        bias: True for a bias that starts at 0, or its values, [post]. It arrives in every step.
        mask: [post, pre], true where a synapse exists. The others have no effect and never learn.
        delay: As for every `Connection`; or one for each synapse, given as a weight is. As a
            `Learnable` or `nn.Parameter` it takes gradients.
        max_delay: The limit of a learnable delay; by default the longest at the start.
        spread: With a learnable delay, the width in ms of a Gaussian that shares each spike among
            all steps up to `max_delay`. With 0 the two nearest share it. Assign to it to anneal it.
        dynamics: Short-term plasticity, such as `TsodyksMarkram`.
        target: As for every `Connection`.
    """

    bias: nn.Parameter | None
    mask: Tensor | None

    def __init__(
        self,
        pre: Group,
        post: Group,
        weight: Any = None,
        *,
        bias: Any = False,
        mask: Any = None,
        delay: Any = None,
        max_delay: float | None = None,
        spread: float = 0.0,
        dynamics: SynapseModel | None = None,
        target: str = "exc",
    ) -> None:
        super().__init__(pre, post, max_delay=max_delay, target=target)
        require_room(self, pre.size * post.size, torch.get_default_dtype().itemsize)
        shape = (post.size, pre.size)
        if mask is not None:
            mask = as_tensor(mask)
            require_shape(self, "mask", mask, shape)
            if not ((mask == 0) | (mask == 1)).all():
                raise ValueError("a mask holds only 0 and 1; to scale synapses, set their weights")
            mask = mask != 0

        if weight is None:
            fan_in = pre.size if mask is None else mask.sum(1, keepdim=True).clamp(min=1).cpu()
            weight = default_weight(self, shape, fan_in)
        self.weight = as_parameter(self, "weight", weight, shape)
        self.register_buffer("mask", None if mask is None else mask.to(self.weight.device))
        if self.weight is not weight:  # A shared parameter may have other users.
            self.clear_absent_synapses(self.weight.detach())
        self.register_parameter("bias", as_bias(self, bias, self.weight))
        self.delay, self.spread, self.dynamics = delay, spread, dynamics

    def build(self, backend: Backend) -> None:
        require_shape(
            self, "weight", self.weight, (self.post_assembly.size, self.pre_assembly.size)
        )
        y = self._deliver(backend, self)
        if self.bias is not None:
            y = y + backend.read(self.variable_name("bias"))
        backend.write(self.get_output_name(), y.reshape(self.post_assembly.output_shape))

    def synapse_ranks(self) -> tuple[Tensor, Tensor]:
        sources, targets = (
            torch.arange(x.size, device="cpu") for x in (self.pre_assembly, self.post_assembly)
        )
        return sources, targets[:, None]

    def _product(self, x: Symbol, weight: Symbol) -> Symbol:
        return x.apply("mat_mult_weight", weight)
