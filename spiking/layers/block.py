"""`Block`: layers and neurons over time, for use inside any module.

For each shape that it meets, a block makes a `Sequential` of its layers, its *chain*, and runs
that.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from spiking.backend.internals import fake_mode, is_traced, outside_jit_trace
from spiking.backend.run.program import ENGINES
from spiking.layers.chain import REPEAT, Chain, Layers, floating_dtype
from spiking.layers.modules import only_looking
from spiking.layers.neuron_layer import NeuronLayer, why_shape_is_needed
from spiking.layers.sequential import Sequential, shape_after
from spiking.network.assembly import Component
from spiking.network.checks import require_choice, require_duration
from spiking.network.hooks import without_user_hooks
from spiking.network.internal import Internal, internal
from spiking.network.model import NeuronModel
from spiking.network.network import Network
from spiking.network.numbered import Numbered, holds_networks, wants_operator
from spiking.network.scope import current_scope

#: The chains that a block keeps. Their kernels are shared, so a new one costs milliseconds.
_MOST_CHAINS = 16


class Block(nn.Sequential, Numbered):
    """`nn.Sequential` over time: [time, batch, ...] in and out, starting from rest in every call.

    Its layers are PyTorch modules, neuron models and `Recurrent`s, and are compiled together. A
    module is given one step of each sample, so batch norm goes over time and batch. One that itself
    holds a block is given the whole sequence. Shapes come from each call.

    Args:
        layers: Or one dict of them, by name.
        dt, engine: As for a `Network`.
    """

    is_block: Internal[bool] = True
    #: Variables of its last layer. If it has any, a call gives a tuple: the output, and then these.
    further_outputs: Internal[tuple[str, ...]] = ()

    def __init__(self, *layers: Any, dt: float = 1.0, engine: str = "auto") -> None:
        by_name = len(layers) == 1 and isinstance(layers[0], Mapping)
        super().__init__(*([OrderedDict(layers[0])] if by_name else layers))
        self.dt, self.engine = dt, engine

    def forward(self, x: Tensor, *, recompute: bool = False) -> Any:
        """With `recompute`, little is kept, and the layers run again in the backward pass.

        As with PyTorch's layers, the result has its channels last in memory if x or a weight has.
        """
        if not isinstance(x, Tensor) or x.ndim < 3:
            found = list(x.shape) if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise ValueError(f"a Block takes a tensor of [time, batch, ...], not {found}; {REPEAT}")
        weights = (each for each in self.parameters() if each.ndim > 3)
        last = _has_channels_last(x, 2) or any(_has_channels_last(each, 1) for each in weights)
        if not wants_operator(self):
            run = self.flat_forward
            run = torch.compiler.disable(run) if torch.compiler.is_dynamo_compiling() else run
            results = run([x], [recompute, last])
        else:
            from spiking.network import custom_op

            results = custom_op.call(self, [x], [int(recompute), int(last)])
        return tuple(results) if self.further_outputs else results[0]

    @internal
    def flat_forward(self, given: list[Tensor], options: list[int]) -> list[Tensor]:
        """`forward`, from and to plain lists."""
        [x], (recompute, channels_last) = given, map(bool, options)
        scope = current_scope()
        prefix, used = scope.prefix_for(self) if scope else None, []
        further: list[Tensor] = []
        for layers in self._stretches():
            if isinstance(layers, nn.Module):
                x = layers(x)
                continue
            used.append(chain := self._chain(layers, x))
            record = [name for name in self.further_outputs if name.partition(".")[0] in layers]
            if scope and prefix is not None:
                result = scope.run(prefix, chain, chain.run, x, record=record, recompute=recompute)
            elif record:
                result = chain.run(x, record=record, recompute=recompute)
            else:
                x = chain(x, recompute=recompute)
                continue
            x, further = result.output, [result[name] for name in record]
        if not (is_traced() or fake_mode()):
            vars(self)["_latest"] = used
        return [_arranged(y, channels_last) for y in (x, *further)]

    @internal
    def flat_examples(self, given: list[Tensor], options: list[int]) -> list[Tensor]:
        """An empty tensor like the result of that. Nothing is compiled or run."""
        [x], shape = given, tuple(map(int, given[0].shape[2:]))
        for name, layer in self._modules.items():
            if layer is not None and _takes_sequences(layer):
                with only_looking(layer), without_user_hooks(layer):
                    x = layer(x.new_empty(*x.shape[:2], *shape))
                    shape = tuple(map(int, x.shape[2:]))
            elif layer is not None and not isinstance(layer, NeuronLayer):
                with without_user_hooks(layer):
                    shape = shape_after(layer, shape, f"layer {name!r}", f"the shape {shape}")
        dtypes = [each.dtype for each in self.parameters() if each.is_floating_point()]
        dtype = reduce(torch.promote_types, dtypes or [floating_dtype(x)])
        y = x.new_empty(*x.shape[:2], *shape, dtype=dtype)
        results = range(1 + len(self.further_outputs))
        return [_arranged(torch.empty_like(y), bool(options[1])) for _ in results]

    @internal
    def latest_networks(self) -> list[Sequential]:
        """The chains of its last call, in the modes that it is in now."""
        chains = vars(self).get("_latest", [])
        for chain in chains:
            chain.follow(self)
        return chains

    def _stretches(self) -> Iterator[Layers | nn.Module]:
        """The layers that are compiled together, and between them those that take sequences."""
        layers = ((name, layer) for name, layer in self._modules.items() if layer is not None)
        for alone, items in groupby(layers, lambda item: _takes_sequences(item[1])):
            some = dict(items)
            yield from some.values() if alone else [some]

    def _chain(self, layers: Layers, x: Tensor) -> Chain:
        with outside_jit_trace():
            key = (
                *layers.items(),
                tuple(map(int, x.shape[2:])),
                x.device,
                floating_dtype(x),
                self.dt,
            )
        chains = vars(self).setdefault("_chains", {})
        if (chain := chains.get(key)) is None or not chain.is_current():
            chain = Chain(layers, x, self.dt)
            if not (is_traced() or fake_mode()):
                if len(chains) >= _MOST_CHAINS:
                    del chains[next(iter(chains))]
                chains[key] = chain
        chain.follow(self)
        return chain

    def add_module(self, name: str, module: Any) -> None:
        super().add_module(name, _as_layer(name, module))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "dt":
            require_duration(name, value)
        elif name == "engine":
            require_choice(name, value, ENGINES)
        elif isinstance(value, NeuronModel | nn.Module):
            value = _as_layer(name, value)
        super().__setattr__(name, value)

    def insert(self, index: int, module: Any) -> "Block":
        super().insert(index, _as_layer(str(index), module))
        return self

    def append(self, module: Any) -> "Block":
        self.add_module(str(len(self)), module)
        return self

    def extend(self, sequential: Iterable[Any]) -> "Block":
        for layer in sequential:
            self.append(layer)
        return self

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Block(dict([*self._modules.items()][index]), dt=self.dt, engine=self.engine)
        return self._modules[index] if isinstance(index, str) else super().__getitem__(index)

    def __add__(self, other: nn.Sequential) -> "Block":
        return Block(*self, *other, dt=self.dt, engine=self.engine)

    def __mul__(self, times: int) -> "Block":
        return Block(*[*self] * times, dt=self.dt, engine=self.engine)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {key: x for key, x in state.items() if key not in ("_chains", "_latest")}

    def extra_repr(self) -> str:
        return f"dt={self.dt}, engine={self.engine!r}"


def _as_layer(name: str, layer: Any) -> Any:
    if isinstance(layer, NeuronModel):
        layer = NeuronLayer(layer)
    if isinstance(layer, NeuronLayer) and not layer.shape:
        if reason := why_shape_is_needed(layer.model):
            raise ValueError(
                f"a Block has no shape until it is called, but in layer {name!r}, {reason}"
            )
    elif layer is not None and not _is_module(layer):
        raise TypeError(
            f"layer {name!r} must be a torch.nn.Module, a neuron model such as LIF() or a "
            f"Recurrent, not {layer!r}; a Block has no Input, groups or connections"
        )
    return layer


def _is_module(layer: object) -> bool:
    is_part = isinstance(layer, Component) and not isinstance(layer, Network)
    return isinstance(layer, nn.Module) and not is_part


def _takes_sequences(layer: nn.Module) -> bool:
    if isinstance(layer, Numbered) or hasattr(type(layer), "takes_sequences"):
        return True
    return bool(layer._modules and holds_networks(layer))


def _has_channels_last(x: Tensor, axis: int) -> bool:
    """Whether that axis is the innermost in memory, and others come after it."""
    return x.ndim > axis + 1 and x.shape[axis] > 1 and x.stride(axis) == 1 and x.stride(-1) > 1


def _arranged(y: Tensor, channels_last: bool) -> Tensor:
    if not channels_last or y.ndim < 4:
        return y.contiguous()
    return (
        y
        if _has_channels_last(y, 2) and y.movedim(2, -1).is_contiguous()
        else y.movedim(2, -1).contiguous().movedim(-1, 2)
    )
