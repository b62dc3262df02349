"""The graph for runs of one step that follow each other without end, as in a stream."""

from collections.abc import Collection
from dataclasses import replace

from spiking.backend.graph.nodes import Graph
from spiking.backend.graph.operations import INPUT


def for_single_steps(graph: Graph, per_run: Collection[str]) -> Graph:
    """What starts afresh in each run is no longer carried, and no input is constant."""
    standing_for = {c.read: c.initial for name, c in graph.carries.items() if name in per_run}
    inputs = (x for x in graph.values.values() if x.op is INPUT and not x.varying)
    standing_for |= {node: replace(node, varying=True) for node in inputs}
    return replace(
        graph,
        carries={name: carry for name, carry in graph.carries.items() if name not in per_run},
        kept=tuple(name for name in graph.kept if name not in per_run),
    ).substituted(standing_for)
