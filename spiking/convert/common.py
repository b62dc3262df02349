"""What the converters share."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, fx, nn

from spiking.layers.neuron_layer import NeuronLayer
from spiking.learning.surrogates import Surrogate
from spiking.network.hooks import has_user_hooks


def name_in(library: str, x: object) -> str:
    """The name of its class, if that library has defined it; otherwise nothing."""
    kind = type(x)
    return kind.__name__ if kind.__module__.partition(".")[0] == library else ""


def derives_from(library: str, x: object, base: str) -> bool:
    """Whether it is an instance of a library's class of that name."""
    bases = ((each.__module__.partition(".")[0], each.__name__) for each in type(x).__mro__)
    return (library, base) in bases


def refusal(path: str, module: object, reason: str) -> ValueError:
    where = repr(path) if path else "the model"
    return ValueError(f"cannot convert {where}, a {type(module).__name__}: {reason}")


def refuse_hooks(path: str, module: nn.Module) -> None:
    if has_user_hooks(module):
        raise refusal(path, module, "it has a hook; remove that, and add it again afterwards")


def traced_graph(root: nn.Module, name: str, is_whole: Callable[[nn.Module], bool]) -> fx.Graph:
    """That of its `forward`. Each of PyTorch's layers is one node, and so is what `is_whole`."""

    class Tracer(fx.Tracer):
        def is_leaf_module(self, module: nn.Module, path: str) -> bool:
            return is_whole(module) or super().is_leaf_module(module, path)

    try:
        return Tracer().trace(root)
    except Exception as error:
        raise ValueError(f"torch.fx cannot follow {name}: {error}") from error


def _attributes(module: nn.Module) -> Iterable[Any]:
    return (*module._buffers.values(), *vars(module).values())


def copy_without_history(
    module: nn.Module, history: Callable[[nn.Module], Iterable[Any]] = _attributes
) -> Any:
    """A deep copy. What a call or pruning has left in a module cannot be copied with its graph."""
    left = (x for each in module.modules() for x in history(each) if isinstance(x, Tensor))
    return copy.deepcopy(module, {id(x): x.detach() for x in left if not x.is_leaf})


class Neurons(NeuronLayer):
    """A layer that another library's training loop can go on treating as its own."""

    def __getattr__(self, name: str) -> Any:
        if name == "reset":  # SpikingJelly calls whatever has this name, to clear the state.
            raise AttributeError("the kind of reset is that of .model")
        return super().__getattr__(name)


class Plateau(Surrogate):
    """`inside` within `width` of the threshold, and `outside` beyond."""

    width: float
    inside: float
    outside: float

    def derivative(self, x: Tensor) -> Tensor:
        return torch.where(x.abs() < self.width, torch.full_like(x, self.inside), self.outside)
