"""`spiking demo`, also from an installed wheel."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import spiking as sp
from spiking import cli
from spiking.backend.cpu.launch import threads
from spiking.demo import digits


def accuracy(text):
    return float(re.search(r"Test accuracy: ([\d.]+) %", text)[1])


def test_the_shipped_digits_are_split_within_each_class():
    train, test = digits.load_digits()
    assert train.labels.bincount().tolist() == [400] * 10
    assert test.labels.bincount().tolist() == [100] * 10
    assert train.images.max() == 1


@pytest.mark.parametrize("surrogate", ["stbp", "STCA"])
def test_the_demo_learns(surrogate, capsys):
    assert cli.main(["demo", "--surrogate", surrogate]) == 0
    assert accuracy(capsys.readouterr().out) >= 93


def test_the_demo_learns_by_stdp_and_leaves_its_results(capsys, tmp_path):
    assert cli.main(["demo", "--learning", "stdp", "--epochs", "1", "--out", str(tmp_path)]) == 0
    assert accuracy(capsys.readouterr().out) >= 70
    assert sp.load(tmp_path / "network.safetensors").exc.theta.any()
    assert (tmp_path / "figure.png").stat().st_size > 10_000
    assert "cannot write" in refusal(capsys, "--out", tmp_path / "figure.png")
    assert "no surrogate" in refusal(capsys, "--learning", "stdp", "--surrogate", "stca")


def test_the_seed_decides_the_result(capsys):
    found = []
    for seed in "112":
        cli.main(["demo", "--epochs", "1", "--seed", seed])
        found.append(accuracy(capsys.readouterr().out))
    assert found[0] == found[1] != found[2]


def test_the_demo_on_all_of_mnist(data, capsys):
    assert cli.main(["demo", "--data", str(data), "--epochs", "1"]) == 0
    text = capsys.readouterr().out
    assert "60,000 digits" in text
    assert accuracy(text) > 95


def test_the_doctor_tells_right_kernels_from_wrong(capsys, monkeypatch):
    assert cli.main(["doctor", "--time"]) == 0
    text = capsys.readouterr().out
    assert text.count("agrees with the reference") == text.count("times as fast") >= 7
    assert all(word in text for word in ("torch", "llvmlite", "Threads", "Kernel cache"))
    monkeypatch.setattr(threads, "launch", lambda *arguments: None)
    assert cli.main(["doctor"]) == 1
    assert "FAILED" in capsys.readouterr().out


def refusal(capsys, *arguments):
    assert cli.main(["demo", *map(str, arguments)]) == 1
    [line] = capsys.readouterr().err.splitlines()
    return line


def test_what_is_missing_is_one_clear_line(tmp_path, capsys, monkeypatch):
    assert "is not a folder" in refusal(capsys, "--data", tmp_path / "nowhere")
    assert "has no MNIST/raw" in refusal(capsys, "--data", tmp_path)
    (tmp_path / "MNIST" / "raw").mkdir(parents=True)
    assert "add --download" in refusal(capsys, "--data", tmp_path)
    assert "use --device cpu" in refusal(capsys, "--device", f"cuda:{torch.cuda.device_count()}")
    monkeypatch.setitem(sys.modules, "torchvision.datasets", None)
    assert "pip install torchvision" in refusal(capsys, "--data", tmp_path)


def test_download_asks_torchvision_to_fetch(tmp_path, capsys, monkeypatch):
    def offline(self):
        raise OSError(f"no route for {self.root}")

    monkeypatch.setattr("torchvision.datasets.MNIST.download", offline)
    assert f"no route for {tmp_path}" in refusal(capsys, "--data", tmp_path, "--download")


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    def python(*arguments):
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, text=True)

    python("-m", "build", "--wheel", "--no-isolation", "--outdir", ".", Path(__file__).parents[1])
    python("-m", "zipfile", "--extract", *tmp_path.glob("*.whl"), ".")
    assert (tmp_path / "spiking" / "py.typed").exists()
    assert (tmp_path / "spiking" / "demo" / "CREDIT.md").exists()
    assert python("-c", "import spiking; print(spiking.__file__)").startswith(str(tmp_path))
    assert accuracy(python("-m", "spiking", "demo", "--epochs", "1")) > 80
