"""Has the parts of a network describe themselves, whatever the order of declaration."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import chain
from operator import add
from typing import NamedTuple

from torch import Tensor

from spiking.backend import Backend, GraphError, Symbol
from spiking.backend.describe.builder import add_window
from spiking.backend.describe.description import Description
from spiking.backend.describe.symbol import number, owned_by
from spiking.backend.schedule.cycles import components
from spiking.backend.shapes import Shape, fits
from spiking.network.assembly import Component, Output
from spiking.network.connection import Connection, Learner
from spiking.network.groups import DerivedGroup, Group, GroupSlice, whole_of
from spiking.network.hooks import (
    has_user_hooks,
    refuse_backward_hooks,
    through_hooks,
    through_pre_hooks,
)
from spiking.network.neuron_group import NeuronGroup, adapted_by


class Wiring(NamedTuple):
    """The description of a network's step, and the delays of each connection in steps."""

    description: Description
    delays: dict[Connection, range]


def all_groups(parts: Sequence[Component]) -> list[Group]:
    """Those among the parts, and the slices that they refer to."""
    referred = (x for part in parts for x in _references(part) if isinstance(x, GroupSlice))
    return list(dict.fromkeys([*(part for part in parts if isinstance(part, Group)), *referred]))


def _references(part: Component) -> list[Component]:
    lists = (getattr(part, name, ()) for name in ("trainable_connections", "other_pre"))
    return [x for x in (*vars(part).values(), *chain(*lists)) if isinstance(x, Component)]


def _receiver(connection: Connection) -> Group:
    return whole_of(connection.post_assembly)


def _senders(connection: Connection) -> list[Group]:
    return [group.origin() for group in connection.all_pre_groups()]


def describe(parts: Sequence[Component], dt: float, like: Tensor) -> Wiring:
    """Build groups in the order in which a spike can reach them, then all the rest."""
    parts = sorted(parts, key=lambda part: part.path)
    named = {group.path: group for group in all_groups(parts)}.values()
    groups = [group for group in named if not isinstance(group, DerivedGroup)]
    connections = [part for part in parts if isinstance(part, Connection)]
    learners = [part for part in parts if isinstance(part, Learner)]
    _check_membership(parts, connections, learners)
    _check_hooks(parts)
    driving = [c for c in connections if isinstance(_receiver(c), NeuronGroup)]
    delays = _delays(groups, connections, driving, dt)
    backend = Backend(dt)
    backend.like = like
    backend.description.learners.update(learner.path for learner in learners)

    def do(part: Component, action: Callable[[Backend], None]) -> None:
        with owned_by(part.path):
            action(backend)

    def build_derived(group: Group) -> None:
        for each in (x for x in named if isinstance(x, DerivedGroup) and x.group is group):
            do(each, partial(_build_group, each))
            build_derived(each)

    for part in parts:
        do(part, part.declare_variables)
    incoming = defaultdict(list)
    for connection in driving:
        incoming[_receiver(connection)].append(connection)
    for group in _order(groups, [c for c in driving if not delays[c][0]]):
        for connection in incoming[group]:
            do(connection, partial(_receive, connection, delays[connection]))
        if isinstance(group, NeuronGroup):
            do(group, partial(_sum_inputs, group, incoming[group]))
        with adapted_by([connection.adapted_model for connection in incoming[group]]):
            do(group, partial(_build_group, group))
        build_derived(group)
    for connection in connections:
        if not isinstance(_receiver(connection), NeuronGroup):
            do(connection, partial(_receive, connection, delays[connection]))
        if delays[connection][0]:
            do(connection, partial(_send, connection))

    others = [part for part in parts if not isinstance(part, Group | Connection | Learner)]
    others.sort(key=lambda part: (isinstance(part, Output), -len(part.path)))
    for part in [*others, *sorted(learners, key=lambda learner: learner.build_phase)]:
        do(part, part.build)
    return Wiring(backend.description, delays)


def _check_membership(
    parts: Sequence[Component], connections: Sequence[Connection], learners: Sequence[Learner]
) -> None:
    members = set(parts)
    plastic = {each for learner in learners for each in learner.trainable_connections}
    for part in parts:
        for other in (x if x in members else _whole(x) for x in _references(part)):
            if other not in members:
                raise GraphError(
                    f"{part.display_name()} refers to a {type(other).__name__} that is not in the "
                    f"network ({other.display_name()}); assign it to an attribute, or if it has "
                    f"been replaced, make {part.display_name()} again"
                )
    for connection in connections:
        if not isinstance(post := _receiver(connection), NeuronGroup) and connection not in plastic:
            kind = "the input" if post.origin() is post else f"the {type(post).__name__}"
            raise GraphError(
                f"{connection.display_name()} ends at {kind} "
                f"{connection.post_assembly.display_name()}, which only a connection under a "
                "learning rule may; the order is (pre, post)"
            )


def _whole(part: Component) -> Component:
    return whole_of(part) if isinstance(part, Group) else part


def _cycles(groups: Sequence[Group], connections: Sequence[Connection]) -> list[list[Group]]:
    sources: dict[Group, list[Group]] = {group: [] for group in groups}
    for connection in connections:
        sources[_receiver(connection)] += _senders(connection)
    return components(sources)


