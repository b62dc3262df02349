"""The two event-driven forms of a convolution: their tables, their costs and their launches.

Both give y, [frames, *positions, filters], from the packed events of x, or the gradient of the
weight from those and y's. Costs are roughly in cycles; `benchmarks.forms` checks the choices.
"""

import functools
import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from spiking.backend.cpu.compiler.loading import register_vectors
from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.launch.packing import Packed
from spiking.backend.cpu.launch.threads import run_kernel, thread_count
from spiking.backend.cpu.library import convolution as kernels
from spiking.backend.cpu.library.sizes import VECTOR_BYTES, WORD, even_share, pieces
from spiking.backend.cpu.write.tables import as_table
from spiking.backend.graph.geometry import Window

#: The bytes of a panel. Wider ones need fewer visits, which outweighs spilling from the L1 cache.
_PANEL = 48 << 10
#: The bytes of a group of rows. Two stay in the L2 cache.
_GROUP = 192 << 10
#: Estimates are rough, so one of our forms has to promise this much to be chosen over PyTorch's.
MARGIN = 1.15


class Form(Protocol):
    """A kernel with its tables, for one shape of frames and weights."""

    def cost(self, frames: int, events: int, *, backwards: bool) -> float: ...

    def forward(self, x: Packed, weight: Tensor, y: Tensor) -> None: ...

    def weight_gradient(self, x: Packed, gradient: Tensor) -> Tensor:
        """As [filters, channels, taps]."""


@functools.lru_cache(256)
def forms(window: Window, channels: int, filters: int, itemsize: int) -> list[Form]:
    with torch.inference_mode(False):
        return [kind(window, channels, filters, itemsize) for kind in (Slide, Scatter)]


def dense_cost(frames: int, weight: Tensor, window: Window) -> float:
    """That of PyTorch's form. Few channels fill it badly."""
    vectors = pieces(len(weight) * weight.itemsize, VECTOR_BYTES)
    return frames * math.prod(window.positions) * vectors * (0.7 * weight[0].numel() + 20)


def cheapest(
    frames: int, events: int, weight: Tensor, window: Window, *, backwards: bool
) -> Form | None:
    """None stands for PyTorch's form."""
    candidates = forms(window, weight.shape[1], len(weight), weight.itemsize)
    costs = {each: each.cost(frames, events, backwards=backwards) for each in candidates}
    best = min(costs, key=costs.__getitem__)
    dense = dense_cost(frames, weight, window)
    if backwards:  # The events would have to be unpacked first.
        inputs = frames * math.prod(window.space) * weight.shape[1]
        dense += 10 * pieces(inputs * weight.itemsize, VECTOR_BYTES)
    return best if MARGIN * costs[best] < dense else None


class _Phase(NamedTuple):
    """Inputs of a row that are in step. The first tap of the first feeds `output`."""

    position: int
    inputs: int
    output: int
    taps: list[int]


