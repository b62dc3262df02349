"""What the fused engine has for each kind of device."""

import importlib.util
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from spiking.backend.batched import Shortcuts
from spiking.backend.cpu import convolution, edge_lists, products
from spiking.backend.cpu import kernel as cpu
from spiking.backend.cuda import kernel as cuda
from spiking.backend.graph import Node
from spiking.backend.operations import OPERATIONS
from spiking.backend.part import Part
from spiking.backend.reference import Carried, Span, Values


class Kernel(Protocol):
    """A part's time loop, without gradients."""

    part: Part

    def __call__(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> tuple[Values, Carried]: ...


class Target(NamedTuple):
    """A code generator, and how to use it.

    Attributes:
        outer_sum: A weight's gradient from two sequences, and the ends of its edges if it has any.
        event_driven: A whole step, whatever it does, is one kernel that follows the spikes.
        checked: Each kernel is compared with the reference engine before its first use.
    """

    kernel: Callable[[Part, torch.dtype], Kernel]
    outer_sum: Callable[..., Tensor]
    shortcuts: Shortcuts
    event_driven: bool
    checked: bool


def _cpu_outer_sum(a: Tensor, x: Tensor, *ends: Tensor) -> Tensor:
    return edge_lists.pairs_sum(a, x, *ends) if ends else products.outer_sum(a, x)


_CPU_SHORTCUTS: Shortcuts = {
    OPERATIONS["mat_mult_weight"]: products.linear,
    OPERATIONS["mat_mult"]: lambda x, weight: products.linear(x, weight.T),
    OPERATIONS["conv"]: convolution.conv,
}
NUMBA = Target(cpu.Kernel, _cpu_outer_sum, _CPU_SHORTCUTS, event_driven=True, checked=False)
TRITON = Target(cuda.Kernel, cuda.outer_sum, {}, event_driven=False, checked=True)
TARGETS = {"cpu": NUMBA, "cuda": TRITON}


def target_for(device: torch.device) -> Target | str:
    """The target, or why there is none."""
    target = TARGETS.get(device.type)
    if target is TRITON and not importlib.util.find_spec("triton"):
        return "Triton is not installed"
    return target or f"there are no kernels for {device.type} devices"
