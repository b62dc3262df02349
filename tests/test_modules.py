"""Ordinary modules that hold blocks and networks: state, reports, files and the ready models."""

import copy

import pytest
import torch
from helpers import agree, classifier, close, gradients, spikes
from test_blocks import lif, outcome
from torch import nn
from torch.utils.checkpoint import checkpoint

import spiking as sp


class Model(nn.Module):
    """It has a block that is called twice, one under two names, a network and a plain layer."""

    def __init__(self):
        super().__init__()
        self.stem = sp.Block(nn.Linear(4, 6), nn.BatchNorm1d(6), lif())
        self.body = nn.Sequential(twice := sp.Block(nn.Linear(6, 6), lif()), twice)
        self.net = sp.Sequential(sp.Input(6), sp.Recurrent(lif(), nn.Linear(6, 6)))
        self.head = nn.Linear(6, 2)

    def forward(self, x, skip=False):
        x = self.stem(x)
        return self.head(self.net(x if skip else x + self.body(x)))


@pytest.fixture
def model():
    return Model().double().eval()


@pytest.fixture
def x():
    return 2 * torch.randn(8, 3, 4).double()


def test_pieces_add_up_to_the_whole_run(model, x):
    names = ["stem.2.v", "body.0.1.spikes", "body.0#2.1.v", "net.1.spikes"]
    whole, first = sp.run(model, x, record=names), sp.run(model, x[:3], record=names)
    second = sp.run(model, x[3:], first.state, names)
    close(whole.output, model(x))
    close({name: torch.cat([first[name], second[name]]) for name in names}, dict(whole))
    close(dict(second.state), dict(whole.state))
    joined = torch.cat([first.output, second.output])
    close(gradients([joined], model.parameters()), gradients([model(x)], model.parameters()))
    assert second.state.step == 8
    assert [*whole.state] == [
        "stem.2.v",
        "body.0.1.v",
        "body.0#2.1.v",
        "net.1.v",
        "net.1.feedback.in_flight",
    ]


def test_a_block_that_is_passed_by_keeps_its_state(model, x):
    before = sp.run(model, x).state
    close(sp.run(model, x, before, skip=True).state["body.0#2.1.v"], before["body.0#2.1.v"])


def test_run_takes_a_network_or_a_block_itself(x):
    net, given = classifier(), spikes(5, 2, 6)
    found, expected = sp.run(net, given, record="hidden.v"), net.run(given, record="hidden.v")
    close(
        [found.output, dict(found), dict(found.state)],
        [expected.output, dict(expected), dict(expected.state)],
    )
    assert [*sp.run(sp.Block(lif(), sp.Block(lif())), x).state] == ["0.v", "1.0.v"]


def test_run_can_recompute(model, x):
    twin = copy.deepcopy(model.train())
    close(outcome(model, x, lambda m, x: sp.run(m, x, recompute=True).output), outcome(twin, x))


def test_mistakes_in_a_run_are_named(model, x):
    with pytest.raises(sp.GraphError, match=r"'stem.2.spike'; did you mean 'stem.2.spikes'"):
        sp.run(model, x, record="stem.2.spike")
    with pytest.raises(sp.GraphError, match="does not start with the path"):
        sp.run(model, x, record="head.v")
    for name in ("stem.7.v", "other.v"):
        with pytest.raises(ValueError, match="no state variable of this module"):
            sp.run(model, x, sp.State({name: x[0]}))
    with pytest.raises(ValueError, match="batch size"):
        sp.run(model, x[:, :2], sp.run(model, x).state)
    with pytest.raises(ValueError, match="holds no Block"):
        sp.run(nn.Linear(4, 4), x)
    close(model(x), sp.run(model, x).output)


def test_a_checkpoint_works_but_cannot_carry_state(model, x):
    expected = outcome(model, x)
    stem = model.stem.forward
    model.stem.forward = lambda x: checkpoint(stem, x, use_reentrant=False)
    close(outcome(model, x), expected)
    with pytest.raises(RuntimeError, match="within a checkpoint"):
        sp.run(model, x)


def test_reports(model, x):
    assert "stem: Block: not called yet" in sp.explain(model)
    before = copy.deepcopy(model.train().state_dict())
    rows = {row.split()[0]: row.split()[1:] for row in sp.summary(model, x).splitlines()}
    assert rows["stem.0"] == ["Linear", "6", "30", "all", "steps", "at", "once"]
    assert rows["stem.2"] == ["LIF", "6", "0", "fused"]
    assert rows["head"] == ["Linear", "14", "PyTorch"]
    assert rows["net.1.feedback"][-2:] == ["42", "fused"]
    assert rows["Total"] == ["140"]
    text = sp.explain(model)
    assert all(
        f"{path}: dt 1 ms" in text for path in ("stem: Block", "body.0: Block", "net: Sequential")
    )
    close(model.state_dict(), before)
    with pytest.raises(sp.GraphError, match=r"stem\.2\.spikes"):
        sp.explain(model, record="stem.2.spike")