class Slide:
    """Goes along the rows of y, which run along its last axis, one *strip* at a time.

    A strip is all that one row of x gives with one panel. It has one tap of the other axes, some
    of the channels, and those positions and taps of the last axis that are in step with each
    other: with a stride or dilation, only every so many are.
    """

    def __init__(self, window: Window, channels: int, filters: int, itemsize: int) -> None:
        self._window, self._channels, self._filters = window, channels, filters
        self._lanes = VECTOR_BYTES // itemsize
        stride, dilation = window.stride[-1], window.dilation[-1]
        self._step_in = math.lcm(stride, dilation)
        self._step_out = self._step_in // stride
        phases = list(self._phases())

        # A strip's sums must fit the registers, and its panel the cache.
        sums = register_vectors() * 3 // 4
        self._block = even_share(channels, WORD)
        self._taps = even_share(max((len(taps) for *_, taps in phases), default=1), sums // 2)
        cached = max(2, _PANEL // (VECTOR_BYTES * self._taps * self._block))
        self._vectors = even_share(pieces(filters, self._lanes), min(sums // self._taps, cached))

        self._reads = as_table(window.without_last_axis().reads())
        found = list(self._cut(phases))
        strips = np.array([strip for strip, _ in found]).reshape(-1, len(kernels.Strip._fields))
        self._strips = as_table(strips)
        self._visits = sum(strip.inputs + self._taps for strip, _ in found)
        # For each row of a set of panels, its weight among [channels * taps], or one beyond for 0.
        self._order = torch.from_numpy(np.array([rows for _, rows in found], np.int64).ravel())

    def _cut(self, phases: list[_Phase]) -> Iterator[tuple[kernels.Strip, np.ndarray]]:
        """The strips, each with the rows of its panel."""
        starts = range(0, self._channels, self._block)
        for other, (position, inputs, output, taps) in product(range(self._reads.shape[1]), phases):
            for k, channel in product(range(0, len(taps), self._taps), starts):
                count = min(self._block, self._channels - channel)
                start, first = position * self._channels + channel, output - k * self._step_out
                chosen = other * self._window.size[-1] + np.array(taps[k : k + self._taps])
                rows = self._rows(range(channel, channel + count), chosen)
                yield kernels.Strip(other, start, inputs, count, first), rows

    def _phases(self) -> Iterator[_Phase]:
        width, _, size, stride, before, dilation = (each[-1] for each in self._window)
        for j in range(min(self._step_in, width)):
            if taps := [k for k in range(size) if (j + before - k * dilation) % stride == 0]:
                output = (j + before - taps[0] * dilation) // stride
                yield _Phase(j, pieces(width - j, self._step_in), output, taps)

    def _rows(self, channels: range, taps: np.ndarray) -> np.ndarray:
        count = math.prod(self._window.size)
        rows = np.full((self._block, self._taps), self._channels * count)
        rows[: len(channels), : len(taps)] = np.array(channels)[:, None] * count + taps
        return rows

    def cost(self, frames: int, events: int, *, backwards: bool) -> float:
        window, sets = self._window, pieces(self._filters, self._vectors * self._lanes)
        visits = frames * math.prod(window.positions[:-1]) * self._visits * sets
        per_visit = events / (frames * math.prod(window.space) * self._channels) * self._block
        per_event = 4 + self._taps * self._vectors * (1.4 if backwards else 0.8)
        weights = len(self._order) * sets * self._vectors
        return visits * (25 + 7 * self._vectors + per_visit * per_event) + 150 * weights

    def forward(self, x: Packed, weight: Tensor, y: Tensor) -> None:
        panels = _as_panels(weight, self._vectors * self._lanes, self._order)
        self._launch(x, panels, y, thread_count(y.numel()) * 4, backwards=False)

    def weight_gradient(self, x: Packed, gradient: Tensor) -> Tensor:
        width, rows = (
            self._vectors * self._lanes,
            gradient.numel() // math.prod(gradient.shape[-2:]),
        )
        tasks = pieces(rows, pieces(rows, thread_count(gradient.numel())))
        shape = (tasks, pieces(self._filters, width), len(self._order), width)
        panels = workspace.empty(shape, gradient.dtype)
        self._launch(x, panels, gradient, tasks, backwards=True)
        count = self._channels * math.prod(self._window.size)
        # Strips of different phases may share a weight.
        found = panels.new_zeros(count + 1, shape[1], width)
        found.index_add_(0, self._order, panels.sum(0).transpose(0, 1))
        return found.flatten(1)[:count, : self._filters].T

    def _launch(self, x: Packed, panels: Tensor, y: Tensor, tasks: int, *, backwards: bool) -> None:
        window, row = self._window, y.shape[-2] * self._filters
        rows = y.numel() // row
        run_kernel(
            kernels.slide, y.dtype, thread_count(y.numel()),
            rows=rows, share=pieces(rows, tasks), group=max(1, _GROUP // (row * y.itemsize)),
            rows_out=len(self._reads), rows_in=math.prod(window.space[:-1]),
            width_out=window.positions[-1], width_in=window.space[-1], channels=self._channels,
            filters=self._filters, step_in=self._step_in * self._channels, step_out=self._step_out,
            strip_count=len(self._strips), panel_size=self._block * self._taps * panels.shape[-1],
            strips=self._strips, reads=self._reads, **x._asdict(), panels=panels, y=y,
            taps=self._taps, vectors=self._vectors, whole=self._filters % panels.shape[-1] == 0,
            valued=x.valued, backwards=backwards,
        )  # fmt: skip


class Scatter:
    """Follows each event to all the positions that it feeds."""

    def __init__(self, window: Window, channels: int, filters: int, itemsize: int) -> None:
        self._window, self._channels, self._filters = window, channels, filters
        lanes = VECTOR_BYTES // itemsize
        self._vectors = 1 + (filters > lanes)
        self._width, self._taps = self._vectors * lanes, math.prod(window.size)
        self._positions = math.prod(window.positions)

    @functools.cached_property
    def _tables(self) -> dict[str, Any]:
        """The position that each tap of each input feeds; and each element's position."""
        fed, count = self._window.feeds(), math.prod(self._window.space)
        fed[fed < 0] = self._positions
        return {"fed": as_table(fed), "origin": as_table(np.arange(count).repeat(self._channels))}

    def cost(self, frames: int, events: int, *, backwards: bool) -> float:
        vectors = pieces(self._filters, self._width) * self._vectors
        per_event = 10 + self._taps * 3.5
        return vectors * (
            events * per_event + frames * self._positions * 16 + 300 * self._channels * self._taps
        )

    def forward(self, x: Packed, weight: Tensor, y: Tensor) -> None:
        self._launch(x, _as_panels(weight, self._width), y, backwards=False)

    def weight_gradient(self, x: Packed, gradient: Tensor) -> Tensor:
        tasks = pieces(len(gradient), pieces(len(gradient), thread_count(gradient.numel())))
        shape = (
            tasks,
            pieces(self._filters, self._width),
            self._channels * self._taps,
            self._width,
        )
        panels = workspace.empty(shape, gradient.dtype)
        self._launch(x, panels, gradient, backwards=True)
        return panels.sum(0).mT.flatten(0, 1)[: self._filters]

    def _launch(self, x: Packed, panels: Tensor, y: Tensor, *, backwards: bool) -> None:
        threads = thread_count(y.numel())
        run_kernel(
            kernels.scatter, y.dtype, threads,
            frames=len(y), share=pieces(len(y), threads), channels=self._channels,
            size=math.prod(self._window.space) * self._channels, positions=self._positions,
            filters=self._filters, **x._asdict(), y=y, panels=panels, **self._tables,
            planes=workspace.empty((threads, (self._positions + 1) * self._width), y.dtype),
            taps=self._taps, vectors=self._vectors, valued=x.valued, backwards=backwards,
        )  # fmt: skip


def _as_panels(weight: Tensor, width: int, order: Tensor | None = None) -> Tensor:
    """[sets, rows, width]: `width` filters of each of [channels * taps], or of those in `order`."""
    rows = torch.nn.functional.pad(weight.flatten(1), (0, 1, 0, -len(weight) % width))
    rows = rows.unflatten(0, (-1, width)).mT
    rows = rows[:, :-1] if order is None else rows.contiguous().index_select(1, order)
    return workspace.empty(rows.shape, weight.dtype).copy_(rows)
