"""The picture of a compiled network: groups from left to right, and arrows between them."""

from collections import Counter, defaultdict
from typing import TYPE_CHECKING

import numpy as np

from spiking.backend.cycles import components
from spiking.backend.explain import manners
from spiking.network.connection import Connection, Learner
from spiking.network.groups import Group
from spiking.network.network import Network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {
    "stepped": "#d55e00",
    "fused": "#009e73",
    "all steps at once": "#0072b2",
    "once per run": "#cc79a7",
}


def draw_graph(network: Network, ax: "Axes") -> "Axes":
    parts, how = network._compile().parts, manners(network._program_to_show(()))
    groups = [part for part in parts if isinstance(part, Group)]
    links = [part for part in parts if isinstance(part, Connection)]
    places, used = _places(groups, links), set[str]()

    def colour(path: str) -> str:
        found = [manner for manner in _COLOURS if manner in how.get(path, "")][:1]
        used.update(found)
        return _COLOURS[found[0]] if found else "0.45"

    boxes = {}
    for group, (x, y) in places.items():
        kind = type(getattr(group, "model", None) or group).__name__
        text = f"{group.path}\n{kind}\n{'×'.join(map(str, group.shape))}"
        frame = {"boxstyle": "round,pad=0.4", "fc": "white", "ec": colour(group.path), "lw": 1.8}
        boxes[group] = ax.text(
            x, y, text, ha="center", va="center", fontsize=8, bbox=frame
        ).get_bbox_patch()

    repeats = Counter[tuple[Group, Group]]()
    for link in links:
        ends = link.pre_assembly, link.post_assembly
        rules = [
            x.path for x in parts if isinstance(x, Learner) and link in x.trainable_connections
        ]
        text, shade = "\n+ ".join([link.path, *rules]), colour(link.path)
        repeats[ends] += 1
        a, b = (places[end] for end in ends)
        if ends[0] is ends[1]:
            a, b, bend = np.add(a, (-0.06, 0.1)), np.add(b, (0.06, 0.1)), -2.0 * repeats[ends]
        else:
            straight = b[0] - a[0] == 1 and all(
                x.pre_assembly is not ends[1] or x.post_assembly is not ends[0] for x in links
            )
            bend = 0.3 * (repeats[ends] - straight)
        style = {
            "arrowstyle": "-|>",
            "color": shade,
            "connectionstyle": f"arc3,rad={bend}",
            "lw": 1.4,
        }
        dashes = "--" if link.target == "inh" else "-"
        ax.annotate(
            "",
            tuple(b),
            tuple(a),
            arrowprops={**style, "ls": dashes, "patchA": boxes[ends[0]], "patchB": boxes[ends[1]]},
        )
        x, y = (a + b) / 2 + bend / 2 * np.array([b[1] - a[1], a[0] - b[0]])
        ax.text(x, y + 0.02, text, ha="center", va="bottom", fontsize=8, color=shade)

    for manner in (each for each in _COLOURS if each in used):
        ax.plot([], [], color=_COLOURS[manner], label=manner)
    if used:
        ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, 0.05), ncols=4, fontsize=8, frameon=False
        )
    x, y = np.array([*places.values()] or [np.zeros(2)]).T
    ax.set(xlim=(-0.4, x.max() + 0.4), ylim=(y.min() - 0.55, y.max() + 0.55), aspect="equal")
    ax.set_axis_off()
    return ax


def _places(groups: list[Group], links: list[Connection]) -> dict[Group, np.ndarray]:
    """A group stands one column after its last source. The groups of a cycle share a column."""
    sources = {x: [link.pre_assembly for link in links if link.post_assembly is x] for x in groups}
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
