"""`from_snntorch`: a chain of that library's layers, as one block."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any

import torch
from torch import Tensor, nn

from spiking.convert.common import (
    Neurons,
    Plateau,
    copy_without_history,
    derives_from,
    name_in,
    refusal,
    refuse_hooks,
)
from spiking.layers.block import Block
from spiking.layers.dropout import Dropout
from spiking.layers.modules import DROPOUT
from spiking.layers.neurons import spikes_at
from spiking.learning import surrogates
from spiking.network.model import NeuronModel, Value

_LIBRARY = "snntorch"
#: By the function that makes each there, and with that function's arguments.
_SURROGATES: dict[str, Callable[..., surrogates.Surrogate]] = {
    "atan": lambda alpha: surrogates.ATan(alpha),
    "fast_sigmoid": lambda slope: surrogates.SuperSpike(slope),
    "sigmoid": lambda slope: surrogates.Sigmoid(slope),
    "straight_through_estimator": lambda: Plateau(0.0, 1.0, 1.0),
}


class Leaky(NeuronModel):
    """It fires above its threshold, and by default is reset in the step after that.

    Args:
        beta: The share of `v` that a step keeps.
        recurrent: If given, what it makes of the last spikes is added to the input.
    """

    _: KW_ONLY
    beta: Value
    threshold: Value
    graded_spikes_factor: Value
    reset_mechanism: str
    reset_delay: bool
    surrogate: surrogates.Surrogate
    recurrent: nn.Module | None = None

    def state(self) -> Mapping[str, Value]:
        return {"v": 0.0} if self.recurrent is None else {"v": 0.0, "last": 0.0}

    def charged(self, s: Any, v: Tensor, input: Tensor) -> Tensor:
        """The voltage after this step's leak and input."""
        return self.beta.clamp(0, 1) * v + input

    def step(self, s: Any, dt: Tensor) -> None:
        input = s.input if self.recurrent is None else s.input + self.recurrent(s.last)
        was_above = (s.v > self.threshold).to(s.v.dtype)
        # Only the plainest neuron is set to zero before it takes its input; the others lose that.
        if self.reset_mechanism == "zero" and type(self) is Leaky and self.recurrent is None:
            v = self.charged(s, (1 - was_above) * s.v, input)
        else:
            v = self._reset(self.charged(s, s.v, input), was_above)
        fired = spikes_at(self.surrogate, v - self.threshold, strict=True)
        s.spikes = fired * self.graded_spikes_factor
        s.v = v if self.reset_delay else self._reset(v, fired - was_above)
        if self.recurrent is not None:
            s.last = s.spikes

    def _reset(self, v: Tensor, share: Tensor) -> Tensor:
        if self.reset_mechanism == "none":
            return v
        return v - share * (self.threshold if self.reset_mechanism == "subtract" else v)


class Synaptic(Leaky):
    """Its input passes through a current `i`, of which a step keeps the share `alpha`."""

    _: KW_ONLY
    alpha: Value

    def state(self) -> Mapping[str, Value]:
        return {**super().state(), "i": 0.0}

    def charged(self, s: Any, v: Tensor, input: Tensor) -> Tensor:
        s.i = self.alpha.clamp(0, 1) * s.i + input
        return super().charged(s, v, s.i)


class Lapicque(Leaky):
    """A resistor and a capacitor, by Euler steps of `time_step`."""

    _: KW_ONLY
    R: Value
    C: Value
    time_step: Value

    def charged(self, s: Any, v: Tensor, input: Tensor) -> Tensor:
        return input * self.time_step / self.C + (1 - self.time_step / (self.R * self.C)) * v


#: For each of its neurons: the model, its further parameters, and what it returns beside spikes.
_MODELS: dict[str, tuple[Any, list[str], list[str]]] = {
    "Leaky": (Leaky, [], ["v"]),
    "RLeaky": (Leaky, ["recurrent"], ["v"]),
    "Synaptic": (Synaptic, ["alpha"], ["i", "v"]),
    "RSynaptic": (Synaptic, ["alpha", "recurrent"], ["i", "v"]),
    "Lapicque": (Lapicque, ["R", "C", "time_step"], ["v"]),
}


class _EachStep(nn.Module):
    """Makes a batch norm take its statistics in each step by itself, as it does in a loop."""

    takes_sequences = True

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([super(_EachStep, self).forward(step) for step in x])


