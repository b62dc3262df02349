"""Generated source as modules, and the folder in which it is kept by content."""

import hashlib
import os
import sys
import tempfile
from pathlib import Path
from types import ModuleType


def cache_folder() -> Path:
    """Where kernels are kept: $SPIKING_CACHE, or `spiking` in the user's cache folder."""
    if folder := os.environ.get("SPIKING_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "spiking"


def path_of(kind: str, content: bytes) -> Path:
    return cache_folder() / f"{kind}_{hashlib.sha256(content).hexdigest()[:24]}.py"


def module_of(source: str, path: Path) -> ModuleType:
    """Runs the source that is given, never what is on disk."""
    module = sys.modules[path.stem] = ModuleType(path.stem)
    exec(compile(source, path, "exec"), vars(module))
    return module


def write_once(path: Path, source: str) -> None:
    """Numba needs the file, for its cache; so does anyone who wants to read the kernel."""
    if path.exists() and path.read_bytes() == source.encode():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.write_bytes(source.encode())
        draft.replace(path)
