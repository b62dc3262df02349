"""The package as a whole: its layers, its imports and its public names."""

import ast
import inspect
import subprocess
import sys
import tomllib
from collections import defaultdict
from pathlib import Path

import torch

import spiking as sp

ROOT = Path(sp.__file__).parent
#: Each may import only from itself and from those above it.
LAYERS = [
    *(f"backend.{name}" for name in ("errors", "shapes", "internals", "tensors", "cache")),
    *(f"backend.{name}" for name in ("memory", "randomness", "graph", "describe")),
    *(f"backend.{name}" for name in ("time", "__init__", "schedule", "run", "eligibility")),
    *(f"backend.cpu.{name}" for name in ("__init__", "compiler", "library", "write", "launch")),
    *(f"backend.cuda.{name}" for name in ("__init__", "library", "compiler", "write", "launch")),
    "backend.targets",
    "parameters",
    "network",
    "learning",
    "layers",
    "models",
    "convert",
    "io",
    "analysis",
    "__init__",
    "demo",
    "doctor",
    "cli",
    "__main__",
]


def _sources():
    for path in ROOT.rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        yield name, ast.parse(path.read_text(encoding="utf-8"))


def _imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


def _layer(name):
    """A name that is no module is one that a package's `__init__` offers."""
    names = name, ".".join([*name.split(".")[:-1], "__init__"])
    return next(k for x in names for k, y in enumerate(LAYERS) if f"{x}.".startswith(f"{y}."))


def test_imports_go_one_way():
    for own, tree in _sources():
        for package, _, name in (each.partition(".") for each in _imports(tree)):
            assert package != "spiking" or _layer(name) <= _layer(own), f"{own} imports {name}"


def test_what_is_compiled_into_kernels_imports_no_torch():
    for own, tree in _sources():
        if own.startswith(("backend.cpu.compiler", "backend.cpu.library", "backend.cuda.library")):
            assert "torch" not in {name.partition(".")[0] for name in _imports(tree)}, own


def _private_names(tree):
    """Those that a file defines, as attributes or methods, and those that it uses."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            (used if isinstance(node.ctx, ast.Load) else defined).add(node.attr)
        elif isinstance(node, ast.FunctionDef | ast.Name):
            defined.add(getattr(node, "name", None) or node.id)
        elif isinstance(node, ast.ImportFrom):
            used.update(each.name for each in node.names)
    return defined, {name for name in used if name.startswith("_") and "__" not in name}


def test_no_package_uses_the_private_names_of_another():
    defined, used = defaultdict(set), defaultdict(set)
    for own, tree in _sources():
        for table, names in zip((defined, used), _private_names(tree), strict=True):
            table[own.partition(".")[0]] |= names
    inherited = {*dir(torch.nn.Module()), "_replace", "_asdict"}
    for package in used.keys() - {"backend"}:  # That one has the private names of PyTorch.
        assert not used[package] - defined[package] - inherited, package


def test_importing_loads_no_compiler_and_no_extra():
    program = "import sys, spiking; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {
        "llvmlite",
        "triton",
        "torchvision",
        "matplotlib",
        "nir",
        "tonic",
        "onnx",
        "snntorch",
        "spikingjelly",
    } & {*loaded}


def test_every_public_name_is_documented():
    manual = "".join(
        page.read_text(encoding="utf-8") for page in (ROOT.parent / "docs").glob("*.md")
    )
    modules = [getattr(sp, name) for name in sp.__all__ if inspect.ismodule(getattr(sp, name))]
    for module in (sp, *modules):
        for name in module.__all__:
            assert name in manual
            assert getattr(module, name).__doc__


def test_the_oldest_environment_has_the_floors():
    project = tomllib.loads((ROOT.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    floors = [*project["dependencies"], *extras["plot"], *extras["nir"]]
    pins = (ROOT.parent / "tests" / "oldest.txt").read_text(encoding="utf-8").splitlines()[1:]
    assert [pin.removesuffix(".0").replace("==", ">=") for pin in pins] == floors
