"""What reading and writing NIR graphs have in common."""

from typing import Any

import numpy as np

Edges = list[tuple[str, str]]


def step_share(tau: Any, dt: float, method: str) -> Any:
    """`1 - decay`: how far a variable moves towards its target in one step."""
    return -np.expm1(-dt / tau) if method == "exact" else dt / tau


def bypassed(name: str, edges: Edges) -> Edges:
    """The edges without a node, whose sources now lead straight to its targets."""
    through = [(a, d) for a, b in edges if b == name for c, d in edges if c == name]
    return [edge for edge in (*edges, *through) if name not in edge]


def note(node: Any, key: str, default: str) -> Any:
    """What `to_nir` left in a node's metadata."""
    notes = node.metadata if isinstance(node.metadata, dict) else {}
    value = notes.get(f"spiking_{key}", default)
    return value.decode() if isinstance(value, bytes) else str(value)


def shared_value(array: Any) -> Any:
    """One number if all neurons share it, and otherwise the array."""
    array = np.asarray(array, float)
    return float(array.flat[0]) if (array == array.flat[0]).all() else array
