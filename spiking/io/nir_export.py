"""`to_nir`: a network as a graph in the Neuromorphic Intermediate Representation."""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from spiking.backend.graph.windows import per_axis
from spiking.backend.time import to_steps
from spiking.io.as_network import as_network
from spiking.io.extras import optional
from spiking.io.nir_common import Edges, bypassed, step_share
from spiking.io.recipes import plain_class
from spiking.layers.convolution import Conv, Pool
from spiking.layers.dense import Dense
from spiking.layers.dropout import Dropout
from spiking.layers.lateral import LateralInhibition, OneToOne
from spiking.layers.lowering import Lowered, built_in_copy
from spiking.layers.modules import DROPOUT, RESHAPES, ModuleConnection, Wire
from spiking.layers.neurons import IF, LI, LIF, CubaLI, CubaLIF, Rate, Threshold, is_binary
from spiking.layers.readout import Readout
from spiking.layers.sparse import Sparse
from spiking.layers.weights import require_room
from spiking.network.assembly import Assembly, Component
from spiking.network.connection import Connection, Learner
from spiking.network.derived import up_to_date
from spiking.network.groups import Group, GroupSlice, Input
from spiking.network.hooks import has_user_hooks
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup

_MODELS = (IF, LI, LIF, CubaLI, CubaLIF, Threshold)


def to_nir(net: nn.Module, x: Tensor | None = None) -> Any:
    """A `nir.NIRGraph`, for `nir.write`. Its nodes have the names of the parts.

    Args:
        net: A network; or a module with blocks, as it is in evaluation mode. Its batch norms are
            folded into the layers before them.
        x: For a module, an example input, which shows the blocks their shapes.

    Raises:
        ValueError: For a part that NIR cannot express, by name.
    """
    if not isinstance(net, Network):
        if not isinstance(net, nn.Module) or not isinstance(x, Tensor):
            raise TypeError("to_nir takes a Network, or a module with blocks and an example input")
        with up_to_date(net):
            net = as_network(net, x)
    if type(net).forward is not Network.forward or "forward" in vars(net):
        warnings.warn("NIR gets the network's parts, but not its own forward method", stacklevel=2)
    with up_to_date(net):
        return _graph(optional("nir", "nir"), net)


def _graph(nir: Any, net: Network) -> Any:
    compiled = net.compiled_form()
    nodes: dict[str, Any] = {}
    edges: Edges = []
    for part in compiled.parts:
        try:
            chain = _nodes(nir, part, net.dt, compiled.delays.get(part))  # type: ignore[call-overload]
        except ValueError as error:
            raise ValueError(f"NIR cannot express {part.display_name()}: {error}") from None
        names = [part.path + suffix for suffix in chain]
        if taken := [name for name in names if name in nodes]:
            raise ValueError(f"two nodes would be named {taken[0]!r}; rename that part")
        nodes.update(zip(names, chain.values(), strict=True))
        if isinstance(part, Connection):
            names = [part.pre_assembly.path, *names, part.post_assembly.path]
        elif isinstance(part, Readout):
            names = [part.group.path, *names]
        edges += pairwise(names)
    for name in [name for name, node in nodes.items() if isinstance(node, tuple)]:
        _bypass(nir, name, nodes, edges)
    return nir.NIRGraph(nodes, edges, metadata={})


def _bypass(nir: Any, name: str, nodes: dict[str, Any], edges: Edges) -> None:
    """Leave out what only passes values on, unless two edges would then become one."""
    shorter = bypassed(name, edges)
    if len({*shorter}) < len(shorter) or any(a == b and (a, b) not in edges for a, b in shorter):
        nodes[name] = nir.Scale(np.ones(nodes[name], np.float32))
    else:
        edges[:] = shorter
        del nodes[name]


def _array(x: Tensor) -> np.ndarray:
    return x.detach().to("cpu", torch.promote_types(x.dtype, torch.float32), copy=True).numpy()