def test_activity_counts_blocks_and_the_layers_between_them():
    conv = sp.Block(
        nn.Conv2d(1, 2, 3, padding=1), nn.BatchNorm2d(2), sp.IF(threshold=-9.0), nn.MaxPool2d(2)
    )
    model, x = nn.Sequential(conv, nn.Flatten(2), nn.Linear(8, 5)), torch.zeros(3, 1, 1, 4, 4)
    x[0, 0, 0, 0, 0], x[1, 0, 0, 1, 1] = 1, 0.5
    found = sp.activity(model, x)
    assert found.operations == {"2": 3 * 8 * 5, "0.0": 2 * (4 + 9), "0.1": 0, "0.3": 3 * 32}
    assert found.multiplications["0.0"] == 2 * 9
    assert [*found.rates] == ["0.2"]
    assert (found.rates["0.2"] == 1000).all()
    assert not found.uncounted


def test_a_module_is_saved_with_its_state(model, x, tmp_path):
    model.train()(x)
    state = sp.run(model.eval(), x).state
    sp.save(model, path := tmp_path / "model", state)
    again = sp.load(path, into=Model().double().eval())
    close(sp.run(again, x, sp.load_state(path)).output, sp.run(model, x, state).output, 0)
    with pytest.raises(sp.FileError, match="pass it as into="):
        sp.load(path)
    with pytest.raises(sp.FileError, match="another network"):
        sp.load(path, into=sp.Block(nn.Linear(2, 2)))


class Gate(nn.Module):
    def forward(self, x, y):
        return x.mul_(y.sum(1, keepdim=True).sigmoid())


def merging(*, loop):
    net = sp.Network()
    net.a, net.b, net.cells = sp.Input(3), sp.Input(3), sp.NeuronGroup(3, lif())
    net.gate = sp.ModuleConnection([net.a, net.cells if loop else net.b], net.cells, Gate())
    net.shortcut = sp.Wire(net.b, net.cells, delay=2.0, target="inh")
    net.readout = sp.Readout(net.cells, "trace")
    return net.double()


@pytest.mark.parametrize("loop", [False, True])
def test_wires_and_modules_of_several_inputs(loop, tmp_path):
    net, x = merging(loop=loop), {"a": 3 * torch.rand(7, 2, 3).double(), "b": spikes(7, 2, 3)}
    x["a"].requires_grad_()
    found = agree(net, x, engine="auto", record="cells.input")
    first, second = x["a"], found["output "] if loop else x["b"]
    expected = first * second.sum(2, keepdim=True).sigmoid()
    late = lambda x, steps: torch.cat([0 * x[:steps], x[: len(x) - steps]])  # noqa: E731
    close(found["record cells.input"], late(expected, int(loop)) - late(x["b"], 2))
    assert not [*net.parameters()]
    sp.save(net, tmp_path / "net")
    close(sp.load(tmp_path / "net", classes=[Gate])(x), net(x))
    assert "a and " in sp.summary(net)


def test_mistakes_in_wiring_are_named():
    net = merging(loop=False)
    with pytest.raises(sp.GraphError, match="as many neurons at both ends"):
        sp.Wire(sp.Input(4), net.cells)
    with pytest.raises(ValueError, match="several inputs"):
        sp.to_nir(net)
    net.gate = sp.ModuleConnection([net.a, sp.Input(3)], net.cells, Gate())
    with pytest.raises(sp.GraphError, match="not in the network"):
        net.explain()


MODELS = {
    "sew": lambda: sp.models.SEWResNet(5, depths=(1, 1), width=8, neuron=lif()),
    "vgg": lambda: sp.models.SpikingVGG(5, size=8, stages=[[8], [8]], neuron=lif()),
    "gesture": lambda: sp.models.GestureNet(
        5, channels=3, size=8, width=8, depth=2, hidden=9, neuron=lif()
    ),
    "spikformer": lambda: sp.models.Spikformer(5, width=16, depth=1, heads=2, neuron=lif()),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_ready_models_agree_with_the_reference_engine(name):
    model, x, results = MODELS[name]().double(), torch.randn(3, 4, 3, 8, 8).double(), []
    for engine in ("reference", "fused"):
        twin = copy.deepcopy(model)
        for block in (each for each in twin.modules() if isinstance(each, sp.Block)):
            block.engine = engine
        torch.manual_seed(0)
        results.append(outcome(twin, x))
    close(*results)
    assert results[0][0].shape == (3, 4, 5)
    assert results[0][1].any()


def test_sew_resnet_18_is_spikingjellys():
    pytest.importorskip("spikingjelly")
    from spikingjelly.activation_based import functional, neuron, surrogate
    from spikingjelly.activation_based.model.sew_resnet import sew_resnet18

    options = {"surrogate_function": surrogate.ATan(), "detach_reset": True, "num_classes": 7}
    theirs = sew_resnet18(cnf="ADD", spiking_neuron=neuron.LIFNode, **options).double()
    functional.set_step_mode(theirs, "m")
    ours = sp.models.SEWResNet(7).double()
    ours.load_state_dict(dict(zip(ours.state_dict(), theirs.state_dict().values(), strict=True)))
    x = torch.randn(3, 2, 3, 32, 32).double()
    found = outcome(ours, x)
    close(found, outcome(theirs, x))
    assert found[1].any()
