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
