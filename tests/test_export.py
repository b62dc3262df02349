"""Modules with blocks, taken out as ONNX and as NIR; with quantised weights too."""

import pytest
import torch
from helpers import close, spikes
from torch import nn
from torch.nn.utils import parametrize, prune

import spiking as sp


class Residual(nn.Module):
    def __init__(self, reduce=lambda y: y):
        super().__init__()
        lif = sp.LIF(sp.Learnable(torch.linspace(2, 4, 4), 2.0, 4.0), threshold=0.5)
        self.stem = sp.Block(nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4), lif)
        self.body = sp.Block(
            nn.Conv2d(4, 4, 1, bias=False), nn.BatchNorm2d(4), sp.IF(), sp.Dropout()
        )
        self.pool = sp.Block(nn.AdaptiveAvgPool2d(2))
        loop = sp.Recurrent(sp.CubaLIF(v_rest=0.1), nn.Linear(5, 5))
        self.memory = sp.Block(nn.Linear(16, 5), nn.BatchNorm1d(5), loop)
        self.head, self.reduce = nn.Linear(5, 3), reduce

    def forward(self, x):
        x = self.stem(x)
        return self.reduce(self.head(self.memory(self.pool(x + self.body(x)).flatten(2))))


def trained(module, x):
    for norm in (each for each in module.modules() if hasattr(each, "running_mean")):
        norm.momentum = 1.0
        nn.init.uniform_(norm.weight, 0.5, 2.0)
        nn.init.uniform_(norm.bias, 0.0, 0.5)
    module(x)
    return module


def session_of(module, x, path, **options):
    runtime = pytest.importorskip("onnxruntime")
    rest = sp.to_onnx(module, x, path / "model.onnx", **options)
    session = runtime.InferenceSession(path / "model.onnx")
    names = [each.name for each in session.get_outputs()]

    def call(feeds):
        found = session.run(None, {name: y.numpy() for name, y in feeds.items()})
        return dict(zip(names, map(torch.from_numpy, found), strict=True))

    return call, rest


def test_an_onnx_model_streams(tmp_path):
    x = spikes(12, 2, 2, 4, 4).float()
    module = trained(Residual(), x)
    prune.l1_unstructured(module.head, "weight", 0.3)
    call, rest = session_of(module, x[:1], tmp_path)
    assert (module.training, module.stem.engine) == (True, "auto")
    expected, state = sp.run(module.eval(), x), {}
    assert expected.output.std(0).min() > 0
    for step, y in zip(x.split(1), expected.output.split(1), strict=True):
        found = call({"input": step, **state})
        close(found["output"], y, 1e-5)
        state = {name: found[f"next.{name}"] for name in rest}
    close(state, dict(expected.state), 1e-4)
    close(call({"input": x[:1], **rest}), call({"input": x[:1]}))


def test_a_converted_relu_network_goes_to_onnx_as_calibrated(tmp_path):
    ann = nn.Sequential(nn.Linear(4, 9), nn.ReLU(), nn.Linear(9, 9), nn.ReLU(), nn.Linear(9, 2))
    snn = sp.from_ann(ann, x := torch.randn(50, 4))
    call, _ = session_of(snn, x, tmp_path, steps=2)
    close(call({"input": x})["output"], snn(x, steps=2), 1e-5)


def test_a_network_with_delays_and_a_rule_goes_to_onnx(tmp_path):
    net = sp.Network()
    net.a, net.b = sp.Input(3), sp.Input(2, sp.Constant())
    net.cells = sp.NeuronGroup(4, sp.AdLIF(2.0, refractory=2.0, threshold=0.2))
    net.late = sp.Dense(net.a, net.cells, 0.5, delay=sp.Learnable(1.5, max=3.0), spread=1.0)
    net.link = sp.Dense(net.b, net.cells, delay=2.0)
    net.loop = sp.Sparse(net.cells, net.cells, indegree=2)
    net.rule = sp.OnlineSTDP(net.link)
    net.count, net.trace = sp.Readout(net.cells, "sum"), sp.Readout(net.cells, "trace")
    x = {"a": spikes(3, 2, 3, rate=0.8).float(), "b": torch.rand(2, 2)}
    call, rest = session_of(net, x, tmp_path)
    first = call(x)
    second = call(x | {name: first[f"next.{name}"] for name in rest})
    expected = net.eval().run(x, state=net.run(x).state)
    close({key: second[f"output.{key}"] for key in expected.output}, expected.output)
    close(second["next.cells.w"], expected.state["cells.w"], 1e-5)
    assert first["output.count"].any()
    net.b.encoder = sp.Latency()
    with pytest.raises(ValueError, match="cannot have the spikes of 'b'"):
        sp.to_onnx(net, x, tmp_path / "other.onnx")


