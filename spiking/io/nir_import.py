"""`from_nir`: a network from a graph in the Neuromorphic Intermediate Representation."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import nn

from spiking.backend.graph.windows import conv_shape, pool_shape
from spiking.backend.shapes import BATCH, sample_shape
from spiking.backend.time import to_steps
from spiking.io.extras import optional
from spiking.io.files import FileError, PathLike
from spiking.io.nir_common import Edges, bypassed, note, shared_value
from spiking.io.nir_neurons import MODELS, Conventions, neuron
from spiking.layers.convolution import Conv, Pool
from spiking.layers.dense import Dense
from spiking.layers.lateral import OneToOne
from spiking.layers.modules import ModuleConnection
from spiking.layers.neurons import Rate
from spiking.layers.readout import Readout
from spiking.network.assembly import Assembly, Component
from spiking.network.checks import require_choice
from spiking.network.connection import Connection
from spiking.network.groups import Group, Input
from spiking.network.model import NeuronModel
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup

Sizes = tuple[int, ...]
#: Makes a connection from two groups and `delay=`.
Link = Callable[..., Connection]
_POOLS = {"SumPool2d": "sum", "AvgPool2d": "mean"}
_LINKS = ("Affine", "Linear", "Scale", "Conv1d", "Conv2d", "Flatten", "Delay", "Identity", *_POOLS)


def from_nir(
    graph_or_path: Any | PathLike,
    dt: float = 1.0,
    *,
    fires: Literal["above", "at"] | None = None,
    integrate: Literal["step", "second"] | None = None,
) -> Network:
    """A trainable network from a `nir.NIRGraph` or its file, for steps of `dt` ms.

    Its parts have the names of the nodes. See the manual's page on files for the conventions.

    Args:
        fires: Whether neurons fire only "above" their threshold, as NIR defines, or also "at" it,
            as in SpikingJelly and Sinabs. By default as `to_nir` has noted, or else "above".
        integrate: An `IF` or `I` adds `r * input` in each "step", as in Sinabs, or in each
            "second", as in SpikingJelly. By default "step", with a warning if `r` looks like 1/dt.

    Raises:
        ValueError: For a node that has no counterpart, by name.
    """
    require_choice("fires", fires or "above", ("above", "at"))
    require_choice("integrate", integrate or "step", ("step", "second"))
    nir, graph = optional("nir", "nir"), graph_or_path
    if isinstance(graph, str | os.PathLike):
        Path(graph).open("rb").close()
        try:
            graph = nir.read(graph, type_check=False)  # Older tools wrote loose types.
        except Exception as error:
            raise FileError(f"cannot load {graph}, which is no sound NIR file: {error}") from error
    if not isinstance(graph, nir.NIRGraph):
        raise TypeError(f"from_nir takes a NIRGraph or a path, not a {type(graph).__name__}")
    nodes, edges = _flattened(graph)
    own_file = any(note(node, key, "") for node in nodes.values() for key in ("readout", "method"))
    return _Importer(nodes, edges, Conventions(dt, fires, integrate, own_file)).network


def _kind(node: Any) -> str:
    return type(node).__name__


def _flattened(graph: Any, prefix: str = "") -> tuple[dict[str, Any], Edges]:
    """Nested graphs' nodes get dotted names, and their inputs and outputs become plain wires."""
    nodes, edges = {}, []
    for name, node in graph.nodes.items():
        if _kind(node) == "NIRGraph":
            inner, links = _flattened(node, f"{prefix}{name}.")
            nodes.update(inner)
            edges += links
        else:
            nodes[prefix + name] = None if prefix and _kind(node) in ("Input", "Output") else node

    def port(name: str, kind: str) -> str:
        if _kind(inner := graph.nodes.get(name)) == "NIRGraph":
            ports = [key for key, node in inner.nodes.items() if _kind(node) == kind]
            name = f"{name}.{ports[0]}" if len(ports) == 1 else name
        if prefix + name not in nodes:
            raise ValueError(
                f"an edge of the NIR graph names {prefix + name!r}, which is no one node"
            )
        return prefix + name

    edges += [(port(a, "Output"), port(b, "Input")) for a, b in graph.edges]
    for wire in () if prefix else [name for name, node in nodes.items() if node is None]:
        edges = bypassed(wire, edges)
        del nodes[wire]
    return nodes, edges


