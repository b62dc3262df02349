"""Deep networks as ordinary modules with blocks, and the same modules in SpikingJelly.

The peer's module is made from ours by putting its multi-step layers in the place of each block, so
both have the same weights and the same `forward`. Its images have their channels last.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

import spiking as sp
from benchmarks.harness import SAVED, Job

WORKLOADS = ("vgg", "sew", "attention", "gesture")
#: `v = v / 2 + input`. Behind a batch norm, about 15 % of these fire in a step.
LIF = sp.LIF(2.0, method="euler", surrogate=sp.ATan())


class Rates(nn.Module):
    """A module's mean output over time, and over tokens if there are any."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        y = self.module(x)
        return y.mean((0, *range(2, y.ndim - 1)))


def workload(name: str) -> tuple[nn.Module, Tensor]:
    """The module, and its input."""
    torch.manual_seed(0)
    module: nn.Module
    images = torch.randn(16, 3, 32, 32).expand(4, -1, -1, -1, -1).contiguous()
    if name == "vgg":
        module, x = sp.models.SpikingVGG(neuron=LIF), images
    elif name == "sew":
        module, x = sp.models.SEWResNet(10, depths=[2], small_images=True, neuron=LIF), images
    elif name == "attention":
        module, x = sp.models.SpikformerBlock(192, 6, neuron=LIF), torch.rand(4, 32, 64, 192) < 0.15
    else:
        features = sp.models.GestureNet(size=64, width=32, depth=4, neuron=LIF).features
        module = sp.Block(*features, nn.Flatten(), nn.Linear(32 * 4 * 4, 11))
        x = torch.rand(16, 8, 2, 64, 64) < 0.05
    return Rates(module), x.float()


def as_spikingjelly(module: nn.Module) -> nn.Module:
    """A copy in which each block is a chain of that library's layers."""
    from spikingjelly.activation_based import layer, neuron, surrogate

    def translated(each: Any) -> nn.Module:
        if isinstance(each, sp.NeuronGroup):
            return neuron.LIFNode(
                each.tau,
                decay_input=each.drive == "current",
                v_threshold=each.threshold,
                surrogate_function=surrogate.ATan(),
                detach_reset=True,
                step_mode="m",
            )
        return layer.SeqToANNContainer(each)

    module = copy.deepcopy(module)
    for parent in [*module.modules()]:
        for name, child in parent.named_children():
            if isinstance(child, sp.Block):
                setattr(parent, name, nn.Sequential(*map(translated, child)))
    return module.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def channels_last(x: Tensor) -> Tensor:
    return x.movedim(2, -1).contiguous().movedim(-1, 2) if x.ndim == 5 else x


@contextmanager
def saved_bytes(module: nn.Module) -> Iterator[dict[int, int]]:
    """The size of each piece of memory that autograd keeps, other than the module's own."""
    own, found = {x.untyped_storage().data_ptr() for x in module.state_dict().values()}, {}

    def note(x: Tensor) -> Tensor:
        if (storage := x.untyped_storage()).data_ptr() not in own:
            found[storage.data_ptr()] = storage.nbytes()
        return x.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
        yield found


def answer(module: nn.Module, rates: Tensor) -> dict[str, Any]:
    """Do the backward pass."""
    target = torch.arange(rates.numel(), device=rates.device).view(rates.shape).sin()
    gradients = torch.autograd.grad((rates - target).square().mean(), [*module.parameters()])
    return {"rates": rates, "first gradient": gradients[0], "last gradient": gradients[-1]}


def job(module: nn.Module, forward: Callable[[], Tensor]) -> Job:
    """One forward and backward pass. The first also counts what is saved."""
    counts = True

    def run() -> dict[str, Any]:
        nonlocal counts
        if not counts:
            return answer(module, forward())
        counts = False
        with saved_bytes(module) as found:
            rates = forward()
        return {**answer(module, rates), SAVED: sum(found.values())}

    return run


def check(name: str) -> str:
    """Compare with the peer in float64.

    In float32, each spike that rounding moves upsets a few more in every later layer.
    """
    module, x = (each.double() for each in workload(name))
    return compare(module, as_spikingjelly(module), x)


def compare(ours: nn.Module, theirs: nn.Module, x: Tensor) -> str:
    """Raise an error unless they give the same, with the same random numbers."""

    def seeded(module: nn.Module) -> dict[str, Any]:
        torch.manual_seed(0)
        return answer(module, module(x))

    found, expected = seeded(ours), seeded(theirs)
    difference = max(
        float(((found[k] - y).norm() / y.norm()).detach()) for k, y in expected.items()
    )
    if not difference < 1e-9:
        raise RuntimeError(f"SpikingJelly computes something else: {difference=}")
    return f"In float64 the difference is {difference:.0e}."


def ours(name: str, device: str) -> Job:
    module, x = (each.to(device) for each in workload(name))
    return job(module, lambda: module(x))


def spikingjelly(name: str, device: str, *, compiled: bool) -> Job:
    module, x = (each.to(device) for each in workload(name))
    return peer_job(as_spikingjelly(module), channels_last(x), compiled=compiled)


def peer_job(module: nn.Module, x: Tensor, *, compiled: bool) -> Job:
    from spikingjelly.activation_based import functional

    call = torch.compile(module, dynamic=False) if compiled else module

    def forward() -> Tensor:
        functional.reset_net(module)
        return call(x)

    return job(module, forward)
