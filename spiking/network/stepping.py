"""Turns a model's `step` into graph nodes: by tracing it or, failing that, as a Python call."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from spiking.backend import BATCH, Backend, GraphError, Symbol
from spiking.backend.describe.builder import call
from spiking.backend.describe.symbol import by_mode, number
from spiking.backend.describe.tracing import trace
from spiking.backend.errors import TraceError
from spiking.backend.graph.operations import NUMBER
from spiking.backend.randomness import Rehearsal
from spiking.backend.shapes import Shape, concrete
from spiking.backend.tensors import has_values
from spiking.network.hooks import has_hooks
from spiking.network.model import NeuronModel, Neurons
from spiking.network.starts import starting_value


def in_both_modes(
    part: torch.nn.Module, model: NeuronModel, ask: Callable[[NeuronModel], Mapping[str, Any]]
) -> dict[str, Any]:
    """Some values that a model gives, which follow the part's mode if it reads `self.training`.

    What it gives in one mode alone is 0 in the other.
    """
    asked = False

    def is_training() -> bool:
        nonlocal asked
        asked = True
        return True

    first = ask(model.asking(is_training))
    if not asked:
        return dict(first)
    second = ask(model.asking(lambda: False))
    return {k: by_mode(part, first.get(k, 0.0), second.get(k, 0.0)) for k in {**first, **second}}


def start_nodes(
    part: torch.nn.Module, model: NeuronModel, shape: Shape, prefix: str, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Where the state of a bound model starts, unless that is `given`. Its names get a `prefix`."""

    def starts(model: NeuronModel) -> dict[str, Any]:
        found = {**model.state(), **given}
        return {name: starting_value(x, shape, prefix + name) for name, x in found.items()}

    return in_both_modes(part, model, starts)


def step_nodes(
    part: torch.nn.Module,
    model: NeuronModel,
    parameters: Mapping[str, Symbol],
    variables: Mapping[str, Symbol],
    examples: Mapping[str, Tensor],
    backend: Backend,
) -> dict[str, Symbol]:
    """The variables after one step. `examples` has real values for the parameters."""
    given = parameters, variables, backend.dt, examples, backend.like
    return in_both_modes(part, model, lambda model: _step_nodes(model, *given))


def _step_nodes(
    model: NeuronModel,
    parameters: Mapping[str, Symbol],
    variables: Mapping[str, Symbol],
    dt: float,
    examples: Mapping[str, Tensor],
    like: Tensor,
) -> dict[str, Symbol]:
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

    adopted = (each for each in vars(model).values() if isinstance(each, torch.nn.Module))
    modules = [each for module in adopted for each in module.modules()]
    try:
        if any(map(has_hooks, modules)):
            raise TraceError("it calls a module that has a hook")
        return trace(lambda: advance(*(Symbol(x.node) for x in symbols)))
    except TraceError as error:
        reason = f"{type(model).__name__}.step cannot be traced: {error}"
    if any(getattr(each, "draws_per_run", False) for each in modules):
        raise GraphError(f'{reason}; so its Dropout cannot be per="run": put that on a connection')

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
