"""`SharedProjection`: convolution, pooling and copies, driven by the geometry of the groups."""

import math
import numbers
import operator
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from spiking.backend import BATCH, Backend, GraphError, Symbol
from spiking.backend.describe.symbol import number
from spiking.backend.graph.nonlinear import Windows
from spiking.backend.graph.windows import POOLINGS
from spiking.backend.randomness import Rehearsal
from spiking.backend.shapes import sample_shape
from spiking.backend.tensors import version_of
from spiking.layers.convolution import naming_both_ends
from spiking.layers.geometry import Geometry, Sizes, kernel_geometry, pooling_extent
from spiking.layers.per_synapse import PerSynapse
from spiking.layers.psp import Psp, parse_psp
from spiking.layers.weights import as_parameter
from spiking.network.checks import as_tensor, require_choice, require_plain_number
from spiking.network.connection import Connection
from spiking.network.groups import Group
from spiking.network.internal import internal


class SharedProjection(Connection):
    """A connection without weights per synapse. Call one of `convolve`, `pooling` and `copy` on it.

    Groups have 1 to 4 axes, with any channels last. Each post neuron gets the `operation` of one
    `psp` for each of its synapses.

    Args:
        psp: A function of `(w, r)` in elementwise tensor arithmetic, or a string such as
            "w*log(1+pre.r)". `pre.r` is what the pre group emits, be it rates or spikes.
        delay, target: As for every `Connection`.
    """

    def __init__(
        self,
        pre: Group,
        post: Group,
        target: str = "exc",
        *,
        psp: str | Psp = "w*pre.r",
        operation: Literal["sum", "max", "min", "mean"] = "sum",
        delay: float | None = None,
    ) -> None:
        super().__init__(pre, post, delay=delay, target=target)
        self.psp, self.operation = psp, operation
        self._pattern: Geometry | Sizes | PerSynapse | None = None
        self._recipe: tuple[str, dict[str, Any]] | None = None
        self._is_linear()

    def convolve(
        self,
        weights: Any,
        *,
        method: Literal["convolution", "filter"] = "convolution",
        padding: float | Literal["border"] = 0.0,
        subsampling: Any = None,
        keep_last_dimension: bool = False,
        multiple: bool = False,
    ) -> Self:
        """Apply one kernel everywhere. It becomes the parameter `weight`.

        Args:
            weights: As many axes as the pre group. Those that the post group lacks, it must span.
            method: "convolution" mirrors the kernel about its anchor, `(size - 1) // 2`.
            padding: The value outside the pre group, or "border" for that of the nearest neuron.
            subsampling: The anchor's pre coordinates for each post position, in the order of ranks.
                By default the positions are spread evenly.
            keep_last_dimension: Treat each index of the last axis alone; the kernel lacks it.
            multiple: `weights` holds a filter for each index of the post group's last axis. In a
                list they may differ in size; they are then aligned on their anchors, under `mask`.
        """
        self._require_unused()
        require_choice("method", method, ("convolution", "filter"))
        if not isinstance(padding, str):
            require_plain_number("padding", padding)
        elif padding != "border":
            raise ValueError(f'padding must be a number or "border", not {padding!r}')
        with naming_both_ends(self):
            listed = multiple and isinstance(weights, list | tuple)
            kernel, mask = _aligned(weights) if listed else (as_tensor(weights), None)
            geometry = kernel_geometry(
                self.pre_assembly.shape,
                self.post_assembly.shape,
                tuple(kernel.shape),
                subsampling,
                passes=keep_last_dimension,
                bank=multiple,
                flipped=method == "convolution",
            )
        self.weight = as_parameter(self, "weight", kernel, tuple(kernel.shape))
        self.register_buffer("mask", mask)
        self._pattern, self._padding = geometry, padding
        centres = None if subsampling is None else np.array(as_tensor(subsampling).cpu().numpy())
        options = {"method": method, "padding": padding, "subsampling": centres}
        self._recipe = (
            "convolve",
            {**options, "keep_last_dimension": keep_last_dimension, "multiple": multiple},
        )
        return self

    def pooling(self, extent: Sequence[int] | None = None) -> Self:
        """Give each post neuron one block of the pre group, with `w = 1`.

        Args:
            extent: The size of a block. It is needed if the post group has fewer axes.
        """
        self._require_unused()
        with naming_both_ends(self):
            self._pattern = pooling_extent(
                self.pre_assembly.shape, self.post_assembly.shape, extent
            )
        self._recipe = "pooling", {"extent": None if extent is None else tuple(extent)}
        return self

    def copy(self, connection: Connection) -> Self:
        """Use the synapses, weights and delay of a `Dense`, `Sparse` or `OneToOne`."""
        self._require_unused()
        with naming_both_ends(self):
            if not isinstance(connection, PerSynapse):
                raise GraphError(
                    f"a Dense, Sparse or OneToOne can be copied, but not a "
                    f"{type(connection).__name__}; to share a kernel, give both one nn.Parameter"
                )
            own, other = ((c.pre_assembly.shape, c.post_assembly.shape) for c in (self, connection))
            if own != other:
                raise GraphError(
                    f"a copy needs the same geometries: {other[0]} to {other[1]} would fit"
                )
            if self.delay is not None:
                raise GraphError("a copy has the delay of its original; leave delay out")
        self._pattern, self._recipe = connection, ("copy", {"connection": connection})
        return self

    def center(self, *coordinates_or_rank: Any) -> tuple[int, ...]:
        """The pre coordinates on which the kernel is centred for a post neuron."""
        geometry, post, given = self._pattern, self.post_assembly, coordinates_or_rank
        if not isinstance(geometry, Geometry):
            raise GraphError(f"{self.display_name()} has no centres; they come with convolve()")
        if len(given) == 1:
            [only] = given
            given = (
                post.coordinates_from_rank(int(only))
                if isinstance(only, numbers.Integral)
                else (*only,)
            )
        if len(given) == len(geometry.positions) < len(post.shape) and not geometry.passes:
            given = (*given, 0)
        given = post.coordinates_from_rank(post.rank_from_coordinates(given))
        return (*geometry.centre(given[: len(geometry.positions)]), *given[-1:] * geometry.passes)

    def build(self, backend: Backend) -> None:
        x, pattern = backend.read(self.get_input_name()), self._pattern
        if pattern is None:
            raise GraphError(
                f"{self.display_name()} connects nothing; call convolve, pooling or copy on it"
            )
        if isinstance(pattern, Geometry):
            y = self._convolved(backend, x, pattern)
        elif isinstance(pattern, PerSynapse):
            y = self._copied(backend, x.flatten(1), pattern)
        else:
            y = self._pooled(x, pattern)
        backend.write(self.get_output_name(), y.reshape(self.post_assembly.output_shape))

    def get_weight_name(self, pre: Group | None = None, post: Group | None = None) -> str:
        original = self.copied_connection()
        return original.get_weight_name() if original else super().get_weight_name()

    def __getattr__(self, name: str) -> Any:
        original = self.copied_connection() if name == "weight" else None
        return original.weight if original else super().__getattr__(name)

    @property
    @internal
    def synapse_recipe(self) -> tuple[str, dict[str, Any]] | None:
        """The method that gave it its synapses, and that call's arguments without the weights."""
        return self._recipe

    def copied_connection(self) -> Connection | None:
        return self._pattern if isinstance(self._pattern, Connection) else None

    def _require_unused(self) -> None:
        if self._pattern is not None:
            raise GraphError(
                f"{self.display_name()} has its synapses already; make a new SharedProjection"
            )

    def _is_linear(self) -> bool:
        require_choice("operation", self.operation, POOLINGS)
        return parse_psp(self.psp) is None and self.operation in ("sum", "mean")

    def _reduced(
        self, x: Symbol, weight: Symbol, mask: Symbol, corners: Tensor, offsets: Tensor
    ) -> Symbol:
        windows = Windows(corners, offsets, parse_psp(self.psp) or operator.mul, self.operation)

        def is_steady() -> bool:
            # The psp may hold tensors of another shape, or on another device.
            with Rehearsal() as rehearsal, suppress(RuntimeError):
                windows.psp(torch.ones(1, 1), torch.ones(1, 1, 1))
            return not rehearsal.drew

        return x.apply("reduce_windows", weight, mask, windows=windows, is_steady=is_steady)

    def _averaged(self, total: Symbol, mask: Symbol) -> Symbol:
        """`mask` has a row for each index of the last axis."""
        return total / mask.flatten(1).sum(1).clamp(min=1) if self.operation == "mean" else total

    def _convolved(self, backend: Backend, x: Symbol, geometry: Geometry) -> Symbol:
        """(BATCH, positions, filters)."""
        stored = backend.read(self.get_weight_name())
        present = (
            stored.ones_like() if self.mask is None else backend.read(self.variable_name("mask"))
        )
        weight, mask = (_as_kernel(each, geometry) for each in (stored, present))
        x = self._padded(x, geometry)
        if not self._is_linear():
            corners, offsets = _reads(sample_shape(x.shape), geometry.corners(), geometry.window)
            offsets = offsets.view(geometry.channels if geometry.passes else 1, -1)
            return self._reduced(x, weight.flatten(1), mask.flatten(1), corners, offsets)
        y = x.apply("conv", weight, **_options(geometry)).flatten(2)
        if geometry.centres is not None:
            ranks = np.ravel_multi_index(geometry.centres.T.tolist(), geometry.space)
            y = y.apply("take", index=torch.tensor(ranks))
        return self._averaged(y.movedim(1, -1), mask)

    def _padded(self, x: Symbol, geometry: Geometry) -> Symbol:
        """(BATCH, channels, *padded space)."""
        x = x.reshape((BATCH, *geometry.space, geometry.channels)).movedim(-1, 1)
        return x.apply("pad", margins=geometry.margins, value=self._padding)

    def _pooled(self, x: Symbol, extent: Sizes) -> Symbol:
        shape = self.pre_assembly.shape
        if parse_psp(self.psp) is None:
            return x.unsqueeze(1).apply("pool", kernel_size=extent, operation=self.operation)
        blocks = np.indices(np.array(shape) // extent).reshape(len(shape), -1).T * extent
        corners, offsets = _reads((1, *shape), torch.tensor(blocks), extent)
        ones = number(1, (1, len(offsets)))
        return self._reduced(x, ones, ones, corners, offsets[None])

    def _copied(self, backend: Backend, x: Symbol, original: PerSynapse) -> Symbol:
        weight = backend.read(original.get_weight_name())
        masked = getattr(original, "mask", None) is not None
        mask = backend.read(original.variable_name("mask")) if masked else weight.ones_like()
        if self.operation == "sum" and self._is_linear():
            return original._deliver(backend, self)
        if original.has_synapse_list():
            offsets, places, present = _by_target(original, backend.dt)
            weight, mask = (
                each.flatten().apply("take", index=places.flatten()).reshape(tuple(places.shape))
                for each in (weight, mask)
            )
            mask = mask * present
        else:
            offsets = torch.arange(self.pre_assembly.size).view(
                (1, -1) if weight.ndim == 2 else (-1, 1)
            )
            weight, mask = (each.reshape(self.post_assembly.size, -1) for each in (weight, mask))
        if self._is_linear():
            return self._averaged(original._deliver(backend, self), mask)
        if original.has_learnable_delay():
            raise GraphError(
                f"{self.display_name()} copies learnable delays, which share a spike between two "
                "steps; that needs a sum or mean of w*pre.r"
            )
        return self._reduced(x, weight, mask, offsets.new_zeros(1), offsets)

    def graph_signature(self) -> tuple[object, ...]:
        """Tables that are made of the original's synapses must follow them."""
        original = self.copied_connection()
        tabled = original and (self.operation, self.psp) != ("sum", "w*pre.r")
        buffers = original.buffers() if original and tabled else ()
        return tuple((id(x), version_of(x)) for x in buffers)

    def weight_row_count(self, rule: str) -> int:
        geometry = self._pattern
        if isinstance(geometry, Connection):
            original = geometry.display_name()
            mend = f"is a copy, and has no weights of its own; put the rule on {original}"
        elif not isinstance(geometry, Geometry):
            mend = "has no weights; they come with convolve()"
        elif geometry.centres is not None:
            mend = "has centres that were given; a rule needs evenly spread ones"
        else:
            return len(self.weight) if self.weight.ndim > len(geometry.kernel) else 1
        raise GraphError(
            f"{rule} cannot work on {self.display_name()} {self.display_ends()}, which {mend}"
        )

    def pair_sums(self, backend: Backend, post: Symbol, pre: Symbol) -> Symbol:
        geometry = self._pattern
        assert isinstance(geometry, Geometry)
        post = post.reshape((BATCH, *geometry.positions, -1)).movedim(-1, 1)
        options = {"kernel_size": geometry.window, **_options(geometry)}
        pairs = post.apply("conv_pre", self._padded(pre, geometry), **options)
        pairs = (pairs.sum(0, keepdim=True) if geometry.passes else pairs).movedim(1, -1)
        return _mirrored(pairs, geometry).reshape(tuple(self.weight.shape))


def _by_target(connection: PerSynapse, dt: float) -> tuple[Tensor, Tensor, Tensor]:
    """Tables with a row for each post neuron: its edges' starts and places, and which exist."""
    sources, targets = (x.cpu() for x in connection._edges(dt))
    counts = torch.bincount(targets, minlength=connection.post_assembly.size)[:, None]
    columns = torch.arange(int(counts.max()))
    ranks = (counts.cumsum(0) - counts + columns).clamp(max=len(targets) - 1)
    places = targets.argsort(stable=True)[ranks]
    return sources[places], places, columns < counts


def _options(geometry: Geometry) -> dict[str, Any]:
    return {"stride": geometry.stride, "groups": geometry.channels if geometry.passes else 1}


def _mirrored(kernels: Symbol, geometry: Geometry) -> Symbol:
    """Mirroring every axis of a kernel reverses the order of its elements."""
    if not geometry.flipped:
        return kernels
    backwards = torch.arange(math.prod(geometry.kernel)).flip(0)
    return kernels.flatten(1).apply("take", index=backwards).reshape(kernels.shape)


def _as_kernel(weight: Symbol, geometry: Geometry) -> Symbol:
    """In PyTorch's arrangement: (filters, channels, *window)."""
    channels = 1 if geometry.passes else geometry.channels
    kernels = _mirrored(weight.reshape(-1, *geometry.window, channels), geometry).movedim(-1, 1)
    return (
        kernels.broadcast_to((geometry.channels, *kernels.shape[1:]))
        if geometry.passes
        else kernels
    )


def _reads(shape: Sizes, corners: Tensor, window: Sizes) -> tuple[Tensor, Tensor]:
    """In a flat (channels, *space): where each window starts, and its elements from there."""
    ranks = torch.arange(math.prod(shape)).view(shape)
    return ranks[0][tuple(corners.T)], ranks[(slice(None), *map(slice, window))].flatten()


def _aligned(filters: Sequence[Any]) -> tuple[Tensor, Tensor | None]:
    """Filters as one tensor. If they differ in size, they share an anchor, under a mask."""
    tensors = [as_tensor(each).detach() for each in filters]
    if len({each.ndim for each in tensors}) != 1 or not tensors[0].ndim:
        raise GraphError("multiple needs one or more filters, all with the same number of axes")
    size = [max(sizes) for sizes in zip(*(each.shape for each in tensors), strict=True)]

    def embedded(x: Tensor) -> Tensor:
        before = [(n - 1) // 2 - (k - 1) // 2 for n, k in zip(size, x.shape, strict=True)]
        sides = [(a, n - k - a) for a, n, k in zip(before, size, x.shape, strict=True)]
        return nn.functional.pad(x, [side for pair in reversed(sides) for side in pair])

    mask = torch.stack([embedded(torch.ones_like(each, dtype=torch.bool)) for each in tensors])
    return torch.stack([embedded(each) for each in tensors]), None if mask.all() else mask
