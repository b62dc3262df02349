"""The code of the manual and of the examples runs."""

import ast
import contextlib
import inspect
import itertools
import re
import runpy
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import jupytext
import pytest
import torch
from matplotlib import pyplot

import spiking as sp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch, capsys):
    """Its blocks run in order, and print what its `text` blocks show."""
    monkeypatch.chdir(tmp_path)
    # These need a newer PyTorch than we do.
    for name in ("onnxruntime", "spikingjelly", "torchao"):
        if re.search(f"^(from|import) {name}", code(page), re.M):
            pytest.importorskip(name)
    exec(compile(code(page), page, "exec"), {"__name__": "page"})
    pyplot.close("all")
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.S):
        assert shown in printed


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/tutorials/*.md")), ids=lambda x: x.stem)
def test_a_tutorial_is_a_notebook_and_draws_the_pictures_that_it_shows(page):
    cells = [x.source for x in jupytext.read(page).cells if x.cell_type == "code"]
    assert "\n\n".join(cells) == code(page).strip()
    shown = re.findall(r"!\[.*\]\((.*)\)", page.read_text(encoding="utf-8"))
    assert shown == re.findall(r'savefig\("(.*?)"', code(page)) != []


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
        monkeypatch.syspath_prepend(ROOT / "examples")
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


def test_spoken_digits_with_delays(example, data):
    assert example("spoken_digits.py", data / "fsdd", "--quick", "--delays", "learned")[1] > 30


@pytest.mark.parametrize("mode", [(), ("--online", 100)])
def test_ecg(example, data, mode):
    assert example("ecg.py", data / "ecg" / "ecg.npz", "--quick", "--width", 16, *mode)[1] > 25


def test_sequential_mnist(example, data):
    assert example("sequential_mnist.py", data, "--quick", "--width", 32)[1] > 20


def test_reward(example):
    assert example("reward.py")[1] > 90


def test_cartpole(example):
    text, _ = example("cartpole.py", "--quick")
    assert float(re.findall(r"([\d.]+) steps on average", text)[0]) > 150


def test_cnn_mnist(example, data):
    assert example("cnn_mnist.py", data, "--quick")[1] > 80


def test_conv_stdp(example, data, tmp_path):
    assert example("conv_stdp.py", data, "--quick")[1] > 80
    assert (tmp_path / "filters.png").stat().st_size


@pytest.mark.parametrize(("mode", "least"), [((), 70), (("--reward",), 20)])
def test_first_spike(example, data, tmp_path, mode, least):
    assert example("first_spike.py", data, "--quick", *mode)[1] > least
    assert (tmp_path / "features.png").stat().st_size


def test_brunel(example, tmp_path):
    assert 20 < float(re.findall(r"([\d.]+) Hz", example("brunel.py", "--quick")[0])[0]) < 200
    assert (tmp_path / "brunel.png").stat().st_size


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
    reference = (tmp_path / "reference" / "index.html").read_text(encoding="utf-8")
    assert "homeostatic" in reference
    assert "spiking.Connection.pair_sums" in reference
    assert "spiking.Connection.delay_range" not in reference


@pytest.fixture
def _pictures(tmp_path):
    """Made-up ones, whose class is their colour."""
    from torchvision.transforms.functional import to_pil_image

    for part, colour, k in itertools.product(("train", "test"), range(2), range(64)):
        (folder := tmp_path / part / str(colour)).mkdir(parents=True, exist_ok=True)
        picture = torch.rand(3, 32, 32) / 4
        picture[colour] += 0.7
        to_pil_image(picture).save(folder / f"{k}.png")


@pytest.mark.usefixtures("_pictures")
def test_convert_resnet(example, tmp_path):
    arguments = tmp_path, "--quick", "--epochs", 12, "--qcfs", 4, "--steps", 4
    assert example("convert_resnet.py", *arguments)[1] > 90


@pytest.mark.usefixtures("_pictures")
def test_cifar10_carries_on_from_a_checkpoint(example, tmp_path, monkeypatch):
    arguments = "cifar10.py", tmp_path, "--quick", "--width", 4, "--epochs", 2, "--checkpoint"
    example(*arguments, "whole.pt")
    replace = Path.replace

    def stop(draft, path):
        replace(draft, path)
        if Path(path).suffix == ".pt":
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", stop)
    with pytest.raises(KeyboardInterrupt):
        example(*arguments, "stopped.pt")
    monkeypatch.setattr(Path, "replace", replace)
    assert "epoch 2" in example(*arguments, "stopped.pt")[0]
    whole, stopped = (
        torch.load(name, weights_only=True)["net"] for name in ("whole.pt", "stopped.pt")
    )
    torch.testing.assert_close(stopped, whole, rtol=0, atol=0)
