"""From a description to a graph: resolves names, and applies training or evaluation mode."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from torch import Tensor
from torch.nn import Module

from spiking.backend.describe.builder import call
from spiking.backend.describe.description import UPDATED, Callback, Description, UpdatedRead
from spiking.backend.describe.symbol import Symbol, owned_by
from spiking.backend.errors import GraphError
from spiking.backend.graph.nodes import Carry, Graph, Node, substitute
from spiking.backend.graph.operations import BY_MODE, IF_STATIC


def lower(
    description: Description, frozen: Collection[str], evaluating: Collection[Module] = ()
) -> Graph:
    """The graph of one step.

    The owners in `frozen` are in evaluation mode: they change no parameter or buffer, and if they
    are learners, their functions are not called. `evaluating` has the modules in that mode.
    """
    declared, resting = description.declared, description.learners.intersection(frozen)
    stages = {name: _stages(description, name, frozen) for name in declared}
    values = dict(description.temporaries)
    for name, each in declared.items():
        if each.writes and not (each.fetch and stages[name][-1] is each.read):
            values[name] = stages[name][-1]
    effects = [node for node in description.calls if node.owner not in resting]
    for callback in description.callbacks:
        if callback.owner not in resting:
            effects.append(
                _end_of_step(description, callback, values, callback.owner not in frozen)
            )

    standing_for = {
        x.node: _resolve(x, description, stages[x.name]) for x in description.updated_reads
    }
    for node in description.nodes_of(BY_MODE):
        standing_for[node] = node.inputs[node.options["module"] in evaluating]
    initial = {name: _initial(description, name) for name in declared}
    carried = [name for name in declared if name in values]
    for name in [name for name in declared if name not in values]:
        values[name] = standing_for[declared[name].read] = initial[name]
    new = substitute([*values.values(), *effects, *initial.values()], standing_for)
    at_start = substitute(
        [new[initial[name]] for name in carried],
        {declared[name].read: initial[name] for name in carried if declared[name].fetch},
    )

    # A variable whose old value nothing reads need not be carried, or even computed.
    read = set(new.values())
    carries = {
        name: Carry(name, each.read, new[values[name]], at_start[new[initial[name]]], each.delay)
        for name in carried
        if (each := declared[name]).read in read or each.fetch or each.per_run
    }
    tensors = {name: each.fetch for name, each in declared.items() if each.fetch}
    _refuse_shared_learning(tensors, carries)
    graph = Graph(
        values={name: new[node] for name, node in values.items()},
        carries=carries,
        kept=tuple(
            name for name in carries if name in tensors or declared[name].owner not in resting
        ),
        effects=tuple(new[node] for node in effects),
        tensors=tensors,
        periodic=tuple(each for each in description.periodic if each.owner not in frozen),
    )
    choices = {x: x.inputs[x.inputs[2].varying] for x in new.values() if x.op is IF_STATIC}
    return graph.substituted(choices) if choices else graph


def _stages(description: Description, name: str, frozen: Collection[str]) -> list[Node]:
    """A variable's value at the start of the step, and after each write."""
    declaration = description.declared[name]
    stages = [declaration.read]
    for node, owner in declaration.writes:
        skipped = declaration.fetch and owner in frozen
        stages.append(stages[-1] if skipped else _stored(description, name, node, owner))
    return stages


def _stored(description: Description, name: str, node: Node, owner: str) -> Node:
    """What a variable holds after a write. Learning is outside autograd, and respects masks."""
    declaration = description.declared[name]
    value = Symbol(node)
    with owned_by(owner):
        if declaration.mask:
            value = value.where(Symbol(declaration.mask), Symbol(declaration.read))
        if declaration.fetch or owner in description.learners:
            value = value.detach()
    return value.node


def _resolve(read: UpdatedRead, description: Description, stages: list[Node]) -> Node:
    """One who goes on to write the variable reads the write before; all others read the last."""
    writes = description.declared[read.name].writes
    if not writes:
        raise GraphError(
            f"{read.node.owner!r} reads '{read.name}{UPDATED}', but no operation writes "
            f"{read.name!r}; write it, or read it by its plain name"
        )
    chained = read.position and any(w.owner == read.node.owner for w in writes[read.position :])
    return stages[read.position if chained else -1]


def _initial(description: Description, name: str) -> Node:
    """The starting value. A tensor that the graph learns takes no gradient, in either mode."""
    declaration = description.declared[name]
    if declaration.fetch and (declaration.writes or description.is_given_to_callback(name)):
        with owned_by(declaration.owner):
            return Symbol(declaration.initial).detach().node
    return declaration.initial


def _refuse_shared_learning(
    tensors: dict[str, Callable[[], Tensor]], learned: Collection[str]
) -> None:
    """Under two names, one tensor would have two values during a run."""
    first: dict[Tensor, str] = {}
    for name, fetch in tensors.items():
        other = first.setdefault(fetch(), name)
        if other != name and (name in learned or other in learned):
            raise GraphError(
                f"{other!r} and {name!r} are one tensor, and a rule changes it during the run; "
                "give each its own"
            )


def _end_of_step(
    description: Description, callback: Callback, values: dict[str, Node], training: bool
) -> Node:
    """Make a function that works in place into a call that returns its inputs, changed."""
    declared = description.declared
    inputs = [x.removesuffix(UPDATED) if isinstance(x, str) else x for x in callback.inputs]
    names = list(dict.fromkeys(x for x in inputs if isinstance(x, str)))
    operands = [Symbol(values.get(name) or declared[name].read) for name in names]
    homes = [declared[name].fetch if training and name in declared else None for name in names]
    learner = callback.owner in description.learners

    def function(*tensors: Tensor) -> Sequence[Tensor]:
        given = dict(zip(names, map(_to_change, tensors, homes), strict=True))
        arguments: list[Any] = [given[x] if isinstance(x, str) else x for x in inputs]
        callback.function(*arguments)
        return [
            x.detach().clone() if home else x for x, home in zip(given.values(), homes, strict=True)
        ]

    label = getattr(callback.function, "__name__", callback.function)
    with owned_by(callback.owner):
        node, results = call(
            function,
            [x.detach() if learner else x for x in operands],
            {name: x.shape for name, x in zip(names, operands, strict=True)},
            f"the standalone function {label!r} is called once a step",
        )
    for name, result in results.items():
        if name not in declared:
            values[name] = result.node
        elif training or not declared[name].fetch:
            values[name] = _stored(description, name, result.node, callback.owner)
    return node


def _to_change(value: Tensor, home: Callable[[], Tensor] | None) -> Tensor:
    """A parameter or buffer itself, brought up to date; a copy of anything else."""
    return home().detach().copy_(value.detach()) if home else value.clone()
