"""The package as a whole: its layers, its imports and its public names."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import spiking as sp

ROOT = Path(sp.__file__).parent
LAYERS = [
    "backend",
    "parameters",
    "network",
    "learning",
    "layers",
    "io",
    "analysis",
    "__init__",
    "demo",
    "doctor",
    "cli",
    "__main__",
]


def test_imports_go_one_way():
    for path in ROOT.rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [node.module] if isinstance(node, ast.ImportFrom) else []
            names += [each.name for each in node.names] if isinstance(node, ast.Import) else []
            for package, layer, *_ in ([*name.split("."), "__init__"] for name in names):
                assert package != "spiking" or LAYERS.index(layer) <= own, f"{path} imports {layer}"


def test_importing_loads_neither_numba_nor_any_extra():
    program = "import sys, spiking; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numba", "llvmlite", "triton", "torchvision", "matplotlib", "nir", "tonic"} & {
        *loaded
    }


def test_every_public_name_is_documented():
    manual = "".join(
        page.read_text(encoding="utf-8") for page in (ROOT.parent / "docs").glob("*.md")
    )
    modules = [getattr(sp, name) for name in sp.__all__ if inspect.ismodule(getattr(sp, name))]
    for module in (sp, *modules):
        for name in module.__all__:
            assert name in manual
            assert getattr(module, name).__doc__
