"""The Triton kernels, without a GPU: under Triton's interpreter, and compiled for two GPUs."""

import json
import os
import subprocess
import sys
import warnings

import pytest
import torch
from helpers import agree, cells, classifier, close, gradients, spikes
from hypothesis import given, settings
from test_batch_norm import saved_bytes
from test_blocks import blocks, check_random_block, lif
from test_operations import KINKED, SMOOTH, Functions
from test_random_graphs import engine_for, networks, plastic_networks

import spiking as sp
from spiking.backend import targets
from spiking.backend.cuda import compiler

pytest.importorskip("triton")
pytestmark = [
    pytest.mark.skipif(torch.cuda.is_available(), reason="the engine tests run on the GPU itself"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # NumPy's, about lanes that are masked.
]


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    monkeypatch.setitem(targets.TARGETS, "cpu", targets.CUDA._replace(checked=False))


class Laplace(sp.Surrogate):
    def derivative(self, x):
        return torch.exp(-x.abs())


class Quadratic(sp.NeuronModel):
    tau: sp.Value = 10.0
    surrogate: sp.Surrogate = Laplace()

    def state(self):
        return {"v": 0.0, "w": 0.0}

    def step(self, s, dt):
        v = s.v + (s.v * (s.v - 0.5) - s.w) * dt / self.tau + s.input
        s.spikes = self.surrogate(v - 1)
        s.v, s.w = torch.where(s.spikes > 0, 0.0, v), s.w * 0.9 + 0.1 * s.spikes


EACH = torch.linspace(4, 9, 5, dtype=torch.float64)
MODELS = {
    "LIF, STBP": (sp.LIF(sp.Learnable(EACH), refractory=2.0), 1),
    "IF, STCA": (sp.IF(reset="subtract", surrogate=sp.STCA(), detach_reset=False), 1),
    "ALIF, ATan": (sp.ALIF(EACH, adaptation=sp.Learnable(0.1), surrogate=sp.ATan()), 1),
    "CubaLIF, Sigmoid": (sp.CubaLIF(drive="current", surrogate=sp.Sigmoid()), 4),
    "HomeostaticLIF, SuperSpike": (sp.HomeostaticLIF(surrogate=sp.SuperSpike()), 1),
    "CobaLIF, Triangle": (sp.CobaLIF(surrogate=sp.Triangle(5.0)), 2),
    "Izhikevich": (sp.Izhikevich(), 40),
    "AdEx": (sp.AdEx(), 5000),
    "LI": (sp.LI(), 1),
    "Rate": (sp.Rate(torch.tanh), 1),
    "PoissonSource": (sp.PoissonSource(300.0), 1),
    "Noise": (sp.Noise(tau=3.0), 1),
    "a user's": (Quadratic(sp.Learnable(8.0)), 1),
    "every function": (Functions({**SMOOTH, **KINKED}), 1),
}


def run_model(name, check=agree):
    model, drive = MODELS[name]
    x = (drive * torch.rand(9, 2, 5).double()).requires_grad_()
    record = [f"cells.{each}" for each in getattr(model, "functions", ())]
    return check(cells(model, 5, readout="sum", delay=2.0), x, record=record)


@pytest.mark.parametrize("name", MODELS)
def test_models_and_surrogates(name):
    assert run_model(name)["output "].abs().sum() > 0


def test_functions_at_their_corners():
    functions = {**SMOOTH, **KINKED, "power": lambda x: x**5 + x ** (x * 0)}
    x = (torch.arange(-12, 13).double() / 2).view(1, 1, -1).requires_grad_()
    agree(cells(Functions(functions), 25), x, record=[f"cells.{each}" for each in functions])


@settings(max_examples=settings().max_examples // 2)
@given(networks())
def test_random_networks(net):
    x = torch.rand(5, 2, *net.input.shape).double()[0 if net.input.encoder else ...]
    state = net.run(x, steps=5).state.detach()
    state = sp.State({name: value.requires_grad_() for name, value in state.items()})
    agree(net, x.requires_grad_(), engine=engine_for(net), steps=5, state=state)


@settings(max_examples=settings().max_examples // 2)
@given(plastic_networks())
def test_random_plastic_networks(net):
    with torch.no_grad():
        agree(
            net,
            spikes(5, 2, *net.input.shape)[0 if net.input.encoder else ...],
            engine=engine_for(net),
            steps=5,
        )


def test_wide_offsets_and_several_blocks(monkeypatch):
    monkeypatch.setattr(compiler, "_WIDE", 0)
    agree(cells(sp.LIF(), 300), torch.rand(4, 2, 300).double().requires_grad_())


def test_state_is_float32_under_half_precision():
    net = cells(sp.LI(1e9), 3, engine="fused", readout="last").bfloat16()
    result = net.run(torch.ones(300, 1, 3, dtype=torch.bfloat16))
    assert result.output.dtype == torch.bfloat16
    close(result.state["cells.v"], [[300] * 3])


@pytest.mark.parametrize("fault", ["wrong", "broken"])
def test_a_kernel_that_fails_its_trial_is_not_used(fault, monkeypatch):
    monkeypatch.setitem(targets.TARGETS, "cpu", targets.CUDA)
    net, x = cells(sp.LIF(), 4), torch.rand(6, 3, 4).double().requires_grad_()
    with warnings.catch_warnings(action="error", category=UserWarning):
        expected = agree(net, x)["output "]

    launch = compiler.launch
    mistake = " - " if fault == "wrong" else " + unknown + "
    monkeypatch.setattr(
        compiler, "launch", lambda text, *rest: launch(text.replace(" + x", f"{mistake}x"), *rest)
    )
    with pytest.warns(UserWarning, match="failed its trial") as caught:
        close([net(x), net(x)], [expected] * 2)
    assert sum(each.category is UserWarning for each in caught) == 1
    assert "stepped in PyTorch, because the kernel of" in net.explain()
    net.engine = "fused"
    with pytest.raises(sp.FusionError, match="failed its trial"):
        net(x)


def test_without_triton_every_network_runs(monkeypatch):
    monkeypatch.setitem(targets.TARGETS, "cpu", targets.CUDA)
    monkeypatch.setattr(targets.importlib.util, "find_spec", lambda name: None)
    net = classifier(recurrent=True)
    agree(net, spikes(5, 2, 6), engine="auto")
    assert "Triton is not installed" in net.explain()


COMPILE = """
import json, sys
import triton
from triton.backends.compiler import GPUTarget
from spiking.backend.cuda.compiler import BLOCK, compile_kernel

for k, (text, pointers) in enumerate(json.load(sys.stdin)):
    kernel = compile_kernel(text)
    names = kernel.arg_names[:-2]
    for capability, wide in [(80, False), (90, True)]:
        real = "*fp64" if wide and k % 4 == 3 else "*fp32"
        signature = {name: real if n < pointers else "i32" for n, name in enumerate(names)}
        source = triton.compiler.ASTSource(kernel, signature, {"BLOCK": BLOCK, "WIDE": wide})
        target = GPUTarget("cuda", capability, 32)
        made = triton.compile(source, target, {"enable_fp_fusion": False})
        print(capability, len(made.asm["cubin"]) > 0)
"""


def test_kernels_compile_for_sm_80_and_sm_90(monkeypatch, tmp_path):
    texts = {}
    monkeypatch.setattr(
        compiler, "launch", lambda text, _, tensors, __: texts.update({text: len(tensors)})
    )

    def both_ways(net, x, **options):
        result = net.run(x, **options)
        gradients([result.output, *result.values()], [x])

    for name in MODELS:
        run_model(name, both_ways)
    sp.DiehlCook(6, 4)(torch.rand(2, 6), steps=1)
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", COMPILE],
        input=json.dumps([*texts.items()]),
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout.splitlines() == ["80 True", "90 True"] * len(texts), done.stderr
    assert len(texts) > 25


@pytest.mark.parametrize("operation", ["max", "mean"])
def test_pooling_on_a_cycle(operation):
    net = cells(sp.LIF(threshold=0.5), (8, 2, 4))
    net.coarse = sp.NeuronGroup((8, 1, 2), sp.LIF(threshold=0.3))
    net.down = sp.Pool(net.cells, net.coarse, 2, operation)
    net.up = sp.Dense(net.coarse, net.cells)
    assert agree(net.double(), spikes(6, 2, 8, 2, 4))["gradient up.weight"].any()


def test_slow_variables_are_compensated():
    net = cells(sp.HomeostaticLIF(sp.Learnable(1e5), threshold=3.0), 3, readout="mean").float()
    options = {"state": sp.State({}, step=2**25), "tolerance": 1e-5}
    assert agree(net, torch.rand(9, 2, 3), **options)["tensor cells.theta"].all()


@settings(max_examples=settings().max_examples // 2)
@given(blocks())
def test_random_blocks(drawn):
    check_random_block(*drawn, 1, sizes=((2, 2, 16),) * 3)


def test_spikes_are_kept_as_bytes():
    layers = [torch.nn.Linear(16, 16), torch.nn.BatchNorm1d(16), lif()]
    x = torch.randn(4, 50, 16)
    assert 2.25 < saved_bytes(sp.Block(*layers, *layers), x) / x.nbytes < 2.3
