"""The code of the manual and of the examples runs."""

import ast
import contextlib
import inspect
import re
import runpy
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

import spiking as sp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    """Its blocks run in order, and print what its `text` blocks show."""
    monkeypatch.chdir(tmp_path)
    exec(compile(code(page), page, "exec"), {"__name__": "page"})
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.S):
        assert shown in printed


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def _named(name):
    for owner in (sp, sp.losses, sp.Backend, sp.Activity, sp.SharedProjection):
        with contextlib.suppress(AttributeError):
            return attrgetter(name.removeprefix("sp.").removeprefix("found."))(owner)
    return None


def _signatures(page):
    """What the text writes as a call in which every option has its default value."""
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    for name, arguments in re.findall(r"(?:`|, )([\w.]+)\(([^()`]*=[^()`]*)\)", prose):
        try:
            shown = ast.parse(f"def f({arguments}): pass").body[0].args
            real = inspect.signature(_named(name)).parameters
            names = [x.arg for x in shown.args][len(shown.args) - len(shown.defaults) :]
            pairs = zip(
                [*names, *(x.arg for x in shown.kwonlyargs)],
                shown.defaults + shown.kw_defaults,
                strict=True,
            )
            if all(real[x].default == ast.literal_eval(value) for x, value in pairs if value):
                yield name, shown, {x: each for x, each in real.items() if x != "self"}
        except (SyntaxError, TypeError, ValueError):
            continue


def test_signatures_in_the_manual_are_the_real_ones():
    found = [each for page in PAGES for each in _signatures(page)]
    for name, shown, real in found:
        positional = [x for x, each in real.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
        assert [x.arg for x in shown.args] == positional[: len(shown.args)], name
        assert all(real[x.arg].kind is inspect.Parameter.KEYWORD_ONLY for x in shown.kwonlyargs), (
            name
        )
    assert len(found) > 40


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        text = capsys.readouterr().out
        return text, float(["nan", *re.findall(r"accuracy: ([\d.]+) %", text)][-1])

    return run


def test_custom_neuron(example):
    text, accuracy = example("custom_neuron.py")
    assert "hidden, out, readout, fc2: fused" in text
    assert "stepped" not in text
    assert accuracy > 95


def test_mnist(example, data):
    assert example("mnist.py", data, "--quick")[1] > 80


def test_stdp_mnist(example, data):
    assert example("stdp_mnist.py", data, "--quick")[1] > 60


def test_spoken_digits(example, data):
    assert example("spoken_digits.py", data / "fsdd", "--quick")[1] > 50


def test_reward(example):
    assert example("reward.py")[1] > 90


def test_cnn_mnist(example, data):
    assert example("cnn_mnist.py", data, "--quick")[1] > 80


def test_conv_stdp(example, data, tmp_path):
    assert example("conv_stdp.py", data, "--quick")[1] > 80
    assert (tmp_path / "filters.png").stat().st_size


def test_nmnist(example, data):
    assert example("nmnist.py", data / "nmnist", "--quick")[1] > 50


def test_sheet(example, tmp_path):
    assert 1 < float(re.findall(r"([\d.]+) Hz", example("sheet.py", "--quick")[0])[0]) < 100
    assert (tmp_path / "sheet.png").stat().st_size


def test_learned_delays(example):
    fixed, learned = map(
        float, re.findall(r"([\d.]+) %", example("learned_delays.py", "--quick")[0])
    )
    assert learned > fixed + 20


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "homeostatic" in (tmp_path / "reference" / "index.html").read_text(encoding="utf-8")
