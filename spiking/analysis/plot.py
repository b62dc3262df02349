"""Pictures, by matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes.

Recordings are [time, batch, *shape], as a run gives them: dense, or by `record_events`.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from spiking.analysis.diagram import draw_graph
from spiking.backend.time import to_steps
from spiking.io.extras import optional
from spiking.layers.dense import Dense
from spiking.layers.per_synapse import PerSynapse
from spiking.learning.reward import RewardSTDP
from spiking.network.checks import as_tensor, require_duration
from spiking.network.connection import Connection, Learner
from spiking.network.groups import Group, Input
from spiking.network.network import Network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "connections",
    "graph",
    "positions",
    "raster",
    "rates",
    "stdp_window",
    "surrogates",
    "traces",
    "weights",
]


def _axes(ax: "Axes | None", **options: Any) -> "Axes":
    if ax is not None:
        return ax
    return optional("matplotlib.pyplot", "plot").figure(layout="constrained").add_subplot(**options)


def _numpy(x: Any) -> np.ndarray:
    return as_tensor(x).detach().to("cpu", torch.float32).numpy()


def _checked(x: Any, dt: float, sample: int) -> Tensor:
    require_duration("dt", dt)
    recording = as_tensor(x)
    if recording.ndim < 3 or not -recording.shape[1] <= sample < recording.shape[1]:
        raise ValueError(
            f"a recording is [time, batch, *shape], with the sample {sample} in its batch, "
            f"but this is {list(recording.shape)}"
        )
    return recording


def _events(x: Tensor) -> tuple[Any, ...]:
    """The step, the sample, the rank and the value of each, of a dense or a sparse recording."""
    events = x.detach().to_sparse().coalesce().cpu()
    steps, samples, *place = events.indices().numpy()
    return steps, samples, np.ravel_multi_index(place, x.shape[2:]), _numpy(events.values())


def raster(spikes: Any, *, dt: float = 1.0, sample: int = 0, ax: "Axes | None" = None) -> "Axes":
    """A mark for each spike of one sample."""
    x, ax = _checked(spikes, dt, sample), _axes(ax)
    steps, samples, neurons, _ = _events(x)
    steps, neurons = (each[samples == sample % x.shape[1]] for each in (steps, neurons))
    size = math.prod(x.shape[2:])
    height = float(np.clip(max(150 / size, 300 / (len(steps) + 1)), 1, 8))
    ax.plot(steps * dt, neurons, "|", color="black", markersize=height, markeredgewidth=0.8)
    ax.set(
        xlim=(-dt / 2, len(x) * dt),
        ylim=(-0.5, size - 0.5),
        xlabel="Time (ms)",
        ylabel="Neuron",
    )
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return ax


def traces(
    values: Any,
    *,
    dt: float = 1.0,
    sample: int = 0,
    neurons: Sequence[int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A voltage, or any other variable, of some neurons by rank; by default of the first five."""
    own, ax = _checked(values, dt, sample).select(1, sample).to_dense(), _axes(ax)
    x = _numpy(own).reshape(len(own), -1)
    for neuron in range(min(5, x.shape[1])) if neurons is None else neurons:
        ax.plot(np.arange(len(x)) * dt, x[:, neuron], linewidth=1, label=str(neuron))
    ax.set(xlabel="Time (ms)", ylabel="Voltage")
    ax.legend(title="Neuron", fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def rates(spikes: Any, *, dt: float = 1.0, window: float = 5.0, ax: "Axes | None" = None) -> "Axes":
    """The mean rate of all neurons and samples, in bins of `window` ms."""
    require_duration("window", window)
    recording, ax = _checked(spikes, dt, 0), _axes(ax)
    steps, _, _, values = _events(recording)
    x = np.bincount(steps, values, len(recording)) / math.prod(recording.shape[1:])
    edges = np.append(np.arange(0, len(x), max(1, to_steps(window, dt))), len(x))
    ax.stairs(1000 / dt * np.add.reduceat(x, edges[:-1]) / np.diff(edges), edges * dt, fill=True)
    ax.set(xlim=(0, len(x) * dt), xlabel="Time (ms)", ylabel="Rate (Hz)")
    return ax


def weights(
    source: Any, *, shape: Sequence[int] | None = None, most: int = 100, ax: "Axes | None" = None
) -> "Axes":
    """A grid with a tile for each post neuron or kernel. Channels lie side by side.

    Args:
        source: A connection, or its weight.
        shape: That of a tile. By default a kernel's, or the pre group's, or else nearly square.
        most: The number of tiles to show.
    """
    w = _numpy(source.weight if isinstance(source, Connection) else source)
    if w.ndim < 2:
        raise ValueError("a grid needs a row of weights for each neuron; use plot.connections")
    if shape is None:
        shape = (
            source.pre_assembly.shape
            if isinstance(source, Connection) and w.ndim == 2
            else w.shape[1:]
        )
    if math.prod(shape) != w[0].size:
        raise ValueError(
            f"a tile has {w[0].size} weights, which do not fill the shape {tuple(shape)}"
        )
    if len(shape) == 1:
        height = max(n for n in range(1, math.isqrt(shape[0]) + 1) if shape[0] % n == 0)
        shape = (height, shape[0] // height)
    tiles = w[:most].reshape(-1, math.prod(shape[:-2]), *shape[-2:]).transpose(0, 2, 1, 3)
    count, height, width = len(tiles), shape[-2], math.prod(shape) // shape[-2]
    columns = min(count, math.ceil(math.sqrt(count * height / width)))
    grid = np.full((math.ceil(count / columns) * columns, height + 1, width + 1), np.nan)
    grid[:count, :-1, :-1] = tiles.reshape(count, height, width)
    picture = grid.reshape(-1, columns, height + 1, width + 1).transpose(0, 2, 1, 3)
    limit, ax = np.nanmax(np.abs(tiles)) or 1, _axes(ax)
    colours: Any = (
        {"cmap": "RdBu_r", "vmin": -limit} if (tiles < 0).any() else {"cmap": "Greys", "vmin": 0}
    )
    image = ax.imshow(picture.reshape(-1, columns * (width + 1))[:-1, :-1], vmax=limit, **colours)
    ax.figure.colorbar(image, ax=ax, label="Weight", shrink=0.8)
    ax.set_axis_off()
    return ax


def stdp_window(
    rule: Learner, *, span: float = 80.0, dt: float = 1.0, ax: "Axes | None" = None
) -> "Axes":
    """The change that one pair of spikes makes, measured on a copy of the rule.

    The weight starts midway between its bounds. A `RewardSTDP` is given a reward of 1 at the end.
    """
    require_duration("span", span)
    reach = max(1, to_steps(span, dt))
    lags, time = torch.arange(-reach, reach + 1), torch.arange(reach + 1).view(-1, 1, 1)
    low, high = getattr(rule, "w_min", None), getattr(rule, "w_max", None)
    start = (
        (low + high) / 2
        if low is not None and high is not None
        else high - 0.5
        if high is not None
        else (low or 0) + 0.5
    )
    net = Network(dt, engine="reference")
    net.pre, net.post = pre, post = Input(len(lags)), Input(len(lags))
    net.link = link = Dense(pre, post, start)
    twin = copy.copy(rule)
    vars(twin).update(trainable_connections=(link,), _path="", training=True)
    if isinstance(twin, RewardSTDP):
        twin.reward = None
    net.rule = twin
    spikes = {"pre": time == reach - lags.clamp(min=0), "post": time == reach + lags.clamp(max=0)}
    state = net.double().run(spikes).state
    if isinstance(twin, RewardSTDP):
        twin.reinforce(1.0, state)
    change, ax = _numpy(link.weight.diagonal() - start), _axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.8)
    for side in (lags < 0, lags > 0):
        ax.plot(_numpy(lags[side]) * dt, change[side.numpy()], color="C0")
    ax.plot([0], change[reach], "o", color="C0", markersize=4)
    ax.set(xlabel="Post minus pre spike time (ms)", ylabel="Change of weight")
    return ax


def surrogates(
    *functions: Callable[[Tensor], Tensor], span: float = 2.0, ax: "Axes | None" = None
) -> "Axes":
    """The gradient that each surrogate gives, within `span` of the threshold."""
    ax = _axes(ax)
    with torch.enable_grad():
        x = torch.linspace(-span, span, 801, requires_grad=True)
        for function in functions:
            ax.plot(
                _numpy(x), _numpy(torch.autograd.grad(function(x).sum(), x)[0]), label=str(function)
            )
    ax.set(xlabel="v - threshold", ylabel="Gradient")
    ax.legend(fontsize="small")
    return ax


def _places(group: Group, ax: "Axes | None") -> tuple[np.ndarray, "Axes"]:
    if group.space is None:
        raise ValueError(
            f"{group.display_name()} has no positions; give it positions=spatial.grid(...)"
        )
    points = group.space.coordinates.numpy()
    ax = _axes(ax, **({"projection": "3d"} if points.shape[1] == 3 else {}))
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    return points[:, : 3 if ax.name == "3d" else 2], ax


def positions(
    group: Group, *, values: Any = None, label: str = "", ax: "Axes | None" = None
) -> "Axes":
    """A dot for each neuron, coloured by `values` if they are given. Flat axes leave out z."""
    points, ax = _places(group, ax)
    size = float(np.clip(35_000 / len(points), 1, 30))
    colours = "0.75" if values is None else _numpy(values).ravel()
    dots = ax.scatter(*points.T, s=size, c=colours, linewidths=0)  # type: ignore[misc]
    if values is not None:
        ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8)
    return ax