def _nodes(nir: Any, part: Component, dt: float, delays: range) -> dict[str, Any]:
    """A chain, by the suffixes of its names. A shape stands for a node that changes nothing."""
    own = [part] if isinstance(part, Assembly) and not isinstance(part, Group) else part.modules()
    if any(map(has_user_hooks, own)):
        raise ValueError("it has no hooks; remove them first")
    if isinstance(part, Lowered) and not part.equals_layer():
        raise ValueError(f"it has no layer like {part.layer}")
    if getattr(part, "other_pre", ()):
        raise ValueError("it has no module of several inputs")
    if any(isinstance(x, GroupSlice) for x in vars(part).values()):
        raise ValueError("it has no slices of groups")
    if getattr(part, "dynamics", None):
        raise ValueError("it has no short-term plasticity")
    if type(part) is ModuleConnection:
        part = built_in_copy(part) or part
    if isinstance(part, Connection):
        return _chain(nir, part, dt, delays)
    if type(part) is Input:
        if part.encoder:
            raise ValueError(f"it has no encoder such as {part.encoder}; set .encoder = None")
        return {"": nir.Input(np.array(part.shape))}
    if isinstance(part, NeuronGroup):
        return {"": _neurons(nir, part, dt)}
    if isinstance(part, Readout):
        return {"": nir.Output(np.array(part.group.shape), metadata={"spiking_readout": part.kind})}
    if isinstance(part, Learner) and part.training:
        raise ValueError("it has no learning rules; call eval() to export the weights as they are")
    plain = (
        isinstance(part, Assembly)
        and not isinstance(part, Group)
        and type(part).build is Assembly.build
    )
    if not plain and not isinstance(part, Learner):
        raise ValueError(f"it has no {type(part).__name__}")
    return {}


def _neurons(nir: Any, group: NeuronGroup, dt: float) -> Any:
    model: Any = group.model
    if type(model) is Rate and model.function is None:
        return group.shape
    if type(model) not in _MODELS:
        names = ", ".join(kind.__name__ for kind in _MODELS)
        raise ValueError(f"it has no neuron like {model}, but only {names}")
    fires = hasattr(model, "threshold")
    if getattr(model, "reset", "value") != "value":
        raise ValueError('it has no subtractive reset; use reset="value"')
    if hasattr(model, "refractory") and group.get("refractory").any():
        raise ValueError("it has no refractory time")
    if fires and not is_binary(model.surrogate):
        raise ValueError("its spikes are 0 or 1, as a Surrogate gives them")
    if group.given_starts or {*group.tensor_names()} & {*group.state_names()}:
        raise ValueError("it has no starting values")

    def get(name: str) -> np.ndarray:
        value = getattr(group, name)
        return (
            _array(group.get(name).double())
            if torch.is_tensor(value)
            else np.full(group.shape, float(value))
        )

    notes = {"spiking_fires": "above" if model.strict_threshold else "at"} if fires else {}
    if type(model) is Threshold:
        return nir.Threshold(get("threshold"), metadata=notes)
    fields = {"v_threshold": get("threshold"), "v_reset": get("v_reset")} if fires else {}
    if type(model) is IF:
        return nir.IF(r=np.ones(group.shape), **fields, metadata=notes)
    if (endless := np.isinf(get("tau"))).any():
        if (
            type(model) is LI
            and endless.all()
            and model.drive == "jump"
            and not get("v_rest").any()
        ):
            return nir.I(r=np.ones(group.shape))
        raise ValueError("it has no infinite tau; use IF")
    share = step_share(get("tau"), dt, model.method)
    fields.update(
        r=1 / share if model.drive == "jump" else np.ones(group.shape), v_leak=get("v_rest")
    )
    notes["spiking_method"], node = model.method, getattr(nir, type(model).__name__)
    if type(model) in (LI, LIF):
        return node(tau=get("tau") / 1000, **fields, metadata=notes)
    taus = {name: get(name) for name in ("tau", "tau_syn")}
    w_in = 1 / step_share(taus["tau_syn"], dt, model.method)
    if model.drive == "current":
        tensors = {name: torch.from_numpy(x) for name, x in taus.items()}
        w_in = (
            w_in
            * model._replace(**tensors).current_gain(torch.tensor(dt, dtype=torch.float64)).numpy()
            / share
        )
    times = {"tau_mem": taus["tau"] / 1000, "tau_syn": taus["tau_syn"] / 1000}
    return node(**times, w_in=w_in, **fields, metadata=notes)


