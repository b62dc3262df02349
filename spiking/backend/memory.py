"""Refusing what cannot fit, before any of it is allocated."""

import functools
import math
import os
from contextlib import suppress
from pathlib import Path

import torch

#: Every machine has this many bytes, so that a small run need not ask.
SURELY_FITS = 1 << 28


@functools.cache
def capacity(device: torch.device) -> float:
    """The bytes of a device's memory, or of a container's limit; infinite if they are not known."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    if device.type == "cpu":
        with suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        for file in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(ValueError, OSError):
                limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)


def require_memory(needed: float, device: torch.device, subject: str, mend: str) -> None:
    """`subject` is the start of a sentence that goes on with "take 5.0 GB"."""
    if needed > (memory := capacity(device)):
        raise MemoryError(
            f"{subject} take {needed / 1e9:,.1f} GB, but there are {memory / 1e9:,.1f} GB; {mend}"
        )
