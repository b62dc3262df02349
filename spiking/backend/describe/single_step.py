"""The graph for runs of one step that follow each other without end, as in a stream."""

from collections.abc import Collection
from dataclasses import replace

from spiking.backend.graph.nodes import Graph, ordered
from spiking.backend.graph.operations import INPUT, NOISE


def for_single_steps(graph: Graph, per_run: Collection[str]) -> Graph:
    """What starts afresh in each run is no longer carried, and no input or noise is constant."""
    standing_for = {c.read: c.initial for name, c in graph.carries.items() if name in per_run}
    inputs = (x for x in graph.values.values() if x.op is INPUT and not x.varying)
    drawn = (x for x in ordered(graph.values.values()) if x.op is NOISE and not x.varying)
    masks = (x for x in drawn if not x.options["starts"])
    standing_for |= {node: replace(node, varying=True) for node in (*inputs, *masks)}
    return replace(
        graph,
        carries={name: carry for name, carry in graph.carries.items() if name not in per_run},
        kept=tuple(name for name in graph.kept if name not in per_run),
    ).substituted(standing_for)