def _chain(nir: Any, link: Any, dt: float, delays: range) -> dict[str, Any]:
    pre, post, kind = (
        link.pre_assembly,
        link.post_assembly,
        plain_class(type_before_parametrizations(link)),
    )
    if not isinstance(post, NeuronGroup) or link.target not in ("exc", "inh"):
        raise ValueError(f"it has no target like the {link.target!r} of {post.display_name()}")
    chain: dict[str, Any] = {}
    if isinstance(link.delay, Tensor):
        if kind is not OneToOne or link.has_learnable_delay():
            raise ValueError("it has no learnable delays, and none for each synapse")
        steps = to_steps(_array(link.delay.double()), dt).reshape(pre.shape)
        chain["_delay"] = nir.Delay(steps * dt / 1000)
    elif delays[0] > (pre is post):  # One step from a group to itself goes without saying.
        chain["_delay"] = nir.Delay(np.full(pre.shape, delays[0] * dt / 1000))

    sign, module = -1 if link.target == "inh" else 1, getattr(link, "module", None)
    passes = (
        kind in (ModuleConnection, Wire)
        and "forward" not in vars(module)
        and (
            type(module) in RESHAPES
            or (type(module) in (*DROPOUT, Dropout) and not link.module.training)
        )
    )
    if kind in (Dense, Sparse, LateralInhibition) or (
        pre.shape != post.shape and (passes or kind is OneToOne)
    ):
        if len(post.shape) > 1:
            raise ValueError(f"it cannot give values the shape {post.shape}; use a flat group")
        if len(pre.shape) > 1:
            chain["_flatten"] = nir.Flatten({"input": np.array(pre.shape)}, 0)
    bias = None if getattr(link, "bias", None) is None else sign * _array(link.bias)
    if kind in (Dense, Sparse, LateralInhibition):
        weight = sign * _matrix(link)
        chain[""] = nir.Linear(weight) if bias is None else nir.Affine(weight, bias)
    elif kind is OneToOne:
        chain[""] = nir.Scale(sign * _array(link.weight).reshape(post.shape))
    elif kind is Conv:
        chain[""] = _convolution(nir, link, sign * _array(link.weight), bias)
    elif kind is Pool or passes:
        chain[""] = post.shape if passes else _pooling(nir, link)
        if sign < 0:
            chain["_sign"] = nir.Scale(-np.ones(post.shape, np.float32))
    else:
        raise ValueError(f"it has no {type(module if module is not None else link).__name__}")
    return chain


def _matrix(link: Any) -> np.ndarray:
    pre, post = link.pre_assembly.size, link.post_assembly.size
    if isinstance(link, Dense):
        return _array(link.clear_absent_synapses(link.weight.detach().clone()))
    require_room(link, pre * post, 4)
    if isinstance(link, Sparse):
        full = link.weight.new_zeros(post, pre)
        return _array(full.index_put((link.targets, link.sources), link.weight, accumulate=True))
    return link.weight * (1 - np.eye(post, dtype=np.float32))


def _convolution(nir: Any, link: Conv, weight: np.ndarray, bias: np.ndarray | None) -> Any:
    space = link.pre_assembly.shape[1:]
    if len(space) > 2 or link.groups != 1 or len({*link.kernel_size}) > 1:
        raise ValueError("it has only 1-D and 2-D convolutions, with square kernels and groups=1")

    def sizes(value: Any) -> Any:
        found = value if isinstance(value, str) else per_axis("", value, len(space), 0)
        return found[0] if len(found) == 1 else found

    options = map(sizes, (link.stride, link.padding, link.dilation))
    bias = np.zeros(len(weight), weight.dtype) if bias is None else bias
    return getattr(nir, f"Conv{len(space)}d")(sizes(space), weight, *options, 1, bias)


def _pooling(nir: Any, link: Pool) -> Any:
    axes = len(link.pre_assembly.shape) - 1
    if link.operation not in ("sum", "mean"):
        raise ValueError(f'it has no {link.operation} pooling; use "sum" or "mean"')
    if axes != 2 or max(per_axis("", link.dilation, axes)) > 1:
        raise ValueError("it has only 2-D pooling without dilation")
    window = link.kernel_size, link.stride or link.kernel_size, link.padding
    kind = nir.SumPool2d if link.operation == "sum" else nir.AvgPool2d
    return kind(*(np.array(per_axis("", each, 2, 0)) for each in window))