@pytest.mark.parametrize("reduce", [lambda y: y, lambda y: y.mean(0)])
def test_a_module_goes_to_nir_with_its_batch_norms_folded(reduce):
    x = spikes(12, 3, 2, 4, 4)
    module = trained(Residual(reduce).double(), x)
    graph = sp.to_nir(module, x)
    assert all(each.training for each in module.modules())
    assert {"stem_0", "stem_2", "memory_2_feedback", "head"} <= graph.nodes.keys()
    assert not graph.nodes.keys() & {"stem_1", "body_1"}
    close(sp.from_nir(graph).double()(x), module.eval()(x), 1e-6)


def test_a_block_and_a_converted_model_go_to_nir():
    jelly = pytest.importorskip("spikingjelly.activation_based.model.sew_resnet")
    from spikingjelly.activation_based import functional, neuron

    x = spikes(6, 2, 4, 3, 3).float()
    model = jelly.BasicBlock(4, 4, cnf="ADD", spiking_neuron=neuron.IFNode, v_threshold=0.25)
    functional.set_step_mode(model, "m")
    for module in (
        sp.from_spikingjelly(model),
        sp.Block(nn.Conv2d(4, 2, 1), sp.IF(threshold=0.25)),
    ):
        close(sp.from_nir(sp.to_nir(module, x))(x), module.eval()(x))


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (lambda: Residual(lambda y: y.relu()), "the relu of the node"),
        (lambda: sp.Block(nn.MaxPool2d(2), sp.IF()), "'0': it has no max pooling"),
        (lambda: sp.Block(nn.BatchNorm2d(2), sp.IF()), "'0': it has no BatchNorm2d"),
        (lambda: sp.Block(sp.AdLIF()), "no neuron like AdLIF"),
        (lambda: nn.Sequential(sp.Block(sp.IF()), nn.Tanh()), "'1', a Tanh, has to be in a Block"),
        (lambda: nn.Sequential(sp.Block(sp.IF()), sp.Block(sp.IF(), dt=2.0)), "one dt"),
    ],
)
def test_what_nir_lacks_is_refused_by_name(module, message):
    with pytest.raises(ValueError, match=message):
        sp.to_nir(module(), torch.zeros(1, 1, 2, 4, 4))


def test_quantised_weights_train_fused_and_are_exported_as_trained(tmp_path):
    qat = pytest.importorskip("torchao.quantization.qat")
    block = sp.Block(
        nn.Linear(6, 8), sp.LIF(threshold=0.5), nn.Linear(8, 2), sp.LI(), engine="fused"
    )
    for layer in block[::2]:
        config = qat.IntxFakeQuantizeConfig(torch.int3, "per_channel")
        parametrize.register_parametrization(layer, "weight", qat.IntxFakeQuantizer(config))
    x, labels = spikes(4, 16, 6).float(), torch.arange(16) % 2
    optimiser, losses = torch.optim.Adam(block.parameters(), 0.05), []
    for _ in range(40):
        optimiser.zero_grad()
        losses.append(nn.functional.cross_entropy(block(x).mean(0), labels))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 2
    assert "event-driven" in sp.explain(block)
    weight = torch.from_numpy(sp.to_nir(block, x).nodes["0"].weight)
    assert weight.equal(block[0].weight)
    levels = weight / (block[0].parametrizations.weight.original.abs().amax(1, True) / 3.5)
    close(levels, levels.round(), 1e-4)
    close(session_of(block, x, tmp_path)[0]({"input": x})["output"], block(x), 1e-5)
