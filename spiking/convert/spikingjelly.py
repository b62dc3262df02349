"""`from_spikingjelly`: a multi-step model of that library, with blocks in it."""

import copy
from collections import Counter
from collections.abc import Callable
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
from spiking.convert.runs import runs_in, stand_ins
from spiking.layers.modules import DROPOUT
from spiking.layers.neurons import IF, LIF, Firing
from spiking.layers.torch_layers import in_1d_to_3d
from spiking.learning import surrogates
from spiking.network.derived import derived_names
from spiking.network.hooks import has_hooks
from spiking.network.model import Value

_LIBRARY = "spikingjelly"
_SURROGATES: dict[str, Callable[[Any], surrogates.Surrogate]] = {
    "Sigmoid": lambda s: surrogates.Sigmoid(s.alpha),
    "ATan": lambda s: surrogates.ATan(s.alpha),
    "Erf": lambda s: surrogates.STBP(0.5 / s.alpha**2),
    "Rect": lambda s: surrogates.STCA(0.5 / s.alpha, peak=s.alpha),
    "SoftSign": lambda s: surrogates.SuperSpike(s.alpha, peak=s.alpha / 2),
    "SuperSpike": lambda s: surrogates.SuperSpike(1.0, peak=s.alpha),
    "PiecewiseExp": lambda s: surrogates.Exponential(s.alpha),
    "PiecewiseQuadratic": lambda s: surrogates.Triangle(1 / s.alpha),
    "PiecewiseLeakyReLU": lambda s: Plateau(s.w, 0.5 / s.w, s.c),
}
#: Its layers that are PyTorch's of the same name, with the steps folded into the batch.
_WRAPPERS = {*in_1d_to_3d("Conv ConvTranspose BatchNorm MaxPool AvgPool AdaptiveAvgPool")}
_WRAPPERS |= {"Linear", "Flatten", "GroupNorm", "Upsample"}
_MULTI_STEP = "it takes one step a call; use functional.set_step_mode(model, 'm') first"


class ParametricLIF(Firing):
    """A `LIF` that loses the share `sigmoid(w)` in each step."""

    w: Value = 0.0
    _: KW_ONLY
    decay_input: bool = True

    def step(self, s: Any, dt: Tensor) -> None:
        share, above = torch.sigmoid(self.w), s.v - self.v_reset
        v = s.v + (s.input - above) * share if self.decay_input else s.v - above * share + s.input
        self.fire(s, v, self.threshold, dt)


class QuadraticIF(Firing):
    """`tau dv/dt = a0 (v - v_rest)(v - v_c) + input`, with tau in steps."""

    tau: Value = 2.0
    v_rest: Value = 0.0
    v_c: Value = 0.8
    a0: Value = 1.0

    def step(self, s: Any, dt: Tensor) -> None:
        change = s.input + self.a0 * (s.v - self.v_rest) * (s.v - self.v_c)
        self.fire(s, s.v + change / self.tau, self.threshold, dt)


class ExponentialIF(Firing):
    """`tau dv/dt = v_rest - v + slope exp((v - onset) / slope) + input`, with tau in steps."""

    tau: Value = 2.0
    v_rest: Value = 0.0
    slope: Value = 1.0
    onset: Value = 0.8

    def step(self, s: Any, dt: Tensor) -> None:
        rise = self.slope * torch.exp((s.v - self.onset) / self.slope)
        self.fire(s, s.v + (s.input + self.v_rest - s.v + rise) / self.tau, self.threshold, dt)


def _leaky(n: Any, **options: Any) -> Firing:
    drive: Any = "current" if n.decay_input else "jump"
    return LIF(n.tau, v_rest=options["v_reset"], drive=drive, method="euler", **options)


_MODELS: dict[str, Callable[..., Firing]] = {
    "IFNode": lambda n, **k: IF(**k),
    "LIFNode": _leaky,
    "ParametricLIFNode": lambda n, **k: ParametricLIF(n.w, decay_input=n.decay_input, **k),
    "QIFNode": lambda n, **k: QuadraticIF(n.tau, n.v_rest, n.v_c, n.a0, **k),
    "EIFNode": lambda n, **k: ExponentialIF(n.tau, n.v_rest, n.delta_T, n.theta_rh, **k),
}