def connections(
    connection: PerSynapse, *, sources: int | Sequence[int] = 0, ax: "Axes | None" = None
) -> "Axes":
    """The targets of some pre neurons, by rank, coloured by weight. A star marks each source."""
    if not isinstance(connection, PerSynapse):
        raise TypeError(f"it takes a Sparse, Dense or OneToOne, not a {type(connection).__name__}")
    ax = positions(connection.post_assembly, ax=ax)
    starts, ends = (_places(x, ax)[0] for x in (connection.pre_assembly, connection.post_assembly))
    weight, chosen = _numpy(connection.weight), np.ravel(sources)
    pre, post = (np.broadcast_to(x.cpu().numpy(), weight.shape) for x in connection.synapse_ranks())
    shown = np.isin(pre, chosen)
    if (mask := getattr(connection, "mask", None)) is not None:
        shown &= _numpy(mask) != 0
    dots = ax.scatter(*ends[post[shown]].T, s=16, c=weight[shown], linewidths=0)  # type: ignore[misc]
    ax.scatter(*starts[chosen].T, s=120, marker="*", color="red")  # type: ignore[misc]
    ax.figure.colorbar(dots, ax=ax, label="Weight", shrink=0.8)
    return ax


def graph(net: Network, *, ax: "Axes | None" = None) -> "Axes":
    """The groups and connections, coloured by how the compiler runs them."""
    return draw_graph(net, _axes(ax))
