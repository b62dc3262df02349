"""The target of the fused engine for each kind of device."""

import functools
import importlib.util
import warnings

import torch
from torch import Tensor

from spiking.backend.cpu.compiler.loading import why_unavailable
from spiking.backend.cpu.launch import bands, channels, convolution, edge_lists, products, workspace
from spiking.backend.cuda.launch import compact, sums
from spiking.backend.cuda.launch import kernel as cuda
from spiking.backend.graph.operations import OPERATIONS
from spiking.backend.internals import fake_mode, is_traced
from spiking.backend.run.noise import plain_uniform
from spiking.backend.run.target import Target


def _cpu_outer_sum(a: Tensor, x: Tensor, *ends: Tensor) -> Tensor:
    return edge_lists.pairs_sum(a, x, *ends) if ends else products.outer_sum(a, x)


CPU = Target(
    ways=lambda part, batch: [bands.time_loop],
    manner=lambda part: "one kernel that loops over time",
    outer_sum=_cpu_outer_sum,
    moments=channels.moments,
    add_centred=channels.add_centred,
    # Fresh pages would take longer than the numbers.
    uniform=lambda shape, device: workspace.empty(shape, torch.float32).uniform_(),
    shortcuts={
        OPERATIONS["mat_mult_weight"]: products.linear,
        OPERATIONS["mat_mult"]: lambda x, weight: products.linear(x, weight.T),
        OPERATIONS["conv"]: convolution.conv,
        OPERATIONS["conv_pre"]: convolution.conv_pre,
    },
    spike_shortcuts={},
    joins_all=True,
    reads_half=False,
    checked=False,
)
CUDA = Target(
    ways=cuda.ways,
    manner=cuda.manner,
    outer_sum=sums.outer_sum,
    moments=sums.moments,
    add_centred=sums.add_centred,
    uniform=plain_uniform,
    shortcuts={},
    spike_shortcuts={
        OPERATIONS["mat_mult_weight"]: compact.linear,
        OPERATIONS["conv"]: compact.conv,
    },
    joins_all=False,
    reads_half=True,
    checked=True,
)
_TRACED = "the call is being traced, by torch.func or torch.export for instance"
TARGETS = {"cpu": CPU, "cuda": CUDA}


def target_for(device: torch.device) -> Target | str:
    """The target, or why there is none."""
    target = TARGETS.get(device.type)
    if is_traced():
        return _TRACED
    if target is CPU and fake_mode():
        return "the tensors are fake"
    if target is CPU and (reason := why_unavailable()):
        _warn_once(f"{reason}, so networks run on the reference engine, which is much slower")
        return reason
    if target is CUDA and not importlib.util.find_spec("triton"):
        return "Triton is not installed"
    return target or f"there are no kernels for {device.type} devices"


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=1)
