"""What a file says of an object: the name of its class, and the arguments that make it again.

Arguments are public, and keep their meaning from release to release; attributes within are not.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

from spiking.layers import biological, encoders, neurons, sources
from spiking.layers.convolution import Conv, Pool
from spiking.layers.dense import Dense
from spiking.layers.diehl_cook import DiehlCook
from spiking.layers.dropout import Dropout
from spiking.layers.dynamics import TsodyksMarkram
from spiking.layers.first_spike import DifferenceOfGaussians, FireOnce, KWinners
from spiking.layers.lateral import LateralInhibition, OneToOne, WinnerTakeAll
from spiking.layers.local import LocallyConnected
from spiking.layers.lowering import Lowered
from spiking.layers.modules import ModuleConnection, Wire
from spiking.layers.neuron_layer import NeuronLayer
from spiking.layers.readout import Readout
from spiking.layers.resonators import BRF, AdLIF
from spiking.layers.sequential import Sequential
from spiking.layers.shared import SharedProjection
from spiking.layers.sparse import Sparse
from spiking.layers.torch_layers import in_1d_to_3d
from spiking.learning import stdp, surrogates
from spiking.learning.normalize import L1Normalize
from spiking.learning.order import OrderSTDP
from spiking.learning.reward import RewardSTDP
from spiking.network.assembly import Assembly, Component
from spiking.network.connection import Connection, Learner
from spiking.network.derived import derived_names
from spiking.network.groups import Group, GroupSlice, Input
from spiking.network.model import Learnable
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup
from spiking.network.starts import NormalStart, UniformStart
from spiking.parameters.spatial import Positions


def _named(prefix: str, module: object, names: str) -> dict[str, Any]:
    return {f"{prefix}.{name}": getattr(module, name) for name in names.split()}


_PARTS = (
    *(Assembly, Network, Sequential, DiehlCook, Input, NeuronGroup, Readout, Positions),
    *(Dense, Sparse, OneToOne, Conv, Pool, SharedProjection, ModuleConnection, Wire),
    *(LateralInhibition, WinnerTakeAll, L1Normalize, RewardSTDP, OrderSTDP),
    *(GroupSlice, LocallyConnected, TsodyksMarkram, DifferenceOfGaussians, FireOnce, KWinners),
    *(AdLIF, BRF, Dropout, Learnable, NormalStart, UniformStart),
)
_SIZED = "Conv BatchNorm MaxPool AvgPool AdaptiveAvgPool AdaptiveMaxPool Dropout"

#: All that a file can have made without the user's word.
BUILT_IN: dict[str, Any] = {
    **{f"spiking.{kind.__name__}": kind for kind in _PARTS},
    **_named("spiking", neurons, "LIF IF LI ALIF CubaLI CubaLIF HomeostaticLIF Rate Threshold"),
    **_named("spiking", biological, "CobaLIF Izhikevich AdEx HodgkinHuxley"),
    **_named("spiking", sources, "PoissonSource Noise SpikeTimes"),
    **_named("spiking", encoders, "Constant Poisson Latency RankOrder"),
    **_named("spiking", surrogates, "STBP STCA ATan Exponential Sigmoid SuperSpike Triangle"),
    **_named("spiking", stdp, "OnlineSTDP ClassicSTDP TripletSTDP"),
    **_named("torch.nn", nn, "ModuleList ModuleDict Sequential Identity Flatten Unflatten Linear"),
    **_named("torch.nn", nn, "Dropout LayerNorm GroupNorm ReLU LeakyReLU GELU Tanh Sigmoid"),
    **_named("torch.nn", nn, " ".join(in_1d_to_3d(_SIZED))),
    **_named("torch", torch, "relu tanh sigmoid abs exp sin cos"),
}
_NAMES = {id(kind): name for name, kind in BUILT_IN.items()}
_COLLECTIONS = (nn.ModuleList, nn.ModuleDict, nn.Sequential)
_RULES = ("p", "indegree", "outdegree", "self_connections")


class NoRecipe(Exception):
    """The object cannot be made again from a file; the message says why."""


def name_of(kind: Any) -> str:
    return _NAMES.get(id(kind)) or getattr(kind, "__qualname__", type(kind).__qualname__)


def registry(classes: Iterable[Callable[..., Any]]) -> dict[str, Any]:
    return BUILT_IN | {name_of(kind): kind for kind in classes}


def is_container(kind: type) -> bool:
    """Whether it is made empty, and then filled with its parts."""
    return kind in _COLLECTIONS or (issubclass(kind, Assembly) and not issubclass(kind, Group))


def plain_class(kind: type) -> type:
    """The class that stands for it: itself, unless it only fills an assembly or wraps a layer."""
    if issubclass(kind, Lowered):
        return next(base for base in (Dense, Conv, Pool) if issubclass(kind, base))
    if issubclass(kind, NeuronLayer):
        return NeuronGroup
    for base in kind.__mro__ if is_container(kind) else ():
        behaviour = [name for name, x in vars(base).items() if callable(x) and name != "__init__"]
        if id(base) in _NAMES:
            return base
        if behaviour:
            break
    return kind


def parameters_of(kind: type) -> list[str]:
    """The arguments of its constructor; through `*args` or `**kwargs`, also those of its base."""
    names: list[str] = []
    for base in (each for each in kind.__mro__ if "__init__" in vars(each)):
        if base in (object, nn.Module):
            break
        _, *found = inspect.signature(vars(base)["__init__"]).parameters.values()
        plain = [x.name for x in found if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
        names += plain
        if len(plain) == len(found):
            break
    left_out = ("device", "dtype") if issubclass(kind, nn.Module) else ()
    return [
        x
        for x in dict.fromkeys(names)
        if x not in left_out and not (kind is Sparse and x in _RULES)
    ]


def arguments_of(x: Any) -> dict[str, Any]:
    """Each is the attribute of the same name, unless the package keeps it in another form."""
    if isinstance(x, nn.Module):
        _require_plain(x)
    kind, special = plain_class(type(x)), _special(x)
    names = parameters_of(kind)
    if lacking := [name for name in names if name not in special and not hasattr(x, name)]:
        raise NoRecipe(f"{kind.__name__} does not keep its argument {lacking[0]!r} as an attribute")
    return {name: special[name] if name in special else getattr(x, name) for name in names}


def _require_plain(module: nn.Module) -> None:
    """Arguments cannot say what has been done to a module since it was made."""
    derived = module.derived_tensors() if isinstance(module, Component) else derived_names(module)
    if derived:
        raise NoRecipe(f"its {next(iter(derived))} is parametrized, pruned or normalised")
    if "forward" in vars(module) or (isinstance(module, Lowered) and not module.equals_layer()):
        raise NoRecipe("its layer has been changed or replaced")


def _special(x: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if isinstance(x, Group):
        found["positions"] = x.space and Positions(*x.space)
    if isinstance(x, NeuronGroup):
        found["model"] = x.model._replace(
            **{name: x.as_given(name) for name in x.model.numeric_parameters()}
        )
    if isinstance(x, Connection):
        pre = [*x.all_pre_groups()] if x.other_pre else x.pre_assembly
        found.update(pre=pre, post=x.post_assembly, group=x.pre_assembly)
        found["delay"] = x.as_given("delay")
    if isinstance(x, Sparse):
        found["edges"] = (x.sources, x.targets)
    if isinstance(x, Learner):
        links = x.trainable_connections
        first = (parameters_of(type(x)) or ["connections"])[0]  # Whatever a user has called it.
        found[first] = links if first == "connections" or len(links) > 1 else links[0]
    if name_of(type(x)).startswith("torch.nn.") and hasattr(x, "bias"):
        found["bias"] = x.bias is not None
    return found


def attributes_of(x: nn.Module) -> dict[str, Any]:
    """What is assigned after it has been made."""
    if isinstance(x, NeuronGroup):
        return x.given_starts
    if not isinstance(x, Assembly) or isinstance(x, Group):
        return {}
    return {k: v for k, v in vars(x).items() if not k.startswith("_") and k != "training"}


def empty_container(kind: type) -> nn.Module:
    """Its own constructor is not called, since that would make parts that the file has."""
    if kind in _COLLECTIONS:
        return kind()
    made: Any = object.__new__(kind)
    (Network if issubclass(kind, Network) else Assembly).__init__(made)
    return made
