"""Turns a model's `step` into graph nodes: by tracing it or, failing that, as a Python call."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from spiking.backend import BATCH, Symbol
from spiking.backend.describe.builder import call
from spiking.backend.describe.symbol import number
from spiking.backend.describe.tracing import trace
from spiking.backend.errors import TraceError
from spiking.backend.graph.operations import NUMBER
from spiking.backend.randomness import Rehearsal
from spiking.backend.shapes import concrete
from spiking.backend.tensors import has_values
from spiking.network.hooks import has_hooks
from spiking.network.model import NeuronModel, Neurons


def step_nodes(
    model: NeuronModel,
    parameters: Mapping[str, Symbol],
    variables: Mapping[str, Symbol],
    dt: float,
    examples: Mapping[str, Tensor],
    like: Tensor,
) -> dict[str, Symbol]:
    """The variables after one step.

    `examples` has real values for the parameters, and `like` the network's dtype and device.
    """
    symbols = [number(dt), *parameters.values(), *variables.values()]

    def advance(dt: Any, *values: Any) -> dict[str, Any]:
        neurons = Neurons(**dict(zip(variables, values[len(parameters) :], strict=True)))
        bound = model.bound_to(dict(zip(parameters, values, strict=False)))
        if bound.step(neurons, dt) is not None:  # type: ignore[func-returns-value]
            raise TypeError(
                f"{type(model).__name__}.step returned a value; assign the results instead, as in "
                "s.v = ... and s.spikes = ..."
            )
        return vars(neurons)

    try:
        modules = [each for each in vars(model).values() if isinstance(each, torch.nn.Module)]
        if any(has_hooks(each) for module in modules for each in module.modules()):
            raise TraceError("it calls a module that has a hook")
        return trace(lambda: advance(*(Symbol(x.node) for x in symbols)))
    except TraceError as error:
        reason = f"{type(model).__name__}.step cannot be traced: {error}"

    # One step on real tensors shows which variables there are, and raises any real mistake.
    def example(name: str, symbol: Symbol) -> Tensor:
        value = symbol.node.options["value"] if symbol.node.op is NUMBER else 0.0
        made = like.new_full(concrete(symbol.shape, 2), value)
        return (
            made
            if name not in examples or not has_values(examples[name])
            else made.copy_(examples[name])
        )

    with Rehearsal(), torch.no_grad():
        found = advance(*map(example, ["", *parameters, *[""] * len(variables)], symbols))
    rank = len(variables[model.inputs[0]].shape)
    shapes = {name: torch.as_tensor(value).shape for name, value in found.items()}
    results = {
        name: variables[name].shape
        if name in variables
        else (BATCH, *shape[1:])
        if len(shape) == rank
        else tuple(shape)
        for name, shape in shapes.items()
    }

    def function(*values: Tensor) -> list[Any]:
        after = advance(*(x.clone() for x in values))
        return [after.get(name) for name in results]

    return call(function, symbols, results, reason)[1]
