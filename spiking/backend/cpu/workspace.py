"""Large tensors from recycled memory.

The first touch of a fresh page costs several times the work that a kernel then does on it. A block
comes back here only when the last tensor that uses it has died, so no result is ever overwritten.
"""

import math
import weakref
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from spiking.backend.cpu.sizes import VECTOR_BYTES

_SMALLEST = 1 << 17
_MOST_IDLE = 1 << 30
_NUMPY = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.int32: np.int32,
    torch.int64: np.int64,
}

# Oldest first. Each change is one dict operation, so threads and finalisers need no lock.
_idle: dict[int, np.ndarray] = {}


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Like `torch.empty` on the CPU."""
    size = math.prod(shape) * dtype.itemsize
    if size < _SMALLEST:
        return torch.empty(shape, dtype=dtype, device="cpu")
    block = _take(size + VECTOR_BYTES)
    start = -block.ctypes.data % VECTOR_BYTES
    lease: np.ndarray = np.ndarray(shape, _NUMPY[dtype], block.data, start)
    weakref.finalize(lease, _give_back, block).atexit = False
    return torch.from_numpy(lease)


def contiguous(x: Tensor) -> Tensor:
    """Like `x.contiguous()`, without gradients. A lazily negated view is resolved too."""
    return x if x.is_contiguous() and not x.is_neg() else empty(x.shape, x.dtype).copy_(x.detach())


def _take(size: int) -> np.ndarray:
    """The smallest idle block that fits, and of equals the one most likely to be in a cache."""
    for key, block in sorted(_idle.copy().items(), key=lambda item: -item[1].size)[::-1]:
        if size <= block.size <= 2 * size:
            with suppress(KeyError):
                return _idle.pop(key)
    # Sizes are rounded up, because lists of events differ a little from call to call.
    step = 1 << (size.bit_length() - 4)
    return np.empty(-(-size // step) * step, np.uint8)


def _give_back(block: np.ndarray) -> None:
    _idle[id(block)] = block
    idle = _idle.copy()
    excess = sum(each.size for each in idle.values()) - _MOST_IDLE
    for key, oldest in idle.items():
        if excess <= 0:
            break
        _idle.pop(key, None)
        excess -= oldest.size


def empty_cache() -> None:
    """Give the memory that the CPU engine keeps for reuse (at most 1 GiB) back to the system."""
    _idle.clear()