@contextmanager
def _blaming(name: str, node: Any) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"the NIR node {name!r} ({_kind(node)}) cannot be imported: {error}"
        ) from None


class _Importer:
    """Neurons become groups, and the rest connections, with a `Rate` group between two."""

    def __init__(self, nodes: dict[str, Any], edges: Edges, conventions: Conventions) -> None:
        self._nodes, self._conventions, self._dt = nodes, conventions, conventions.dt
        self.network = Network(conventions.dt)
        self._sources: dict[str, list[str]] = defaultdict(list)
        self._targets: dict[str, list[str]] = defaultdict(list)
        for a, b in sorted(edges):
            self._sources[b].append(a)
            self._targets[a].append(b)
        self._shapes: dict[str, Sizes] = {}
        self._links: dict[str, Link] = {}
        self._outlets: dict[str, Group] = {}
        self._inlets: dict[str, Group] = {}
        self._parts: dict[str, Component] = {}

        order, self._late = self._search()
        for name in order:
            with _blaming(name, nodes[name]):
                self._add_groups(name, nodes[name])
        for name in order:
            with _blaming(name, nodes[name]):
                self._connect(name, nodes[name])
        for name, part in sorted(self._parts.items(), key=lambda item: item[0].count(".")):
            self._attach(name, part)

    def _search(self) -> tuple[list[str], set[tuple[str, str]]]:
        """The nodes, each after one of its sources; and the edges that close an instant cycle."""
        nodes, done, path, late = self._nodes, dict[str, None](), dict[str, None](), set()
        roots = sorted(
            nodes,
            key=lambda name: (
                _kind(nodes[name]) != "Input",
                _kind(nodes[name]) not in MODELS,
                name,
            ),
        )
        order: list[str] = []
        pending = [iter(roots)]
        while pending:
            name = next(pending[-1], None)
            if name is None:
                pending.pop()
                if path:
                    done[path.popitem()[0]] = None
            elif name in path:
                if not any(map(self._waits, [*path][[*path].index(name) :])):
                    late.add(([*path][-1], name))
            elif name not in done:
                path[name] = None
                order.append(name)
                pending.append(iter(self._targets[name]))
        return order, late

    def _waits(self, name: str) -> bool:
        node = self._nodes[name]
        return _kind(node) == "Delay" and to_steps(1000 * float(np.min(node.delay)), self._dt) > 0

    def _arriving(self, name: str) -> Sizes:
        for source in self._sources[name]:
            if source in self._shapes:
                return self._shapes[source]
        raise ValueError("no input or neuron leads to it")

    def _group(self, name: str, shape: Sizes, model: NeuronModel | None = None) -> Group:
        while model is None and name in self._nodes:
            name += "_"
        self._parts[name] = group = NeuronGroup(shape, model or Rate())
        return group

    def _add_groups(self, name: str, node: Any) -> None:
        kind = _kind(node)
        if kind == "Input":
            shape = tuple(map(int, np.ravel(node.input_type["input"]))) or (1,)
            self._parts[name] = self._outlets[name] = Input(shape)
        elif kind in MODELS:
            shape = np.shape(node.threshold if kind == "Threshold" else node.r) or self._arriving(
                name
            )
            model, gain = neuron(name, node, self._conventions)
            self._inlets[name] = self._outlets[name] = group = self._group(name, shape, model)
            if gain is not None:
                self._inlets[name] = inlet = self._group(f"{name}_in", shape)
                scale = OneToOne(inlet, group, np.broadcast_to(gain, shape), delay=0.0)
                self._parts[f"{name}_gain"] = scale.requires_grad_(False)
        elif kind in _LINKS:
            shape, self._links[name] = _link(node, self._arriving(name))
        elif kind == "Output":
            shape = self._arriving(name)
        else:
            raise ValueError(f"there are only {', '.join((*MODELS, *_LINKS))}")
        self._shapes[name] = shape
        if kind in _LINKS and not self._feeds_directly(name):
            self._outlets[name] = self._group(f"{name}_out", shape)

    def _feeds_directly(self, name: str) -> bool:
        targets = self._targets[name]
        return len(targets) == 1 and _kind(self._nodes[targets[0]]) in MODELS

    def _connect(self, name: str, node: Any) -> None:
        sources = [x for x in self._sources[name] if x in self._outlets]
        if _kind(node) == "Input":
            if self._sources[name]:
                raise ValueError("an edge leads to it")
            return
        pre = self._inlets.get(name)
        if pre is None and len(sources) == 1 and (sources[0], name) not in self._late:
            pre, sources = self._outlets[sources[0]], []
        pre = pre or self._group(f"{name}_in", self._arriving(name))
        for k, source in enumerate(sources):
            if self._outlets[source].size != pre.size:
                raise ValueError(
                    f"it takes {pre.shape}, but {source!r} gives {self._shapes[source]}"
                )
            wire = ModuleConnection(
                self._outlets[source], pre, nn.Identity(), delay=self._lag(source, name)
            )
            self._parts[f"{name}_wire{k}"] = wire
        if _kind(node) == "Output":
            self._parts[name] = Readout(pre, note(node, "readout", "trace"))
        elif name in self._outlets and name in self._links:
            self._parts[name] = self._links[name](pre, self._outlets[name], delay=0.0)
        elif name in self._links:
            [target] = self._targets[name]
            self._parts[name] = self._links[name](
                pre, self._inlets[target], delay=self._lag(name, target)
            )

    def _lag(self, source: str, target: str) -> float:
        return self._dt * ((source, target) in self._late)

    def _attach(self, name: str, part: Component) -> None:
        """A dotted name leads through assemblies. One that is taken gets an underscore."""
        parent: Any = self.network
        *outer, last = name.split(".")
        for key in outer:
            while not isinstance(getattr(parent, key, Assembly()), Assembly) or not key:
                key += "_"
            if not hasattr(parent, key):
                setattr(parent, key, Assembly())
            parent = getattr(parent, key)
        while hasattr(parent, last) or not last:
            last += "_"
        setattr(parent, last, part)