def _on_cycles(groups: Sequence[Group], connections: Sequence[Connection]) -> list[Connection]:
    cycle = {group: k for k, each in enumerate(_cycles(groups, connections)) for group in each}
    return [c for c in connections if cycle[_receiver(c)] in map(cycle.get, _senders(c))]


def _delays(
    groups: Sequence[Group],
    connections: Sequence[Connection],
    driving: Sequence[Connection],
    dt: float,
) -> dict[Connection, range]:
    cyclic = set(_on_cycles(groups, driving))
    for connection in connections:
        connection.validate_delay()

    def steps(connection: Connection) -> range:
        original = connection.copied_connection() or connection
        return original.delay_range(dt, connection in cyclic or original in cyclic)

    return {connection: steps(connection) for connection in connections}


def _order(groups: Sequence[Group], instant: Sequence[Connection]) -> list[Group]:
    if stuck := _on_cycles(groups, instant):
        links = ", ".join(
            f"{c.path} ({c.pre_assembly.path} -> {c.post_assembly.path})" for c in stuck
        )
        raise GraphError(
            f"a cycle has no delay: {links}; give every synapse of one of them a delay of at least "
            "one step, or leave its delay at None"
        )
    return [group for [group] in _cycles(groups, instant)]


def _receive(connection: Connection, delays: range, backend: Backend) -> None:
    """Build a connection on what arrives in this step."""
    sources = [group.output_name for group in connection.all_pre_groups()]
    if delays[0]:
        sources = _in_flight(connection)
        for name, group in zip(sources, connection.all_pre_groups(), strict=True):
            backend.add_variable(name, group.output_shape, delay=delays[0])
    for name, source in zip(connection.all_input_names()[1:], sources[1:], strict=True):
        backend.write(name, backend.read(source))
    x = arriving = through_pre_hooks(backend, connection, backend.read(sources[0]))
    if isinstance((connection.copied_connection() or connection).delay, Tensor):
        x = add_window(backend, connection.variable_name("recent"), x, len(delays))
    backend.write(connection.get_input_name(), x)
    connection.build(backend)

    output, shape = connection.get_output_name(), connection.post_assembly.output_shape
    if output not in backend.variables:
        raise GraphError(f"the build method of {connection.display_name()} must write {output!r}")
    if not fits(found := backend.variables[output].shape, shape):
        raise GraphError(
            f"{connection.display_name()} {connection.display_ends()} delivers the shape {found}, "
            f"but {shape} would fit"
        )
    _pass_output_through_hooks(backend, connection, arriving, output, shape)


def _build_group(group: Group, backend: Backend) -> None:
    """To its hooks, a group's input is the first of its model's; that of a source is its spikes."""
    if isinstance(group, NeuronGroup):
        name = group.variable_name(group.model.inputs[0])
        backend.write(name, x := through_pre_hooks(backend, group, backend.read(name)))
        group.build(backend)
    else:
        group.build(backend)
        if not has_user_hooks(group):
            return
        x = through_pre_hooks(backend, group, backend.read(group.output_name))
        backend.write(group.output_name, x)
    _pass_output_through_hooks(backend, group, x, group.output_name, group.output_shape)


def _pass_output_through_hooks(
    backend: Backend, part: Component, x: Symbol, name: str, shape: Shape
) -> None:
    if has_user_hooks(part):
        y = backend.read(backend.latest(name)).broadcast_to(shape)
        backend.write(name, through_hooks(backend, part, x, y))


def _check_hooks(parts: Sequence[Component]) -> None:
    """The network itself is called, so its own hooks are PyTorch's business."""
    for part in (each for each in parts if each.path and has_user_hooks(each)):
        refuse_backward_hooks(part, part.display_name())
        if getattr(part, "other_pre", ()):
            raise GraphError(
                f"{part.display_name()} has a hook, and several inputs; put the hook on its module"
            )
        if not isinstance(part, Group | Connection | Output):
            raise GraphError(
                f"{part.display_name()} has a hook, but no input or output to give it; put the "
                "hook on a group, a connection or a readout, or use record="
            )


def _in_flight(connection: Connection) -> list[str]:
    """The names of what is on its way from each of the pre groups."""
    numbers = ["", *range(2, len(connection.all_pre_groups()) + 1)]
    return [connection.variable_name(f"in_flight{k}") for k in numbers]


def _send(connection: Connection, backend: Backend) -> None:
    for name, group in zip(_in_flight(connection), connection.all_pre_groups(), strict=True):
        backend.write(name, backend.read(group.output_name))


def _sum_inputs(group: NeuronGroup, incoming: Sequence[Connection], backend: Backend) -> None:
    targets = group.model._targets()
    terms = defaultdict(list)
    for connection in incoming:
        if connection.target not in targets:
            raise GraphError(
                f"{connection.display_name()} has the target {connection.target!r}, but "
                f"{group.display_name()} takes {' or '.join(map(repr, targets))}"
            )
        value = backend.read(backend.latest(connection.get_output_name()))
        if isinstance(post := connection.post_assembly, GroupSlice):
            value = value.broadcast_to(post.output_shape)
            value = value.apply("excerpt", start=-post.start, size=group.size)
        name, sign = targets[connection.target]
        terms[name].append(value if sign > 0 else -value)
    for name in group.model.inputs:
        total = reduce(add, terms[name] or [number(0)])
        backend.write(group.variable_name(name), total.broadcast_to(group.output_shape))
