"""Where the kernel of a `SharedProjection` lies for each post neuron. Channels are last."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiking.backend import GraphError
from spiking.network.checks import as_tensor

Sizes = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Geometry:
    """A kernel that slides over the first axes of the pre group.

    Attributes:
        space: The sizes of those axes. The rest, flattened, are the `channels`.
        positions: The axes of the post group that say where the kernel is.
        kernel: Its size along all the axes that it reads, spanned ones too.
        passes: The last axis is not read across, but passed through.
        centres: [positions, axes], if they were given.
    """

    space: Sizes
    channels: int
    positions: Sizes
    kernel: Sizes
    passes: bool
    flipped: bool
    centres: Tensor | None

    @property
    def window(self) -> Sizes:
        return self.kernel[: len(self.space)]

    @property
    def stride(self) -> Sizes:
        if self.centres is not None:
            return (1,) * len(self.space)
        return tuple(n // q for n, q in zip(self.space, self.positions, strict=True))

    @property
    def margins(self) -> tuple[tuple[int, int], ...]:
        """What to add before and after each axis, so that the first window starts at 0."""
        margins = []
        for size, stride in zip(self.window, self.stride, strict=True):
            anchor = size // 2 if self.flipped else (size - 1) // 2
            before = anchor - (stride - 1) // 2
            margins.append((before, size - stride - before))
        return tuple(margins)

    def corners(self) -> Tensor:
        """Where each position's window starts in the padded space, [positions, axes]."""
        if self.centres is not None:
            return self.centres
        return torch.tensor(np.indices(self.positions).reshape(len(self.space), -1).T * self.stride)

    def centre(self, position: Sizes) -> Sizes:
        """The pre coordinates of the kernel's anchor."""
        if self.centres is not None:
            return tuple(self.centres[int(np.ravel_multi_index(position, self.positions))].tolist())
        sliding = (s * q + (s - 1) // 2 for s, q in zip(self.stride, position, strict=True))
        return (*sliding, *((k - 1) // 2 for k in self.kernel[len(self.space) :]))


def kernel_geometry(
    pre: Sizes,
    post: Sizes,
    weight: Sizes,
    subsampling: Any,
    *,
    passes: bool,
    bank: bool,
    flipped: bool,
) -> Geometry:
    """Check that groups, weights and centres fit each other."""
    if passes and bank:
        raise GraphError("multiple and keep_last_dimension both use the last axis; choose one")
    read, kernel = pre[: len(pre) - passes], weight[bank:]
    positions = post[: len(post) - (passes or bank)]
    if not read or len(pre) > 4:
        raise GraphError("the pre group must have 1 to 4 axes, besides a last one that is kept")
    if len(kernel) != len(read) or not math.prod(weight):
        front = "one for the filters and then " * bank
        raise GraphError(f"the weights need {front}{len(read)} axes, but their shape is {weight}")
    if (passes and post[-1] != pre[-1]) or (bank and post[-1] != weight[0]):
        last = pre[-1] if passes else weight[0]
        raise GraphError(f"a post group that ends in {last}, such as {(*read, last)}, would fit")
    if not 0 < len(positions) <= len(read):
        raise GraphError(f"a post group such as {(*read, *post[len(positions) :])} would fit")
    if kernel[len(positions) :] != (spanned := read[len(positions) :]):
        raise GraphError(
            f"the kernel must span the axes that the post group lacks: {kernel} does not, but "
            f"{(*kernel[: len(positions)], *spanned)} would fit"
        )
    if subsampling is not None:
        centres = _centres(subsampling, read, positions, kernel, pre[-1] if passes else 0)
        return Geometry(read, pre[-1] if passes else 1, positions, kernel, passes, flipped, centres)
    space = read[: len(positions)]
    _require_multiples(space, positions, "or give the centres as subsampling=")
    channels = math.prod(pre[len(space) :])
    return Geometry(space, channels, positions, kernel, passes, flipped, None)


def pooling_extent(pre: Sizes, post: Sizes, extent: Sequence[int] | None) -> Sizes:
    """The block of the pre group that one post neuron reduces."""
    if len(pre) > 4 or len(post) > len(pre):
        raise GraphError("the pre group must have 1 to 4 axes, and the post group no more")
    blocks = (*post, *[1] * (len(pre) - len(post)))
    _require_multiples(pre, blocks, "as blocks do not overlap")
    fitting = tuple(n // q for n, q in zip(pre, blocks, strict=True))
    if extent is None and len(post) < len(pre):
        raise GraphError(f"the post group has fewer axes, so pass extent; {fitting} would fit")
    if extent is not None and tuple(np.atleast_1d(extent).tolist()) != fitting:
        raise GraphError(f"the extent {extent} does not tile the pre group; {fitting} would fit")
    return fitting


def _require_multiples(pre: Sizes, post: Sizes, otherwise: str) -> None:
    if any(n % q for n, q in zip(pre, post, strict=True)):
        near = tuple(
            min((d for d in range(1, n + 1) if n % d == 0), key=lambda d: abs(d - q))
            for n, q in zip(pre, post, strict=True)
        )
        raise GraphError(f"{post} does not divide {pre}; {near} would fit, {otherwise}")


def _centres(given: Any, read: Sizes, positions: Sizes, kernel: Sizes, passed: int) -> Tensor:
    """[positions, axes]. Coordinates on spanned axes, and on a kept one, are optional."""
    count = math.prod(positions)
    wanted = f"subsampling needs {count} centres of {len(read)} whole numbers each"
    try:
        centres = as_tensor(given).detach().cpu()
    except (TypeError, ValueError):
        raise GraphError(wanted) from None
    centres = centres[:, None] if centres.ndim == 1 else centres
    if centres.ndim != 2 or (centres != centres.round()).any():
        raise GraphError(f"{wanted}, not an array of shape {tuple(centres.shape)}")
    centres = centres.long().clone()
    if passed and centres.shape == (count * passed, len(read) + 1):
        each = centres.view(count, passed, -1)
        if (each[..., :-1] != each[:, :1, :-1]).any() or (
            each[..., -1] != torch.arange(passed)
        ).any():
            raise GraphError("along a last axis that is kept, only the last coordinate may change")
        centres = each[:, 0, :-1]
    if centres.shape[1] == len(positions):
        anchors = torch.tensor([(k - 1) // 2 for k in kernel[len(positions) :]], dtype=torch.long)
        centres = torch.cat([centres, anchors.expand(len(centres), -1)], 1)
    if centres.shape != (count, len(read)):
        raise GraphError(f"{wanted}, not {len(centres)} of {centres.shape[1]}")
    outside = ((centres < 0) | (centres >= torch.tensor(read))).any(1).nonzero()
    if len(outside):
        rank = int(outside[0])
        raise GraphError(
            f"centre {rank}, {tuple(centres[rank].tolist())}, is out of range; up to "
            f"{tuple(n - 1 for n in read)} would fit"
        )
    return centres