def _sizes(value: Any) -> Any:
    if isinstance(value, bytes | str):
        return value.decode() if isinstance(value, bytes) else value
    return tuple(map(int, value)) if np.ndim(value) else int(value)


def _link(node: Any, shape: Sizes) -> tuple[Sizes, Link]:
    """The shape that a node makes of its input, and how to connect through it."""
    kind = _kind(node)
    bias = getattr(node, "bias", None)
    if kind in ("Affine", "Linear"):
        if node.weight.ndim != 2:
            raise ValueError("its weight has more than two axes")
        return (len(node.weight),), partial(Dense, weight=np.array(node.weight), bias=bias)
    if kind in ("Conv1d", "Conv2d"):
        names = "stride", "padding", "dilation", "groups"
        options, weight = {x: _sizes(getattr(node, x)) for x in names}, np.array(node.weight)
        make = partial(Conv, kernel_size=weight.shape[2:], weight=weight, bias=bias, **options)
        return sample_shape(conv_shape((BATCH, *shape), weight.shape, **options)), make
    if kind in _POOLS:
        options = {x: _sizes(getattr(node, x)) for x in ("kernel_size", "stride", "padding")}
        options["operation"] = _POOLS[kind]
        return sample_shape(pool_shape((BATCH, *shape), **options)), partial(Pool, **options)
    if kind == "Identity":
        return shape, partial(ModuleConnection, module=nn.Identity())
    if kind == "Flatten":
        flat = torch.empty(shape, device="meta").flatten(int(node.start_dim), int(node.end_dim))
        return tuple(flat.shape), partial(ModuleConnection, module=nn.Flatten())
    values = np.broadcast_to(node.scale if kind == "Scale" else node.delay, shape).flatten()
    if kind == "Scale":
        return shape, partial(OneToOne, weight=values)

    def delayed(pre: Group, post: Group, delay: float) -> Connection:
        return OneToOne(pre, post, delay=1000 * shared_value(values) + delay).requires_grad_(False)

    return shape, delayed
