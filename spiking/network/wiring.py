"""Has the parts of a network describe themselves, whatever the order of declaration."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import NamedTuple

from torch import Tensor

from spiking.backend import Backend, GraphError
from spiking.backend.cycles import components
from spiking.backend.description import Description
from spiking.backend.shapes import fits
from spiking.backend.symbol import number, owned_by
from spiking.backend.time import to_steps
from spiking.network.assembly import Component, Output
from spiking.network.connection import Connection, Learner
from spiking.network.groups import Group
from spiking.network.neuron_group import NeuronGroup


class Wiring(NamedTuple):
    """The description of a network's step, and the delay of each connection in steps."""

    description: Description
    delays: dict[Connection, int]


def describe(parts: Sequence[Component], dt: float, like: Tensor) -> Wiring:
    """Build groups in the order in which a spike can reach them, then all the rest."""
    parts = sorted(parts, key=lambda part: part.path)
    groups = [part for part in parts if isinstance(part, Group)]
    connections = [part for part in parts if isinstance(part, Connection)]
    learners = [part for part in parts if isinstance(part, Learner)]
    _check_membership(parts, connections, learners)
    driving = [c for c in connections if isinstance(c.post_assembly, NeuronGroup)]
    delays = _delays(groups, connections, driving, dt)
    backend = Backend(dt)
    backend._like = like
    backend._description.learners.update(learner.path for learner in learners)

    def do(part: Component, action: Callable[[Backend], None]) -> None:
        with owned_by(part.path):
            action(backend)

    for part in parts:
        do(part, part._declare)
    incoming = defaultdict(list)
    for connection in driving:
        incoming[connection.post_assembly].append(connection)
    for group in _order(groups, [c for c in driving if not delays[c]]):
        for connection in incoming[group]:
            do(connection, partial(_receive, connection, delays[connection]))
        if isinstance(group, NeuronGroup):
            vars(group)["_adapters"] = [connection._adapt for connection in incoming[group]]
            do(group, partial(_sum_inputs, group, incoming[group]))
        do(group, group.build)
        vars(group).pop("_adapters", None)
    for connection in connections:
        if not isinstance(connection.post_assembly, NeuronGroup):
            do(connection, partial(_receive, connection, delays[connection]))
        if delays[connection]:
            do(connection, partial(_send, connection))

    others = [part for part in parts if not isinstance(part, Group | Connection | Learner)]
    others.sort(key=lambda part: (isinstance(part, Output), -len(part.path)))
    for part in [*others, *sorted(learners, key=lambda learner: learner._phase)]:
        do(part, part.build)
    return Wiring(backend._description, delays)


def _check_membership(
    parts: Sequence[Component], connections: Sequence[Connection], learners: Sequence[Learner]
) -> None:
    members = set(parts)
    plastic = {each for learner in learners for each in learner.trainable_connections}
    for part in parts:
        referred = [*vars(part).values(), *getattr(part, "trainable_connections", ())]
        for other in referred:
            if isinstance(other, Component) and other not in members:
                raise GraphError(
                    f"{part._label()} refers to a {type(other).__name__} that is not in the "
                    f"network ({other._label()}); assign it to an attribute, or if it has been "
                    f"replaced, make {part._label()} again"
                )
    for connection in connections:
        if not isinstance(connection.post_assembly, NeuronGroup) and connection not in plastic:
            raise GraphError(
                f"{connection._label()} ends at the input {connection.post_assembly._label()}, "
                "which only a connection under a learning rule may; the order is (pre, post)"
            )


def _cycles(groups: Sequence[Group], connections: Sequence[Connection]) -> list[list[Group]]:
    sources: dict[Group, list[Group]] = {group: [] for group in groups}
    for connection in connections:
        sources[connection.post_assembly].append(connection.pre_assembly)
    return components(sources)


def _on_cycles(groups: Sequence[Group], connections: Sequence[Connection]) -> list[Connection]:
    cycle = {group: k for k, each in enumerate(_cycles(groups, connections)) for group in each}
    return [c for c in connections if cycle[c.pre_assembly] == cycle[c.post_assembly]]


def _delays(
    groups: Sequence[Group],
    connections: Sequence[Connection],
    driving: Sequence[Connection],
    dt: float,
) -> dict[Connection, int]:
    cyclic = set(_on_cycles(groups, driving))
    for connection in connections:
        connection._check_delay()

    def steps(connection: Connection) -> int:
        original = connection._original() or connection
        if original.delay is None:
            return int(connection in cyclic or original in cyclic)
        return to_steps(original.delay, dt)

    return {connection: steps(connection) for connection in connections}


def _order(groups: Sequence[Group], instant: Sequence[Connection]) -> list[Group]:
    if stuck := _on_cycles(groups, instant):
        links = ", ".join(
            f"{c.path} ({c.pre_assembly.path} -> {c.post_assembly.path})" for c in stuck
        )
        raise GraphError(
            f"a cycle has no delay: {links}; give one of its connections a delay of at least one "
            "step, or leave its delay at None"
        )
    return [group for [group] in _cycles(groups, instant)]


def _receive(connection: Connection, delay: int, backend: Backend) -> None:
    """Build a connection on what arrives in this step."""
    source = connection.pre_assembly.output_name
    if delay:
        source = connection._name("in_flight")
        backend.add_variable(source, connection.pre_assembly.output_shape, delay=delay)
    backend.write(connection.get_input_name(), backend.read(source))
    connection.build(backend)

    output, shape = connection.get_output_name(), connection.post_assembly.output_shape
    if output not in backend.variables:
        raise GraphError(f"the build method of {connection._label()} must write {output!r}")
    if not fits(found := backend.variables[output].shape, shape):
        raise GraphError(
            f"{connection._label()} {connection._ends()} delivers the shape {found}, but {shape} "
            "would fit"
        )


def _send(connection: Connection, backend: Backend) -> None:
    backend.write(connection._name("in_flight"), backend.read(connection.pre_assembly.output_name))


def _sum_inputs(group: NeuronGroup, incoming: Sequence[Connection], backend: Backend) -> None:
    inputs = group.model.inputs
    targets = inputs if len(inputs) > 1 else ("exc", "inh")
    terms = defaultdict(list)
    for connection in incoming:
        if connection.target not in targets:
            raise GraphError(
                f"{connection._label()} has the target {connection.target!r}, but "
                f"{group._label()} takes {' or '.join(map(repr, targets))}"
            )
        value = backend.read(backend.latest(connection.get_output_name()))
        if len(inputs) > 1:
            terms[connection.target].append(value)
        else:
            terms[inputs[0]].append(-value if connection.target == "inh" else value)
    for name in inputs:
        total = reduce(add, terms[name] or [number(0)])
        backend.write(group._name(name), total.broadcast_to(group.output_shape))
