"""The picture of a compiled network: groups from left to right, and arrows between them."""

from collections import Counter, defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from spiking.backend.schedule.cycles import components
from spiking.network.connection import Connection, Learner
from spiking.network.groups import Group
from spiking.network.network import Network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {
    "stepped": "#d55e00",
    "all steps at once": "#0072b2",
    "fused": "#009e73",
    "once per run": "#cc79a7",
}


def draw_graph(network: Network, ax: "Axes") -> "Axes":
    parts, how = network.compiled_form().parts, network.part_manners()
    groups = [part for part in parts if isinstance(part, Group) and part.origin() is part]
    links = [part for part in parts if isinstance(part, Connection)]
    places, used = _places(groups, links), set[str]()

    def colour(path: str) -> str:
        found = [manner for manner in _COLOURS if manner in how.get(path, "").partition("(")[0]][:1]
        used.update(found)
        return _COLOURS[found[0]] if found else "0.45"

    boxes = {}
    for group, (x, y) in places.items():
        kind = type(getattr(group, "model", None) or group).__name__
        text = f"{group.path}\n{kind}\n{'×'.join(map(str, group.shape))}"
        frame = {"boxstyle": "round,pad=0.4", "fc": "white", "ec": colour(group.path), "lw": 1.8}
        boxes[group] = ax.text(x, y, text, ha="center", va="center", fontsize=8, bbox=frame)

    x, y = np.array([*places.values()] or [np.zeros(2)]).T
    ax.set(xlim=(-0.5, x.max() + 0.5), ylim=(y.min() - 0.5, y.max() + 0.7))
    repeats = Counter[tuple[Group, Group]]()
    for link, pre in ((each, group.origin()) for each in links for group in each.all_pre_groups()):
        post = link.post_assembly.origin()
        rules = [
            x.path for x in parts if isinstance(x, Learner) and link in x.trainable_connections
        ]
        straight = places[post][0] - places[pre][0] == 1
        repeats[pre, post] += 1
        look = {"color": colour(link.path), "ls": "--" if link.target == "inh" else "-"}
        text = " + ".join([link.path, *rules])
        _arrow(ax, boxes[pre], boxes[post], repeats[pre, post] - straight, text, look)

    for manner in (each for each in _COLOURS if each in used):
        ax.plot([], [], color=_COLOURS[manner], label=manner)
    if used:
        ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, 0.15), ncols=4, fontsize=8, frameon=False
        )
    ax.set_axis_off()
    return ax


def _arrow(ax: "Axes", start: Any, end: Any, bends: int, text: str, look: dict[str, str]) -> None:
    """From one box to another, or in a loop on top of one, with its text where it bends most."""
    style = {"arrowstyle": "-|>", "lw": 1.4, **look}
    font: Any = {"ha": "center", "va": "bottom", "fontsize": 8, "color": look["color"]}
    if start is end:
        style.update(
            connectionstyle=f"bar,armA={14 * bends},armB={14 * bends},fraction=0",
            shrinkA=4,
            shrinkB=4,
        )
        ax.annotate("", (0.2, 1), (0.8, 1), end, start, arrowprops=style)
        ax.annotate(text, (0.5, 1), (0, 14 * bends), start, "offset points", **font)
        return
    a, b, bend = start.get_position(), end.get_position(), 0.3 * bends
    patches = {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
    ax.annotate("", b, a, arrowprops={**style, **patches, "connectionstyle": f"arc3,rad={bend}"})
    dx, dy = np.subtract(*ax.transData.transform([b, a])) * 72 / ax.figure.dpi * bend / 2
    middle = tuple(np.add(a, b) / 2)
    ax.annotate(text, middle, (dy, 2 - dx), textcoords="offset points", **font)


def _places(groups: list[Group], links: list[Connection]) -> dict[Group, np.ndarray]:
    """A group stands one column after its last source. The groups of a cycle share a column."""
    sources = {
        x: [
            pre.origin()
            for link in links
            if link.post_assembly.origin() is x
            for pre in link.all_pre_groups()
        ]
        for x in groups
    }
    depth: dict[Group, int] = {}
    columns: dict[int, list[Group]] = defaultdict(list)
    for cycle in components(sources):
        column = max(
            (depth[x] + 1 for each in cycle for x in sources[each] if x in depth), default=0
        )
        depth.update(dict.fromkeys(cycle, column))
        columns[column] += cycle
    return {
        group: np.array([x, 0.8 * ((len(column) - 1) / 2 - row)])
        for x, column in columns.items()
        for row, group in enumerate(column)
    }
