"""`summary`: a network's parts in a table."""

from collections.abc import Sequence

from spiking.network.assembly import Assembly, Component
from spiking.network.connection import Connection
from spiking.network.groups import Group
from spiking.network.network import Network


def summary(net: Network) -> str:
    """Each part's kind, shape and number of parameters, and how it runs. Shared ones count once."""
    how, seen = net.part_manners(), set[object]()
    rows = [["Part", "Kind", "Shape", "Parameters", "Runs"]]
    for part in net.compiled_form().parts:
        holds_parts = isinstance(part, Assembly)
        own = {*part.parameters(recurse=not holds_parts or isinstance(part, Group))} - seen
        seen |= own
        if own or part.path in how or not holds_parts or isinstance(part, Group):
            count, kind = sum(x.numel() for x in own), type(getattr(part, "model", None) or part)
            name = kind.__name__.removeprefix("Parametrized").removeprefix("_")
            rows.append([part.path, name, _shape(part), f"{count:,}", how.get(part.path, "")])
    total = sum(x.numel() for x in net.parameters())
    return table([*rows, ["Total", "", "", f"{total:,}", ""]], numeric={3})


def _shape(part: Component) -> str:
    if isinstance(part, Connection):
        return f"{part.pre_assembly.path} -> {part.post_assembly.path}"
    return " x ".join(map(str, part.shape)) if isinstance(part, Group) else ""


def table(rows: Sequence[Sequence[str]], numeric: set[int]) -> str:
    """Aligned columns, of which the numeric are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = (
        (x.rjust(widths[k]) if k in numeric else x.ljust(widths[k]) for k, x in enumerate(row))
        for row in rows
    )
    return "\n".join("  ".join(row).rstrip() for row in cells)