def from_spikingjelly(model: nn.Module) -> nn.Module:
    """A copy of a multi-step model, in which neurons and the layers around them are blocks.

    It has the same `forward`, outputs, gradients and `state_dict`. Every call starts from rest, as
    the original does after `reset_net`; to carry state on, use `spiking.run`.

    Raises:
        ValueError: For a neuron, a surrogate or a layer with state that it does not know, by name.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"from_spikingjelly takes a torch.nn.Module, not {type(model).__name__}")
    root = nn.Sequential(copy_without_history(model, _history))  # The model may be one neuron.
    layers: dict[nn.Module, nn.Module] = {}
    _find_layers(root[0], "", layers, folded=False)
    if not any(isinstance(layer, Neurons) for layer in layers.values()):
        raise refusal("", model, "it has no neurons of SpikingJelly's")
    chains = {x for x in root.modules() if type(x) is nn.Sequential and _is_stateless(x)}
    owners = Counter(child for x in root.modules() for child in x._modules.values())
    chains = {chain for chain in chains if owners[chain] == 1}
    alone = {layer for layer in layers if owners[layer] == 1}
    for module in [each for each in root.modules() if each._modules and each not in layers]:
        for run in runs_in(module, alone, chains) if module not in chains else ():
            _replace(module, run, layers)
    made: dict[nn.Module, nn.Module] = {}
    for parent in [*root.modules()]:
        for name, child in parent._modules.items():
            if child in layers and not _is_stateless(child):
                made[child] = made.get(child) or stand_ins({name: layers[child]})[0]
                parent._modules[name] = made[child]
    return root[0]


def _history(module: nn.Module) -> list[Any]:
    return [*vars(module).get("_memories", {}).values(), *vars(module).values()]


def _is_stateless(module: nn.Module) -> bool:
    return not any(derives_from(_LIBRARY, each, "MemoryModule") for each in module.modules())


def _replace(module: nn.Module, run: list[str], layers: dict[nn.Module, nn.Module]) -> None:
    """A run without state is left as it is, since it may not be given sequences."""
    originals = [module.get_submodule(path) for path in run]
    if not all(map(_is_stateless, originals)):
        members: dict[str, nn.Module] = {}
        for path, original in zip(run, originals, strict=True):
            if isinstance(original, nn.Sequential):  # The block takes over the folding.
                original.__class__ = nn.Sequential
                members |= {f"{path}.{k}": _unfolded(x) for k, x in original.named_children()}
            else:
                members[path] = layers[original]
        for path, each in zip(members, stand_ins(members), strict=True):
            parent, _, name = path.rpartition(".")
            module.get_submodule(parent)._modules[name] = each


def _find_layers(
    module: nn.Module, path: str, layers: dict[nn.Module, nn.Module], *, folded: bool
) -> None:
    """Note for each module that a block can take the place of the layer that does it.

    `folded` says that its container gives it the steps as further samples.
    """
    name = name_in(_LIBRARY, module)
    if derives_from(_LIBRARY, module, "MemoryModule"):
        if name not in (*_MODELS, "Dropout", "Dropout2d"):
            known = ", ".join(_MODELS)
            raise refusal(path, module, f"it has state, and is none of {known} and Dropout")
        if folded or module.step_mode != "m":
            raise refusal(path, module, _MULTI_STEP)
        refuse_hooks(path, module)
        layer = _neurons(module, path) if name in _MODELS else getattr(nn, name)(module.p)
        layers[module] = layer.train(module.training)
    elif name in _WRAPPERS or type(module) is nn.Linear:
        in_sequences = getattr(module, "step_mode", "") == "m" or isinstance(module, nn.Linear)
        if in_sequences and not (folded or has_hooks(module) or derived_names(module)):
            layers[module] = _as_plain(module, getattr(nn, type(module).__name__))
    elif name == "SeqToANNContainer" and _is_stateless(module) and not folded:
        if not any(has_hooks(x) or x._modules for x in module.children()) and not has_hooks(module):
            layers[module] = module
    else:
        folded |= name in ("SeqToANNContainer", "MultiStepContainer", "StepModeContainer")
        for key, child in module.named_children():
            _find_layers(child, f"{path}.{key}" if path else key, layers, folded=folded)


def _unfolded(layer: nn.Module) -> nn.Module:
    """A layer that is given the steps as samples. A bare dropout would keep its mask for a run."""
    if name := name_in(_LIBRARY, layer):
        return _as_plain(layer, getattr(nn, name)) if name in _WRAPPERS else layer
    return nn.Sequential(layer) if type(layer) in DROPOUT else layer


def _as_plain(module: nn.Module, kind: type) -> nn.Module:
    """PyTorch's own layer, with the same tensors and options."""
    plain = copy.copy(module)
    plain.__class__ = kind
    return plain


def _neurons(node: Any, path: str) -> Neurons:
    surrogate, name = node.surrogate_function, name_in(_LIBRARY, node.surrogate_function)
    if name not in _SURROGATES or not surrogate.spiking:
        known = ", ".join(_SURROGATES)
        raise refusal(path, node, f"its surrogate {surrogate} is no spiking one of {known}")
    if node.store_v_seq:
        raise refusal(path, node, "it stores v_seq; switch that off, and use run with record=")
    start = node.v_reset or 0.0
    model = _MODELS[type(node).__name__](
        node,
        threshold=node.v_threshold,
        v_reset=start,
        reset="subtract" if node.v_reset is None else "value",
        surrogate=_SURROGATES[name](surrogate),
        detach_reset=node.detach_reset,
    )
    layer = Neurons(model)
    if start and not isinstance(model, LIF):
        layer.set(v=start)
    return layer