class _EachStep1d(_EachStep, nn.BatchNorm1d):
    pass


class _EachStep2d(_EachStep, nn.BatchNorm2d):
    pass


class _EachStep3d(_EachStep, nn.BatchNorm3d):
    pass


_NORMS = {kind.__bases__[1]: kind for kind in (_EachStep1d, _EachStep2d, _EachStep3d)}


def from_snntorch(sequential: nn.Sequential) -> Block:
    """A block that does for all steps what a chain with `init_hidden=True` does for one.

    It takes [time, batch, ...], starts from rest, and has the original's `state_dict`. If the last
    neurons have `output=True`, it too returns their state after the spikes, for every step.

    Raises:
        ValueError: For a neuron, an option or a surrogate that it does not know, by name.
    """
    if type(sequential) is not nn.Sequential:
        raise refusal("", sequential, "only a plain nn.Sequential is a chain; convert each in it")
    chain = copy_without_history(sequential)
    if not any(map(_is_neuron, chain.modules())):
        raise refusal("", sequential, "it has no neurons of snnTorch's")
    return _block(chain, "", is_whole=True)


def _is_neuron(module: nn.Module) -> bool:
    return derives_from(_LIBRARY, module, "SpikingNeuron")


def _block(chain: Any, prefix: str, *, is_whole: bool = False) -> Block:
    refuse_hooks(prefix[:-1], chain)
    block = Block({name: _layer(x, prefix + name) for name, x in chain._modules.items()})
    block.training = chain.training
    for k, (name, each) in enumerate(chain._modules.items(), 1):
        if _is_neuron(each) and each.output:
            if not is_whole or k < len(block):
                raise refusal(prefix + name, each, "only the last layer can have output=True")
            block.further_outputs = tuple(f"{name}.{x}" for x in _MODELS[type(each).__name__][2])
    return block


def _layer(module: Any, path: str) -> nn.Module:
    if _is_neuron(module):
        return _neurons(module, path).train(module.training)
    if type(module) in _NORMS:
        module.__class__ = _NORMS[type(module)]
        return module
    if type(module) is nn.Dropout:
        return Dropout(module.p).train(module.training)
    if type(module) in DROPOUT:  # Bare, it would keep its mask for a whole run.
        return nn.Sequential(module).train(module.training)
    if any(_is_neuron(each) or isinstance(each, tuple(_NORMS)) for each in module.modules()):
        if type(module) is not nn.Sequential:
            raise refusal(path, module, "it holds neurons or batch norm, and is no nn.Sequential")
        return _block(module, f"{path}.")
    return module


def _neurons(cell: Any, path: str) -> Neurons:
    if (name := name_in(_LIBRARY, cell)) not in _MODELS:
        raise refusal(path, cell, f"it is none of {', '.join(_MODELS)}")
    if not cell.init_hidden:
        raise refusal(path, cell, "it needs init_hidden=True")
    for option in ("inhibition", "state_quant", "surrogate_disable"):
        if getattr(cell, option):
            raise refusal(path, cell, f"there is nothing like its {option}")
    refuse_hooks(path, cell)
    kind, names, _ = _MODELS[name]
    given = {k: getattr(cell, k) for k in ("beta", "threshold", "graded_spikes_factor", *names)}
    layer = Neurons(
        kind(
            **given,
            reset_mechanism=cell.reset_mechanism,
            reset_delay=getattr(cell, "reset_delay", True),
            surrogate=_surrogate(cell, path),
        )
    )
    # Its whole `state_dict` is kept as it is, also what the model does not read.
    for key, x in cell.state_dict(keep_vars=True).items():
        if "." not in key:
            holder: Any = layer._parameters if isinstance(x, nn.Parameter) else layer._buffers
            holder[key] = x
    return layer


def _surrogate(cell: Any, path: str) -> surrogates.Surrogate:
    function = cell.spike_grad
    name = getattr(function, "__qualname__", type(function).__name__).partition(".")[0]
    is_made_there = inspect.isfunction(function) and function.__module__ == "snntorch.surrogate"
    if not (is_made_there and name in _SURROGATES and function.__name__ != name):
        raise refusal(path, cell, f"its surrogate {name} is none of {', '.join(_SURROGATES)}")
    return _SURROGATES[name](**inspect.getclosurevars(function).nonlocals)
