"""Finding a kernel's machine code: in memory, in the cache on disk, or by compiling it."""

import contextlib
import functools
import importlib.util
import inspect
import logging
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from spiking.backend import cache
from spiking.backend.cpu.compiler import machine
from spiking.backend.cpu.compiler.ir import Options
from spiking.backend.cpu.compiler.kernels import Kernel, Linked

#: The seconds of compiling that may still pass in silence.
_patience = 3.0
_lock = threading.Lock()
_loaded: dict[tuple[Kernel, int, tuple[int, ...]], machine.Loaded] = {}


def why_unavailable() -> str:
    """Why no kernel can be compiled in this process; empty if one can."""
    if machine.setting("DISABLE_JIT"):
        return "SPIKING_DISABLE_JIT or NUMBA_DISABLE_JIT is set"
    return "" if importlib.util.find_spec("llvmlite") else "llvmlite is not installed"


def machine_code(kernel: Kernel, itemsize: int, fixed: tuple[int, ...] = ()) -> machine.Loaded:
    """That of a kernel, for reals of 4 or 8 bytes and the values of its `Fixed` arguments."""
    key = (kernel, itemsize, fixed)
    if key not in _loaded:
        with _lock:
            _load(*key)
    return _loaded[key]


def _load(kernel: Kernel, itemsize: int, fixed: tuple[int, ...]) -> machine.Loaded:
    """With the routines that it calls."""
    if (key := (kernel, itemsize, fixed)) not in _loaded:
        symbols, _, object_file = _compiled(kernel, _options(itemsize), fixed).partition(b"\n")
        linked = {symbol: Linked.named(symbol) for symbol in symbols.decode().split()}
        callees = {symbol: _load(x, itemsize, values) for symbol, (x, values) in linked.items()}
        _loaded[key] = machine.load(object_file, callees)
    return _loaded[key]


def register_vectors() -> int:
    """How many vectors fit the processor's registers."""
    return 32 if _options(4).avx512 else 8


def _options(itemsize: int) -> Options:
    triple, _, features, _ = machine.processor()
    return Options(
        real={4: "float", 8: "double"}[itemsize],
        x86=triple.startswith("x86_64"),
        avx512="+avx512f" in features,
        check_bounds=bool(machine.setting("BOUNDSCHECK")),
    )


def _compiled(kernel: Kernel, options: Options, fixed: tuple[int, ...]) -> bytes:
    """A line with the symbols of the routines that it calls, and then its object file."""
    # The processor is in the key because the machines of a cluster share their home folders.
    source = inspect.getsource(kernel.function)
    key = cache.digest(repr((source, options, fixed, machine.processor(), _own_digest())).encode())
    name = f"{kernel.function.__name__}_{key}.code"
    found = cache.read_checked(name)
    if found is None:
        with _announced():
            function = kernel.translate(options, fixed)
            found = f"{' '.join(function.linked)}\n".encode() + machine.assemble(function.text())
        cache.write_checked(name, found)
    return found


@functools.cache
def _own_digest() -> str:
    """Of the compiler and the library, on which every kernel depends."""
    here = Path(__file__).parent
    files = sorted([*here.glob("*.py"), *here.with_name("library").glob("*.py")])
    return cache.digest(b"".join(file.read_bytes() for file in files))


@contextlib.contextmanager
def _announced() -> Iterator[None]:
    """Say once that kernels are being compiled, when that has taken some time in all."""
    global _patience
    message = f"spiking is compiling kernels; it keeps them in {cache.cache_folder()}"
    timer = threading.Timer(_patience, logging.getLogger("spiking").warning, [message])
    start = time.monotonic()
    if _patience > 0:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _patience -= time.monotonic() - start


def _renew_lock() -> None:
    """A forked child may have inherited the lock from a thread that it does not have."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
