"""Blocks and networks under `torch.compile(fullgraph=True)` and `torch.export`."""

import copy
import gc
import shutil

import pytest
import torch
from helpers import classifier, close, gradients, spikes
from test_blocks import conv_block, images, lif, outcome
from torch import nn

import spiking as sp
from spiking.network.numbered import HAS_OPERATOR

pytestmark = pytest.mark.skipif(not HAS_OPERATOR, reason="this PyTorch gets a graph break instead")


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.scale = conv_block(), nn.Parameter(torch.tensor(1.5))
        self.body = sp.Block(nn.Conv2d(8, 8, 1), nn.BatchNorm2d(8), lif())

    def forward(self, x):
        x = self.stem(x * self.scale) * self.scale
        return (x + self.body(x) + self.body(x)).tanh()


@pytest.fixture(autouse=True)
def _fresh(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "inductor"))
    torch.compiler.reset()


def compiled(module, backend="aot_eager"):
    return torch.compile(module, fullgraph=True, backend=backend)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_module_with_blocks_compiles_whole(backend):
    if backend == "inductor" and not shutil.which("g++"):
        pytest.skip("the default compiler needs a C++ compiler")
    model = Residual().double()
    twin, fast = copy.deepcopy(model), compiled(model, backend)
    for _ in range(2):
        x = images()
        close(outcome(fast, x), outcome(twin, x))


def test_shapes_modes_and_weights_may_change():
    model = Residual().double().to(memory_format=torch.channels_last)
    twin, fast = copy.deepcopy(model), compiled(model)
    for training, shape in [(True, (3, 2)), (True, (4, 5)), (False, (4, 3, 6))]:
        x = images(*shape)
        close(outcome(fast.train(training), x), outcome(twin.train(training), x))
        for each in (model, twin):
            each.body[0].weight.data *= 2
    with torch.inference_mode():
        close(fast(x), twin(x))


def test_passes_may_interleave_and_leave_nothing_behind():
    from spiking.network import custom_op

    block = conv_block()
    fast, x = compiled(block), images()
    both = [fast(x), fast(-x)]
    close(gradients(both, block.parameters()), gradients([block(x), block(-x)], block.parameters()))
    fast(x)
    del both
    gc.collect()
    assert not custom_op._recorded


def test_two_calls_draw_their_own_numbers():
    block = sp.Block(nn.Dropout(0.5))
    assert compiled(lambda x: block(x) - block(x))(torch.ones(2, 3, 50, requires_grad=True)).any()


def test_a_network_compiles_whole():
    net, x = classifier(recurrent=True, delay=2.0), spikes(9, 3, 6)
    net.trace = sp.Readout(net.hidden, "trace")
    lengths = torch.tensor([9, 4, 6])
    found, expected = compiled(net)(x, lengths=lengths), net(x, lengths=lengths)
    close(found, expected)
    close(
        gradients(found.values(), net.parameters()), gradients(expected.values(), net.parameters())
    )
    net = sp.Sequential(
        sp.Input(6, sp.Constant()), nn.Linear(6, 4), lif(), batch_first=True
    ).double()
    close(
        outcome(compiled(net), x[0], lambda m, x: m(x, steps=5)),
        outcome(net, x[0], lambda m, x: m(x, steps=5)),
    )


def test_a_plastic_network_is_left_to_itself():
    net, x = classifier(), spikes(9, 3, 6)
    net.rule = sp.OnlineSTDP(net.fc1)
    twin = copy.deepcopy(net)
    close(torch.compile(net, backend="aot_eager")(x), twin(x))
    close(net.fc1.weight, twin.fc1.weight)


@pytest.mark.parametrize("strict", [False, True])
def test_export_keeps_the_operator_and_its_gradient(strict):
    model, x = Residual().double(), images()
    twin = copy.deepcopy(model)
    program = torch.export.export(model, (x,), strict=strict)
    assert str(program.graph).count("spiking.run") == 3
    exported = program.module()
    found, expected = exported(x), twin(x)
    close(found, expected)
    names = [name for name, _ in twin.named_parameters()]
    close(
        gradients([found], map(exported.get_parameter, names)),
        gradients([expected], twin.parameters()),
    )
    close(dict(exported.named_buffers()), dict(twin.named_buffers()))


def test_an_exported_program_takes_any_length_and_batch_and_can_be_saved(tmp_path):
    block = conv_block().eval()
    sizes = {0: torch.export.Dim("steps"), 1: torch.export.Dim("batch")}
    torch.export.save(
        torch.export.export(block, (images(),), dynamic_shapes=(sizes,)), tmp_path / "block.pt2"
    )
    x = images(7, 5)
    close(torch.export.load(tmp_path / "block.pt2").module()(x), block(x))


def test_the_reference_engine_is_exported_as_plain_operations():
    block, x = conv_block(engine="reference").eval(), images()
    program = torch.export.export(block, (x,), strict=False)
    assert "spiking" not in str(program.graph)
    close(program.module()(-x), block(-x))


def test_run_sets_the_compiled_code_aside():
    model, x = Residual().double().eval(), images()
    close(dict(sp.run(compiled(model), x).state), dict(sp.run(model, x).state))


def test_a_tensor_from_outside_is_refused_rather_than_left_without_a_gradient():
    gain = torch.tensor(2.0, requires_grad=True)
    block = sp.Block(nn.Linear(3, 3), sp.Rate(lambda x: x * gain))
    with pytest.raises(RuntimeError, match="no parameter of its block"):
        compiled(block)(torch.rand(2, 2, 3))
