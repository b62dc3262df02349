"""Large tensors from recycled memory.

The first touch of a fresh page costs several times the work that a kernel then does on it. A block
comes back here only when the last tensor that uses it has died, so no result is ever overwritten.
"""

import math
import weakref
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spiking.backend.cpu.library.sizes import VECTOR_BYTES

#: PyTorch allocates what has fewer bytes than this.
SMALLEST = 1 << 17
_MOST_IDLE = 1 << 30
_NUMPY = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.int32: np.int32,
    torch.int64: np.int64,
}

# The idle blocks of each size, which is a power of two. Pages that are never touched cost nothing.
# Each change is one list operation, so threads and finalisers need no lock.
_idle: dict[int, list[np.ndarray]] = {}
_idle_bytes = 0
_leases: dict[int, tuple[object, np.ndarray]] = {}


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Like `torch.empty` on the CPU."""
    global _idle_bytes
    size = math.prod(shape) * dtype.itemsize
    if size < SMALLEST or dtype not in _NUMPY:
        return torch.empty(shape, dtype=dtype, device="cpu")
    size = 1 << (size - 1).bit_length()
    try:
        block = _idle.setdefault(size, []).pop()
        _idle_bytes -= size
    except IndexError:
        block = _allocate(size)
    lease: np.ndarray = np.ndarray(shape, _NUMPY[dtype], block)
    watcher = weakref.ref(lease, _give_back)
    _leases[id(watcher)] = (watcher, block)
    return torch.from_numpy(lease)


def _allocate(size: int) -> np.ndarray:
    raw = np.empty(size + VECTOR_BYTES, np.uint8)
    start = -raw.ctypes.data % VECTOR_BYTES
    return raw[start : start + size]


def _give_back(watcher: object) -> None:
    global _idle_bytes
    _, block = _leases.pop(id(watcher))
    if _idle_bytes + block.size <= _MOST_IDLE:
        _idle_bytes += block.size
        _idle.setdefault(block.size, []).append(block)


def empty_cache() -> None:
    """Give the memory that the CPU engine keeps for reuse (at most 1 GiB) back to the system."""
    global _idle_bytes
    _idle.clear()
    _idle_bytes = 0
