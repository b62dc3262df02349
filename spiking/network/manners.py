"""How each part of a network runs, in a few words, for its reports."""

from collections.abc import Callable, Sequence

from spiking.backend.graph.nodes import ordered
from spiking.backend.run.explain import manners
from spiking.backend.run.program import Program
from spiking.network.assembly import Assembly, Component, Output
from spiking.network.connection import Connection, Learner
from spiking.network.groups import Group, Source


def idle_manners(
    parts: Sequence[Component], program: Program, recording: Callable[[list[str]], Program]
) -> dict[str, str]:
    """Those of the parts that have no work in a program.

    `recording` gives the program that would also record some names.
    """
    busy, graph = manners(program), program.graph
    idle = [x for x in parts if x.path and x.path not in busy and _does_something(x)]
    outputs = {x: name for x in idle if (name := _output_of(x)) in graph.values}
    needed = {*program.statics.nodes, *program.recorded.values()}
    needed.update(ordered(node for stage in program.stages for node in stage.part.nodes))
    unread = {x: name for x, name in outputs.items() if graph.values[name] not in needed}
    otherwise = manners(recording([*unread.values()])) if unread else {}

    def manner(part: Component) -> str:
        if isinstance(part, Source):
            return "given"
        if isinstance(part, Learner) and not part.training:
            return "off in evaluation mode"
        if part in unread:
            recorded = otherwise.get(part.path)
            return "not run, as nothing reads it" + f" ({recorded} if recorded)" * bool(recorded)
        return "passes values on" if part in outputs or isinstance(part, Output) else "has no work"

    return {part.path: manner(part) for part in idle}


def _does_something(part: Component) -> bool:
    """Whether it is more than a container."""
    return isinstance(part, Group) or not isinstance(part, Assembly)


def _output_of(part: Component) -> str:
    if isinstance(part, Connection):
        return part.get_output_name()
    return part.output_name if isinstance(part, Group) else ""
