"""The gradient of a 3×3 convolution's input, which is dense, by `library.winograd`.

That gradient is itself a convolution: of the result's gradient, with the weights turned round.
Winograd's form rounds a few times more than the plain one, so it is never used for a result that
decides a spike.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from spiking.backend.cpu.compiler.loading import register_vectors
from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.launch.event_convolution import MARGIN, dense_cost
from spiking.backend.cpu.launch.threads import run_kernel, thread_count
from spiking.backend.cpu.library.sizes import VECTOR_BYTES, even_share, pieces
from spiking.backend.cpu.library.winograd import OUT, PATCH, evaluation, winograd
from spiking.backend.graph.geometry import Window

#: The patches that are multiplied at a time.
_BLOCK = 24


def winograd_wins(frames: int, weight: Tensor, window: Window) -> bool:
    """Whether it can do that window, and at less cost than PyTorch's form."""
    if (window.size, window.stride, window.dilation) != ((3, 3), (1, 1), (1, 1)):
        return False
    lanes = VECTOR_BYTES // weight.itemsize
    (depth, columns), patches = weight.shape[:2], _patches(frames, window)
    vectors = pieces(columns, lanes)
    per_patch = depth * vectors + (pieces(depth, lanes) + vectors) * 28
    cost = PATCH**2 * (patches * per_patch + 100 * depth * vectors)
    return MARGIN * cost < dense_cost(frames, weight, window)


def _patches(frames: int, window: Window) -> int:
    return frames * pieces(window.space[0], OUT) * pieces(window.space[1], OUT)


@functools.cache
def _to_points() -> np.ndarray:
    """[36, 9], for a kernel that is to be turned round too."""
    return np.kron(evaluation(3), evaluation(3))[:, ::-1].copy()


def input_gradient(gradient: Tensor, weight: Tensor, window: Window) -> Tensor:
    """Both gradients are [frames, height, width, channels]."""
    (depth, columns), dtype = weight.shape[:2], weight.dtype
    lanes, sums = VECTOR_BYTES // weight.itemsize, register_vectors() * 3 // 4
    vectors = even_share(pieces(columns, lanes), sums // 6)
    width = vectors * lanes
    padded = torch.nn.functional.pad(weight.flatten(2), (0, 0, 0, -columns % width))
    taps = padded.unflatten(1, (-1, width)).permute(3, 1, 0, 2).reshape(9, -1)
    panels = workspace.empty((PATCH**2, taps.shape[1]), dtype)
    torch.mm(torch.from_numpy(_to_points()).to(dtype), taps, out=panels)
    result = workspace.empty((len(gradient), *window.space, columns), dtype)
    patches, threads = _patches(len(gradient), window), thread_count(result.numel())
    # The odd vector keeps rows and slots from meeting in the same few sets of the cache.
    pitch = (max(pieces(depth, lanes), padded.shape[1] // lanes) | 1) * lanes
    slot = _BLOCK * pitch + lanes
    run_kernel(
        winograd, dtype, threads,
        patches=patches, share=pieces(patches, threads), block=_BLOCK,
        height=window.positions[0], width=window.positions[1],
        top=2 - window.before[0], left=2 - window.before[1],
        height_out=window.space[0], width_out=window.space[1], channels=depth, filters=columns,
        pitch=pitch, slot=slot, x=gradient, panels=panels, y=result,
        scratch=workspace.empty((threads, (PATCH**2 + 1) * slot), dtype),
        rows=min(12, sums // vectors), vectors=vectors,
    )  # fmt: skip
    return result
