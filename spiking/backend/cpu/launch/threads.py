"""Running a kernel on as many threads as PyTorch has been told to use.

Kernels run on PyTorch's own OpenMP threads where these can be reached. After each of its
operations those threads spin for a while, so a second pool would fight them for the cores.
"""

import ctypes
import functools
import math
import os
from array import array
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from spiking.backend.cpu.compiler.kernels import FAULT, Kernel
from spiking.backend.cpu.compiler.loading import machine_code
from spiking.backend.cpu.compiler.machine import Loaded

#: Below this many elements of work, waking other threads costs more than it saves.
_GRAIN = 1 << 15
#: Linux's flag for a process that was forked and has not started a new program since.
_FORKED_WITHOUT_EXEC = 0x40


def _was_forked() -> bool:
    """Whether this is a forked child, which may only now be importing the package."""
    try:
        fields = Path("/proc/self/stat").read_text().rpartition(")")[2].split()
        return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):
        return False


# A forked child inherits OpenMP's record of its parent's threads but not the threads, and would
# wait for them for ever. That holds for the PyTorch calls around the kernels too.
if _was_forked():
    torch.set_num_threads(1)
_threaded_process = None if _was_forked() else os.getpid()


def usable_threads() -> int:
    return torch.get_num_threads() if os.getpid() == _threaded_process else 1


def thread_count(work: int) -> int:
    """The threads for a job of that many elements."""
    return usable_threads() if work >= _GRAIN else 1


def team_limit() -> int:
    """The most threads that are sure to run at once, and so can wait for each other."""
    return min(usable_threads(), _guaranteed_threads())


def described(x: Tensor) -> tuple[int, int, int]:
    """A tensor as an argument: its address, the elements that it spans, and its first stride."""
    if x.is_contiguous():
        return x.data_ptr(), x.numel(), math.prod(x.shape[1:])
    span = 1 + sum((n - 1) * step for n, step in zip(x.shape, x.stride(), strict=True))
    return x.data_ptr(), span, x.stride(0)


def launch(code: Loaded, block: "array[int]", threads: int) -> None:
    """Call a kernel on each thread with the same block of arguments, and wait for them all."""
    address = block.buffer_info()[0]
    if threads == 1:
        code.call(address)
    elif parallel := _openmp():
        parallel(code.address, address, threads, 0)
    else:
        others = [_pool().submit(code.call, address) for _ in range(threads - 1)]
        try:
            code.call(address)
        finally:  # Even after Ctrl-C, no thread may be left with memory that is about to be freed.
            for each in others:
                if not each.cancel():
                    each.result()
    if block[FAULT]:
        raise IndexError("a kernel went beyond the bounds of an array; this is a fault in spiking")


def run_kernel(kernel: Kernel, dtype: torch.dtype, threads: int, **arguments: Any) -> None:
    """Launch a kernel of the library, with numbers and tensors by the names in its signature."""
    fixed = tuple([arguments.pop(name) for name in kernel.fixed])
    if arguments.keys() != kernel.positions.keys():
        raise TypeError(
            f"{kernel.function.__name__} takes {[*kernel.positions]}, not {[*arguments]}"
        )
    words = {name: x if isinstance(x, int) else described(x) for name, x in arguments.items()}
    launch(machine_code(kernel, dtype.itemsize, fixed), kernel.block(words), threads)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """For builds of PyTorch without GNU OpenMP. It starts threads only as they are needed."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="spiking")


@functools.cache
def _guaranteed_threads() -> int:
    """OpenMP may be told to give fewer threads than it is asked for."""
    if not _openmp():
        return 1
    library = ctypes.CDLL(torch._C.__file__)
    return 1 if library.omp_get_dynamic() else library.omp_get_thread_limit()


@functools.cache
def _openmp() -> Any:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel
