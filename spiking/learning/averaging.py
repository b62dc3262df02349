"""Plasticity in several processes, on `torch.distributed`."""

from typing import Any

import torch
from torch import Tensor, distributed

from spiking.network.checks import require_count
from spiking.network.network import Network


class Averaging:
    """Keeps each process's copy of a plastic network in step, by averaging what they learn.

    That is the weights under a rule, and learned variables such as homeostatic thresholds. Every
    process must make the same calls. At the start, all take on the values of the first.

    Args:
        every: The number of calls of `step` from one averaging to the next.
        group: A process group; by default all processes.
    """

    def __init__(self, net: Network, *, every: int = 1, group: Any = None) -> None:
        require_count("every", every)
        if not (distributed.is_available() and distributed.is_initialized()):
            raise RuntimeError(
                "Averaging needs torch.distributed.init_process_group(); start with torchrun"
            )
        self.net, self.every, self.group = net, every, group
        self._runs = 0
        tensors = list(net.state_dict().values())
        shapes: list[Any] = [None] * distributed.get_world_size(group)
        distributed.all_gather_object(shapes, [tuple(x.shape) for x in tensors], group)
        if any(each != shapes[0] for each in shapes):
            raise ValueError(
                "the processes' networks differ in shape; build them after the same "
                "torch.manual_seed, and seed each process differently afterwards"
            )
        source = 0 if group is None else distributed.get_global_rank(group, 0)
        for tensor in tensors:
            first = tensor.clone(memory_format=torch.contiguous_format)
            distributed.broadcast(first, source, group)
            tensor.copy_(first)

    def step(self) -> None:
        """Call it after each run."""
        self._runs += 1
        if self._runs % self.every == 0:
            self.average()

    def average(self) -> None:
        """Average now, for instance when training ends."""
        tensors: list[Tensor] = [x.detach() for x in self.net.compiled_form().learned()]
        if not tensors:
            raise ValueError("nothing here is plastic; for gradients, use DistributedDataParallel")
        total = torch.cat([x.flatten() for x in tensors])
        total = total.to(torch.promote_types(total.dtype, torch.float32))
        distributed.all_reduce(total, group=self.group)
        total /= distributed.get_world_size(self.group)
        for tensor, mean in zip(tensors, total.split([x.numel() for x in tensors]), strict=True):
            tensor.copy_(mean.view_as(tensor))
