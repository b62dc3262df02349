"""The `Sequential` that runs some layers of a block, for one shape of input.

It has no tensor of its own, so whatever is done to a layer is done to it too.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from spiking.backend.internals import outside_jit_trace
from spiking.backend.randomness import Rehearsal
from spiking.backend.run.program import Program
from spiking.layers.modules import ModuleConnection
from spiking.layers.neuron_layer import NeuronLayer
from spiking.layers.readout import Readout
from spiking.layers.sequential import Sequential
from spiking.layers.torch_layers import CONVOLUTIONS, MAXIMA, MEANS
from spiking.network.connection import Connection
from spiking.network.groups import Group, Input
from spiking.network.hooks import without_user_hooks

#: The names of the two ends of a chain, which no layer of a user's is likely to have.
INPUT, OUTPUT = "[input]", "[output]"
Layers = dict[str, Any]
REPEAT = "for the same input in every step, pass x.expand(steps, *x.shape)"


class Chain(Sequential):
    """Its `ModuleConnection`s hold the user's layers, and its groups are the neurons' twins."""

    closes_short_runs = True

    def __init__(self, layers: Layers, x: Tensor, dt: float) -> None:
        twins = {
            k: each.twin() if isinstance(each, NeuronLayer) else each for k, each in layers.items()
        }
        vars(self)["_given"] = layers
        with (
            outside_jit_trace(),
            torch.inference_mode(False),
            Rehearsal(),
            without_user_hooks(nn.ModuleList(layers.values())),
        ):
            shape = tuple(map(int, x.shape[2:]))
            try:
                super().__init__({INPUT: Input(shape), **twins}, readout=None, dt=dt)
            except ValueError as error:
                raise ValueError(
                    f"a Block was given {list(x.shape)}, which it takes for [time, batch, ...], "
                    f"and {error}. If the time axis is missing: {REPEAT}"
                ) from None
            last = self[-1]
            self.add_module(OUTPUT, _Trace(getattr(last, "post_assembly", last), "trace"))
            self.register_buffer(
                "_anchor", x.new_empty(0, dtype=floating_dtype(x)), persistent=False
            )
        vars(self)["_signature"] = self._current_signature()

    def _connection(self, module: nn.Module, pre: Group, post: Group) -> Connection:
        return ModuleConnection(pre, post, module)

    def _link(self, name: str, pre: Group, module: Any, *others: Any) -> Group:
        # With an axis too few, PyTorch would take a batch of samples for the channels of one.
        axes = (CONVOLUTIONS | MAXIMA | MEANS).get(type_before_parametrizations(module), 0)
        if axes > 1 and len(pre.shape) != axes + 1:
            raise ValueError(
                f"layer {name!r} needs channels and {axes} axes of space, but gets {pre.shape}"
            )
        return super()._link(name, pre, module, *others)

    def _get_name(self) -> str:
        return "Block"

    def part_lines(self, program: Program) -> list[str]:
        """The user's layers and what they give, without the groups and wires that join them."""
        lines = [f"    {INPUT}: {self[INPUT].shape}"]
        for name, layer in vars(self)["_given"].items():
            shape = getattr(self[name], "post_assembly", self[name]).shape
            lines.append(f"    {name} = {layer._get_name()}({layer.extra_repr()}) -> {shape}")
        return lines

    def _current_signature(self) -> list[object]:
        """What the shapes of the groups, and the twins of the neuron layers, depend on."""
        layers = vars(self)["_given"].values()
        neurons = (x for x in layers if isinstance(x, NeuronLayer))
        return [
            [(x.change_count(), type(x), *x._modules.values()) for x in neurons],
            [x.shape for layer in layers for x in layer._parameters.values() if x is not None],
        ]

    def is_current(self) -> bool:
        compiled = vars(self).get("_compiled")
        unchanged = vars(self)["_signature"] == self._current_signature()
        return unchanged and (compiled is None or compiled.is_current())

    def follow(self, block: nn.Module) -> None:
        """Take on the engine, and the mode of each layer."""
        vars(self).update(engine=block.engine, training=block.training)
        for name, layer in vars(self)["_given"].items():
            vars(self._modules[name])["training"] = layer.training


class _Trace(Readout):
    """Leaves the order in memory to the block."""

    def result_from_variable(self, value: Tensor, steps: int, dt: float) -> Tensor:
        return value


def floating_dtype(x: Tensor) -> torch.dtype:
    """That of a block without parameters, for this input."""
    return x.dtype if x.is_floating_point() else torch.get_default_dtype()
