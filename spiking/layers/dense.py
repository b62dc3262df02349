"""`Dense`: every neuron of one group to every neuron of another."""

from typing import Any

from torch import Tensor, nn

from spiking.backend import Backend
from spiking.layers.weights import as_bias, as_parameter, default_weight, require_shape
from spiking.network.checks import as_tensor
from spiking.network.connection import Connection
from spiking.network.groups import Group


class Dense(Connection):
    """Delivers `x @ weight.T + bias`. Groups of several axes are flattened.

    Args:
        weight: A number, or a tensor or array [post, pre], which is copied. An `nn.Parameter` is
            used as it is, so that connections can share one. By default it is random.
        bias: True for a bias that starts at 0, or its values, [post]. It arrives in every step.
        mask: [post, pre], true where a synapse exists. The others have no effect and never learn.
        delay, target: As for every `Connection`.
    """

    weight: nn.Parameter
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
        delay: float | None = None,
        target: str = "exc",
    ) -> None:
        super().__init__(pre, post, delay=delay, target=target)
        shape = (post.size, pre.size)
        if mask is not None:
            mask = as_tensor(mask)
            require_shape(self, "mask", mask, shape)
            if not ((mask == 0) | (mask == 1)).all():
                raise ValueError("a mask holds only 0 and 1; to scale synapses, set their weights")
            mask = mask != 0
        self.register_buffer("mask", mask)

        if weight is None:
            fan_in = pre.size if mask is None else mask.sum(1, keepdim=True).clamp(min=1).cpu()
            weight = default_weight(self, shape, fan_in)
        self.weight = as_parameter(self, "weight", weight, shape)
        if mask is not None and self.weight is not weight:
            self.weight.detach().masked_fill_(~mask.to(self.weight.device), 0)
        self.register_parameter("bias", as_bias(self, bias, self.weight))

    def build(self, backend: Backend) -> None:
        require_shape(
            self, "weight", self.weight, (self.post_assembly.size, self.pre_assembly.size)
        )
        x = backend.read(self.get_input_name()).flatten(1)
        y = x.apply("mat_mult_weight", backend.read(self.get_weight_name()))
        if self.bias is not None:
            y = y + backend.read(self._name("bias"))
        backend.write(self.get_output_name(), y.reshape(self.post_assembly.output_shape))
