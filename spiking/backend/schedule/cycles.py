"""Strongly connected components, for any kind of vertex."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TypeVar

V = TypeVar("V", bound=Hashable)


def components(sources: Mapping[V, Iterable[V]]) -> list[list[V]]:
    """Group the vertices that lie on common cycles; a group comes after those that feed it.

    `sources` gives, for every vertex, those with an edge to it. This is Tarjan's algorithm with
    a stack of its own, since a graph may be deeper than Python's recursion limit.
    """
    found: list[list[V]] = []
    stack: list[V] = []
    low: dict[V, float] = {}
    for root in sources:
        if root in low:
            continue
        low[root] = 0
        stack.append(root)
        path = [(root, 0, iter(sources[root]))]
        while path:
            vertex, position, remaining = path[-1]
            for source in remaining:
                if source not in low:
                    low[source] = len(stack)
                    path.append((source, len(stack), iter(sources[source])))
                    stack.append(source)
                    break
                low[vertex] = min(low[vertex], low[source])
            else:
                path.pop()
                if path:
                    low[path[-1][0]] = min(low[path[-1][0]], low[vertex])
                if low[vertex] == position:
                    found.append(stack[position:])
                    low.update(dict.fromkeys(stack[position:], float("inf")))
                    del stack[position:]
    return found


def connected(vertices: Iterable[V], edges: Iterable[tuple[V, V]]) -> list[list[V]]:
    """Group the vertices that edges join, whatever their direction."""
    neighbours: dict[V, list[V]] = {vertex: [] for vertex in vertices}
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    return components(neighbours)
