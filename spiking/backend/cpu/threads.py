"""Launching a kernel on as many threads as PyTorch has been told to use.

Kernels run on PyTorch's own OpenMP threads where these can be reached. After each of its
operations those threads spin for a while, so a second pool would fight them for the cores.
"""

import ctypes
import functools
import math
import os
from array import array
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from spiking.backend.cpu.compiler import compile_kernel

#: Below this many elements of work, waking other threads costs more than it saves.
_GRAIN = 1 << 15
_first_process = os.getpid()


def thread_count(work: int) -> int:
    """The threads for a job. A forked child gets one, since it inherits no OpenMP threads."""
    return torch.get_num_threads() if work >= _GRAIN and os.getpid() == _first_process else 1


def described(x: Tensor) -> tuple[int, int, int]:
    """A tensor's arguments: its address, the number of elements that it spans, its first stride."""
    if x.is_contiguous():
        return x.data_ptr(), x.numel(), math.prod(x.shape[1:])
    span = 1 + sum((n - 1) * step for n, step in zip(x.shape, x.stride(), strict=True))
    return x.data_ptr(), span, x.stride(0)


def launch(kernel: Any, arguments: Sequence[int], threads: int) -> None:
    """Call the kernel on each thread. They share the work by a counter before the arguments."""
    block = array("q", [0, *arguments])
    address = block.buffer_info()[0]
    call = _callable(kernel.address)
    if threads == 1:
        call(address)
    elif parallel := _openmp():
        parallel(kernel.address, address, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(call, address)
            call(address)


def run_kernel(
    name: str,
    dtype: torch.dtype,
    threads: int,
    *arguments: int | Tensor,
    fixed: tuple[int, ...] = (),
) -> None:
    """Launch the library's `<name>_kernel`. It is compiled for the sizes in `fixed`, to unroll."""
    flat = [n for x in arguments for n in ((x,) if isinstance(x, int) else described(x))]
    launch(_library_kernel(name, dtype, fixed), flat, threads)


@functools.cache
def _library_kernel(name: str, dtype: torch.dtype, fixed: tuple[int, ...]) -> Any:
    return compile_kernel(
        f"    {name}_kernel({', '.join(['args', 'real', *map(str, fixed)])})", dtype
    )


_callable = functools.cache(ctypes.CFUNCTYPE(None, ctypes.c_void_p))


@functools.cache
def _openmp() -> Any:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel
