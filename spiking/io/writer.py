"""From a network to plain data and tensors. docs/files.md describes them."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spiking.io import recipes
from spiking.layers.sequential import Sequential
from spiking.layers.shared import SharedProjection
from spiking.network.assembly import Assembly, Component, is_at, name_parts
from spiking.network.groups import GroupSlice
from spiking.network.immutable import Immutable
from spiking.network.network import Network
from spiking.network.state import State

#: How deep values may lie within each other, and parts within assemblies.
DEEPEST = 40


class Writer:
    """Describes a network; or of any other module, only its tensors.

    Attributes:
        structure: What becomes JSON.
        tensors: Those that it refers to, each once, by its name in the `state_dict` if it has one.
    """

    def __init__(self, network: nn.Module, state: State | None) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._keys: dict[int, tuple[str, object]] = {}
        modules = list(network.named_modules(remove_duplicate=False))
        #: The user's classes and functions that it names.
        self.classes: dict[str, Any] = {}
        own = {
            _joined(path, name): x
            for path, module in modules
            for name, x in (*module._parameters.items(), *module._buffers.items())
            if not name.startswith("_")
        }
        own |= {k: x for k, x in network.state_dict(keep_vars=True).items() if k not in own}
        held = {path: self._tensor(x, path) for path, x in own.items() if isinstance(x, Tensor)}
        self._network, self._parts = network, list[dict[str, Any]]()
        dtype = None
        if isinstance(network, Network):
            name_parts(network)
            self._add(network, "", 0)
            dtype = str(network.get_buffer("_anchor").dtype).removeprefix("torch.")
        self.structure = {
            "dtype": dtype,
            "parts": self._parts,
            "tensors": held,
            "evaluating": [path for path, module in modules if not module.training],
            "state": None
            if state is None
            else {
                "step": state.step,
                "values": {
                    k: self._tensor(x, f"state:{k}") for k, x in state.with_low_parts().items()
                },
            },
        }

    def _add(self, module: nn.Module, path: str, depth: int) -> None:
        if depth > DEEPEST:
            raise ValueError(f"{path!r} lies within more than {DEEPEST} assemblies; use fewer")
        if isinstance(module, Component) and module.path != path:
            self._parts.append({"path": path, "part": module.path})
            return
        entry = {"path": path, **self._object(module, 0)}
        if isinstance(module, Sequential):
            entry["layers"] = module.layer_names
        if isinstance(module, SharedProjection) and module.synapse_recipe:
            method, options = module.synapse_recipe
            weights = {"weights": module.weight} if method == "convolve" else {}
            entry["then"] = {method: self._values({**weights, **options}, 0)}
        if attributes := self._values(recipes.attributes_of(module), 0):
            entry["attributes"] = attributes
        self._parts.append(entry)
        if isinstance(module, Assembly) or recipes.is_container(type(module)):
            adopted = vars(getattr(module, "model", None) or nn.Module)
            for name, child in module._modules.items():
                if (
                    child is not None
                    and adopted.get(name) is not child
                    and name != "parametrizations"
                ):
                    self._add(child, _joined(path, name), depth + 1)

    def _object(self, x: Any, depth: int) -> dict[str, Any]:
        kind = recipes.plain_class(type(x))
        try:
            given = {} if recipes.is_container(kind) else recipes.arguments_of(x)
        except (recipes.NoRecipe, ValueError) as error:
            return {"unknown": str(error)}
        return {"class": self._name_of(kind), "arguments": self._values(given, depth)}

    def _name_of(self, kind: Any) -> str:
        name = recipes.name_of(kind)
        if name not in recipes.BUILT_IN:
            self.classes[name] = kind
        return name

    def _values(self, values: dict[str, Any], depth: int) -> dict[str, Any]:
        return {name: self._value(x, depth + 1) for name, x in values.items()}

    def _value(self, x: Any, depth: int) -> Any:
        if depth > DEEPEST // 4:
            return {"unknown": "a value is nested too deeply"}
        if x is None or isinstance(x, bool | str):
            return x
        if isinstance(x, numbers.Integral):
            return int(x)
        if isinstance(x, numbers.Real):
            return float(x) if math.isfinite(x) else {"float": str(float(x))}
        if isinstance(x, list | tuple):
            items = [self._value(each, depth + 1) for each in x]
            return items if isinstance(x, list) else {"tuple": items}
        if isinstance(x, dict) and all(isinstance(key, str) for key in x):
            return {"dict": self._values(x, depth)}
        if isinstance(x, Tensor):
            return self._tensor(x)
        if isinstance(x, np.ndarray | np.bool_) and x.dtype.kind in "biuf":
            return {"array": self._tensor(torch.tensor(np.array(x)))["tensor"]}
        if isinstance(x, GroupSlice) and not is_at(self._network, x):
            return self._object(x, depth)
        if isinstance(x, Component):
            return {"part": x.path} if is_at(self._network, x) else _stray(x)
        if isinstance(x, nn.Module) and recipes.is_container(type(x)):
            return {**self._object(x, depth), "modules": self._values(x._modules, depth)}
        if hasattr(x, "__qualname__"):
            name = self._name_of(x)
            return {"unknown": "a lambda has no name"} if "<lambda>" in name else {"function": name}
        if isinstance(x, nn.Module | Immutable) or hasattr(x, "__dataclass_fields__"):
            return self._object(x, depth)
        return {"unknown": f"a {type(x).__name__} cannot be written"}

    def _tensor(self, x: Tensor, key: str = "") -> dict[str, Any]:
        if x.is_meta:
            raise ValueError("a network on the meta device has no values to save")
        if id(x) not in self._keys:
            self._keys[id(x)] = (key := key or f"value:{len(self.tensors)}"), x
            self.tensors[key] = x.detach().to(
                "cpu", copy=True, memory_format=torch.contiguous_format
            )
        key = self._keys[id(x)][0]
        return (
            {"parameter": key, "trained": x.requires_grad}
            if isinstance(x, nn.Parameter)
            else {"tensor": key}
        )


def _stray(part: Component) -> dict[str, str]:
    return {"unknown": f"it refers to a {type(part).__name__} that is not in the network"}


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name
