"""From plain data and tensors to a network. It calls only known classes, and imports nothing."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from spiking.io import recipes
from spiking.io.writer import DEEPEST
from spiking.layers.lowering import restore_layer
from spiking.layers.sequential import Sequential
from spiking.layers.shared import SharedProjection
from spiking.layers.sparse import Sparse
from spiking.network.assembly import Assembly, Component
from spiking.network.connection import Connection
from spiking.network.groups import Group
from spiking.network.model import Learnable, NeuronModel
from spiking.network.network import Network
from spiking.network.state import State
from spiking.parameters.sites import Space

_LARGEST_GROUP = 2**31
_DTYPES = ("float16", "bfloat16", "float32", "float64")


class Unloadable(Exception):
    """The file is sound, but the caller has to supply something."""


class Reader:
    """Makes what a structure describes. Any other exception means that it makes no sense."""

    def __init__(
        self, structure: Any, tensors: Mapping[str, Tensor], classes: Mapping[str, Any]
    ) -> None:
        self._structure, self._tensors, self._classes = structure, tensors, classes
        self._entries = {entry["path"]: entry for entry in structure["parts"]}
        self._parts: dict[str, nn.Module] = {}
        self._parameters: dict[str, nn.Parameter] = {}

    def state(self) -> State | None:
        if (saved := self._structure["state"]) is None:
            return None
        values = {name: self._tensor(x).detach() for name, x in saved["values"].items()}
        return State(values, step=int(saved["step"]))

    def network(self) -> Network:
        if self._structure["dtype"] is None:
            raise Unloadable(
                "it has the tensors of a module, whose forward no file can hold; build the module "
                "yourself and pass it as into="
            )
        if any(path.count(".") > DEEPEST for path in self._entries):
            raise ValueError("its assemblies are nested too deeply")
        network = self._part("", 0)
        if not isinstance(network, Network) or self._structure["dtype"] not in _DTYPES:
            raise ValueError("it holds no network")
        for path, entry in self._entries.items():
            part, (parent, _, name) = self._part(path, 0), path.rpartition(".")
            if path:
                self._parts[parent]._modules[name] = part
            if isinstance(part, Component) and "part" not in entry:
                vars(part)["_path"] = path
        for path, entry in self._entries.items():
            self._assign(self._part(path, 0), entry)
        for path, value in self._structure["tensors"].items():
            _put(network, path, self._tensor(value))
        network._buffers["_anchor"] = torch.empty(0, dtype=getattr(torch, self._structure["dtype"]))
        if any(x.is_meta for x in (*network.parameters(), *network.buffers())):
            raise ValueError("it lacks a tensor")
        for path in self._structure["evaluating"]:
            network.get_submodule(path).training = False
        for part in self._parts.values():
            if isinstance(part, Component):
                part.graph_signature()  # Checks the edges.
            for name in part.layer_names if isinstance(part, Sequential) else ():
                layer = part._modules.get(name)
                link = getattr(layer, "feedback", None) if isinstance(layer, Group) else layer
                if isinstance(link, Connection):
                    restore_layer(link)
        return network

    def fill(self, network: nn.Module) -> None:
        """Put the tensors and positions in a network of that structure, or change nothing."""
        everything, saved = network.state_dict(), self._structure["tensors"]
        own = {name: x for name, x in everything.items() if isinstance(x, Tensor)}
        known = {name for name, _ in network.named_buffers(remove_duplicate=False)}
        if differing := sorted(own.keys() - saved.keys() | saved.keys() - own.keys() - known):
            side = "the file" if differing[0] in own else "that network"
            raise Unloadable(f"it is of another network: {side} has no {differing[0]!r}")
        values = {name: self._tensor(saved[name]).detach() for name in own}
        for name, x in values.items():
            listed = isinstance(network.get_submodule(name.rpartition(".")[0]), Sparse)
            if x.shape != own[name].shape and not listed:
                raise Unloadable(
                    f"it is of another network: its {name!r} has shape {tuple(x.shape)}, not "
                    f"{tuple(own[name].shape)}"
                )
        spaces = {}
        for path, group in network.named_modules():
            arguments = self._entries.get(path, {}).get("arguments", {})
            if isinstance(group, Group) and "shape" in arguments:
                if (shape := self._value(arguments["shape"], 0)) != group.shape:
                    raise Unloadable(f"it is of another network: its {path!r} has shape {shape}")
                if positions := self._value(arguments.get("positions"), 0):
                    spaces[group] = Space(*vars(positions).values())
        everything.update(values)  # It keeps the versions that `state_dict` has noted.
        network.load_state_dict(everything)
        for group, space in spaces.items():
            group.space = space

    def _part(self, path: str, depth: int) -> nn.Module:
        if depth > DEEPEST:
            raise ValueError("its parts refer to each other in a circle")
        if path not in self._parts:
            entry = self._entries[path]
            try:
                made = (
                    self._part(entry["part"], depth + 1)
                    if "part" in entry
                    else self._object(entry, depth)
                )
            except Unloadable as error:
                raise Unloadable(f"in {path or 'the network'!r}, {error}") from None
            if not isinstance(made, nn.Module):
                raise ValueError(f"{path!r} is no part of a network")
            for method, arguments in entry.get("then", {}).items():
                if (
                    method not in ("convolve", "pooling", "copy")
                    or type(made) is not SharedProjection
                ):
                    raise ValueError(f"it calls {method!r}")
                getattr(made, method)(**self._values(arguments, depth))
            self._parts[path] = made
        return self._parts[path]

    def _assign(self, part: nn.Module, entry: Mapping[str, Any]) -> None:
        if isinstance(part, Sequential) and "layers" in entry:
            vars(part)["_layers"] = [str(name) for name in entry["layers"]]
        for name, value in entry.get("attributes", {}).items():
            if name.startswith("_") or hasattr(Network, name) or not isinstance(part, Assembly):
                raise ValueError(f"it sets {name!r}")
            try:
                setattr(part, name, self._value(value, 0))
            except Unloadable:
                # Nothing reads what a user has attached to a built-in assembly.
                if entry["class"] not in recipes.BUILT_IN:
                    raise

    def _known(self, name: str) -> Any:
        if name not in self._classes:
            raise Unloadable(
                f"there is a {name}, which is not built in; pass classes=[{name.split('.')[-1]}], "
                "or build the network yourself and pass it as into="
            )
        return self._classes[name]

    def _object(self, entry: Mapping[str, Any], depth: int) -> Any:
        if "unknown" in entry:
            raise Unloadable(f"{entry['unknown']}; build the network yourself and pass it as into=")
        kind = self._known(entry["class"])
        if not isinstance(kind, type):
            raise ValueError(f"{entry['class']} is no class")
        if recipes.is_container(kind):
            made = recipes.empty_container(kind)
            made._modules.update(self._values(entry.get("modules", {}), depth))
            return made
        arguments = self._values(entry["arguments"], depth)
        known = recipes.parameters_of(kind)
        # Only newer releases of PyTorch let a norm have a weight without a bias.
        newer = "affine" in arguments and "bias" in arguments.keys() - known
        if newer and arguments.pop("bias") != arguments["affine"]:
            raise Unloadable(f"a {kind.__name__} has no bias; upgrade PyTorch for that")
        if stray := arguments.keys() - known:
            raise ValueError(f"{entry['class']} is given {stray.pop()!r}")
        if issubclass(kind, Group) and math.prod(arguments.get("shape", ())) > _LARGEST_GROUP:
            raise ValueError(f"it declares a group of the absurd shape {arguments['shape']}")
        built_in = entry["class"] in recipes.BUILT_IN
        if built_in and issubclass(kind, NeuronModel):
            # Training may have left a value out of range. A run says so; the file must still open.
            return kind()._replace(**arguments)
        if kind is Learnable:
            return kind(0.0)._replace(**arguments)
        # What the file merely declares takes no memory, until a tensor of that size is found.
        with torch.device("meta") if built_in and issubclass(kind, nn.Module) else nullcontext():
            return kind(**arguments)

    def _values(self, values: Mapping[str, Any], depth: int) -> dict[str, Any]:
        return {name: self._value(x, depth + 1) for name, x in values.items()}

    def _value(self, x: Any, depth: int) -> Any:
        if depth > DEEPEST:
            raise ValueError("its values are nested too deeply")
        match x:
            case list():
                return [self._value(each, depth + 1) for each in x]
            case {"tuple": list(items)}:
                return tuple(self._value(items, depth))
            case {"dict": items}:
                return self._values(items, depth)
            case {"float": text}:
                return float(text)
            case {"array": key}:
                return self._tensors[key].numpy()
            case {"tensor": _} | {"parameter": _}:
                return self._tensor(x)
            case {"part": path}:
                return self._part(path, depth + 1)
            case {"function": name}:
                return self._known(name)
            case dict():
                return self._object(x, depth)
        return x

    def _tensor(self, x: Mapping[str, Any]) -> Tensor:
        if "tensor" in x:
            return self._tensors[x["tensor"]]
        if (key := x["parameter"]) not in self._parameters:
            self._parameters[key] = nn.Parameter(self._tensors[key], bool(x["trained"]))
        return self._parameters[key]


def _put(network: Network, path: str, tensor: Tensor) -> None:
    """In place of the tensor that the constructor made, whose shape it must have."""
    owner, _, name = path.rpartition(".")
    module = network.get_submodule(owner)
    old = {**module._parameters, **module._buffers}.get(name)
    if old is not None and old.shape != tensor.shape:
        raise ValueError(f"{path!r} has shape {tuple(tensor.shape)}, but needs {tuple(old.shape)}")
    if (
        old is None
        and name not in (*module._parameters, *module._buffers)
        and not isinstance(module, Assembly)
    ):
        raise Unloadable(
            f"{path!r} was added to its part later; build the network yourself and pass it as into="
        )
    holder: Any = module._parameters if isinstance(tensor, nn.Parameter) else module._buffers
    (module._buffers if holder is module._parameters else module._parameters).pop(name, None)
    holder[name] = tensor
