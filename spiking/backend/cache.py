"""The folder in which generated source and machine code are kept, each named by its content.

Machine code is run as it is found. So it is read only from a folder that nobody else can write to,
and only if its checksum holds. A cache that cannot be used costs time, and nothing else.
"""

import contextlib
import hashlib
import linecache
import os
import stat
import sys
import tempfile
import warnings
from pathlib import Path
from types import ModuleType

_PRIVATE = 0o700
#: The names of all that any release has put there.
_OURS = ("kernel_*.py", "triton_*.py", "*.code", "__pycache__", "tmp*")


def cache_folder() -> Path:
    """Where kernels are kept: $SPIKING_CACHE, or `spiking` in the user's cache folder."""
    if folder := os.environ.get("SPIKING_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "spiking"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def module_of(kind: str, source: str) -> ModuleType:
    """Run generated source. A copy is kept for people to read, but is never run."""
    name = f"{kind}_{digest(source.encode())}"
    _write(f"{name}.py", source.encode())
    # Both compilers ask `inspect` for the source of functions, which finds it here.
    path = str(cache_folder() / f"{name}.py")
    linecache.cache[path] = (len(source), None, source.splitlines(True), path)
    module = sys.modules[name] = ModuleType(name)
    exec(compile(source, path, "exec"), vars(module))
    return module


def write_checked(name: str, content: bytes) -> None:
    _write(name, _checksum(name, content) + content)


def read_checked(name: str) -> bytes | None:
    """What `write_checked` kept under the name, or None if it is missing or damaged."""
    try:
        with (_private_folder() / name).open("rb") as file:
            trusted = _is_ours_alone(os.fstat(file.fileno()))
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    return content if trusted and checksum == _checksum(name, content) else None


def _checksum(name: str, content: bytes) -> bytes:
    """It covers the name, so that one kernel cannot pass for another."""
    return hashlib.sha256(name.encode() + content).digest()


def _write(name: str, content: bytes) -> None:
    """Other processes see the whole file or none."""
    with contextlib.suppress(OSError):
        path = _private_folder() / name
        if path.exists() and _is_ours_alone(path.stat()) and path.read_bytes() == content:
            return
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, name)
            draft.write_bytes(content)
            draft.chmod(0o600)
            draft.replace(path)


def _private_folder() -> Path:
    """The cache folder, closed to others. If it also serves them, a folder within it instead."""
    folder = cache_folder()
    folder.mkdir(_PRIVATE, parents=True, exist_ok=True)
    if not hasattr(os, "getuid"):  # Windows keeps each user's folders private.
        return folder
    found = folder.stat()
    if found.st_uid == os.getuid() and not found.st_mode & stat.S_ISVTX:
        if stat.S_IMODE(found.st_mode) & ~_PRIVATE == 0:
            return folder
        if all(any(map(file.match, _OURS)) for file in folder.iterdir()):
            folder.chmod(_PRIVATE)
            return folder
    folder /= f"user-{os.getuid()}"
    folder.mkdir(_PRIVATE, exist_ok=True)
    if not _is_ours_alone(folder.lstat()):
        message = f"others can write to {folder}, so no kernel is kept; set SPIKING_CACHE elsewhere"
        warnings.warn(message, stacklevel=1)
        raise PermissionError(message)
    return folder


def _is_ours_alone(found: os.stat_result) -> bool:
    """Whether only this user can change a file or folder."""
    others_write = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not others_write)
