"""`LocallyConnected`: windows as in a convolution, but each with weights of its own."""

import math
from typing import Any

import torch
from torch import Tensor

from spiking.backend import GraphError
from spiking.backend.graph.geometry import Window
from spiking.backend.graph.windows import PerAxis, conv_shape, per_axis, space_of
from spiking.layers.dynamics import SynapseModel
from spiking.layers.sparse import Sparse
from spiking.network.groups import Group


class LocallyConnected(Sparse):
    """Each post neuron has synapses from one window of all the pre group's channels.

    Groups are (channels, *space), as for `Conv`. It is a `Sparse`, and takes all that one does.

    Args:
        weight: As for `Sparse`; or [*post shape, pre channels, *kernel_size].
        delay, max_delay, spread, dynamics, target: As for `Sparse`.
    """

    def __init__(
        self,
        pre: Group,
        post: Group,
        kernel_size: PerAxis,
        *,
        stride: PerAxis = 1,
        weight: Any = None,
        delay: Any = None,
        max_delay: float | None = None,
        spread: float = 0.0,
        dynamics: SynapseModel | None = None,
        target: str = "exc",
    ) -> None:
        if not (isinstance(pre, Group) and isinstance(post, Group)):
            raise TypeError("a LocallyConnected goes from one group to another")
        size = per_axis("kernel_size", kernel_size, len(space_of(pre.output_shape)))
        fitting = conv_shape(pre.output_shape, (post.shape[0], pre.shape[0], *size), stride=stride)
        if fitting != post.output_shape:
            raise GraphError(
                f"a LocallyConnected from {pre.display_name()} to {post.display_name()}: a post "
                f"group of shape {fitting[1:]} would fit"
            )
        reads = torch.from_numpy(Window.of(pre.shape, post.shape, size, stride).reads())
        channels = torch.arange(pre.shape[0], device="cpu") * math.prod(pre.shape[1:])
        sources = (reads[:, None] + channels[:, None]).flatten().repeat(post.shape[0])
        targets = torch.arange(post.size, device="cpu").repeat_interleave(len(sources) // post.size)
        if getattr(weight, "shape", None) == (*post.shape, pre.shape[0], *size):
            weight = torch.as_tensor(weight).detach().flatten()
        super().__init__(
            pre, post, edges=(sources, targets), weight=weight, delay=delay, max_delay=max_delay,
            spread=spread, dynamics=dynamics, target=target,
        )  # fmt: skip
        self.kernel_size, self.stride = size, stride

    @property
    def kernels(self) -> Tensor:
        """A view of the weights, as [*post shape, pre channels, *kernel_size]."""
        return self.weight.view(*self.post_assembly.shape, -1, *self.kernel_size)
