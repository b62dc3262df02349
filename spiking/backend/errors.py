"""The errors of building and compiling a graph."""

import difflib
from collections.abc import Iterable


class GraphError(ValueError):
    """A network or its graph is described wrongly: a name, a shape or a cycle."""


class FusionError(RuntimeError):
    """A part of the graph cannot run as a generated kernel."""


class TraceError(TypeError):
    """Python code did something that graph operations cannot express."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known ones, or a few of them."""
    names = sorted(known)
    if near := difflib.get_close_matches(name, names):
        return f"did you mean {' or '.join(map(repr, near))}?"
    more = ", ..." if len(names) > 12 else ""
    return f"the known names are {', '.join(names[:12])}{more}" if names else "there are none"
