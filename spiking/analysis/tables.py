"""Text in columns."""

from collections.abc import Sequence


def table(rows: Sequence[Sequence[str]], numeric: set[int]) -> str:
    """Aligned columns, of which the numeric are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = (
        (x.rjust(widths[k]) if k in numeric else x.ljust(widths[k]) for k, x in enumerate(row))
        for row in rows
    )
    return "\n".join("  ".join(row).rstrip() for row in cells)
