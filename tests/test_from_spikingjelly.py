"""Models of SpikingJelly's own, converted, against the originals."""

import copy
import pickle

import pytest
import torch
from helpers import close, gradients, seed, spikes
from torch import nn

import spiking as sp

pytest.importorskip("spikingjelly")
from spikingjelly.activation_based import functional, layer, neuron, surrogate
from spikingjelly.activation_based.model import (
    parametric_lif_net,
    sew_resnet,
    spiking_resnet,
    spiking_vgg,
)


def same(model, x, tolerance=1e-9):
    """Compare them in training and then in evaluation, and return the converted one."""
    functional.set_step_mode(model.double(), "m")
    converted = sp.from_spikingjelly(model)
    assert [*converted.state_dict()] == [*model.state_dict()]
    assert [*dict(converted.named_parameters())] == [*dict(model.named_parameters())]
    x = x.double().requires_grad_()
    for training in (True, False):
        results = []
        for each in (model, converted):
            seed(1)
            y = each.train(training)(x)
            functional.reset_net(each)
            results.append([y, gradients([y], [x, *each.parameters()]), each.state_dict()])
        assert results[0][1][0].any()
        close(*results, tolerance)
    return converted


def blocks_of(module):
    return [
        [type(x).__name__ for x in each] for each in module.modules() if isinstance(each, sp.Block)
    ]


@pytest.mark.parametrize("v_reset", [0.0, -0.3, None])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("IFNode", {}),
        ("LIFNode", {"tau": 3.0}),
        ("LIFNode", {"decay_input": False, "detach_reset": True}),
        ("ParametricLIFNode", {"init_tau": 3.0}),
        ("ParametricLIFNode", {"decay_input": False}),
        ("QIFNode", {"a0": 0.7, "v_rest": 0.1}),
        ("EIFNode", {"delta_T": 1.3, "v_rest": 0.1}),
    ],
)
def test_each_neuron(name, options, v_reset):
    node = getattr(neuron, name)(v_threshold=0.8, v_reset=v_reset, **options)
    same(node, 2 * torch.rand(8, 3, 5))


@pytest.mark.parametrize(
    "name",
    [
        "Sigmoid",
        "ATan",
        "Erf",
        "Rect",
        "SoftSign",
        "SuperSpike",
        "PiecewiseExp",
        "PiecewiseQuadratic",
        "PiecewiseLeakyReLU",
    ],
)
def test_each_surrogate(name):
    same(neuron.LIFNode(surrogate_function=getattr(surrogate, name)(1.5)), 3 * torch.rand(8, 3, 5))


def test_sew_resnet_18():
    converted = same(
        sew_resnet.sew_resnet18(cnf="ADD", spiking_neuron=neuron.IFNode, num_classes=5),
        torch.randn(2, 2, 3, 32, 32),
        1e-7,
    )
    blocks = blocks_of(converted)
    assert blocks[0] == ["Conv2d", "BatchNorm2d", "Neurons", "MaxPool2d"]
    assert blocks[1] == ["Conv2d", "BatchNorm2d", "Neurons"] * 2
    assert blocks.count(["Conv2d", "BatchNorm2d", "Neurons"]) == 3
    assert "stepped" not in sp.explain(converted)


def test_the_gesture_network():
    model = parametric_lif_net.DVSGestureNet(4, neuron.ParametricLIFNode, v_threshold=0.1)
    assert len(blocks_of(same(model, spikes(3, 2, 2, 128, 128)))) == 1


def test_a_resnet_that_adds_before_its_neurons():
    block = spiking_resnet.BasicBlock(8, 8, spiking_neuron=neuron.LIFNode, v_threshold=0.5)
    same(block, spikes(3, 2, 8, 5, 5))


def test_a_vgg():
    model = spiking_vgg.SpikingVGG([8, "M", 512], True, num_classes=3, spiking_neuron=neuron.IFNode)
    model.avgpool, model.classifier = (
        layer.AdaptiveAvgPool2d(1),
        nn.Sequential(layer.Linear(512, 3)),
    )
    same(model, torch.randn(2, 2, 3, 6, 6))


class Tangled(nn.Module):
    """It uses a layer twice, branches on a shape, and gives its last layer no sequence."""

    def __init__(self, branches):
        super().__init__()
        self.front = layer.SeqToANNContainer(nn.Linear(5, 5), nn.BatchNorm1d(5))
        self.first, self.second = neuron.LIFNode(v_threshold=0.2), neuron.IFNode(v_threshold=0.2)
        self.twice, self.head, self.branches = layer.Linear(5, 5), layer.Linear(5, 2), branches

    def forward(self, x):
        x = self.first(self.front(x if not self.branches or x.shape[0] > 1 else -x))
        return self.head(self.twice(self.second(self.twice(x))).mean(0))


@pytest.mark.parametrize("branches", [False, True])
def test_any_forward_keeps_its_meaning(branches):
    blocks = blocks_of(same(Tangled(branches), torch.randn(6, 4, 5)))
    assert blocks == [["Linear", "BatchNorm1d"] * (not branches) + ["Neurons"], ["Neurons"]]


def small():
    layers = layer.Linear(5, 6), neuron.ParametricLIFNode(v_threshold=0.1), layer.Linear(6, 2)
    functional.set_step_mode(model := nn.Sequential(*layers), "m")
    return model


def test_it_loads_copies_and_carries_state():
    model, other, x = small(), small(), torch.randn(6, 3, 5)
    model(x)  # This leaves a voltage with a graph behind it.
    converted = sp.from_spikingjelly(model)
    other[1].w.data.fill_(0.7)
    converted.load_state_dict(other.state_dict())
    expected = other(x)
    for each in (converted, copy.deepcopy(converted), pickle.loads(pickle.dumps(converted))):
        close(each(x), expected, 1e-6)
    first = sp.run(converted, x[:2])
    close(sp.run(converted, x[2:], first.state).output, expected[2:], 1e-6)
    given = {name: 0 * each.detach() for name, each in converted.named_parameters()}
    assert not torch.func.functional_call(converted, given, x).any()
    close(torch.compile(converted, backend="aot_eager")(x), expected, 1e-6)
    assert converted[0].out_features == 6


def test_a_layer_of_a_run_cannot_be_called_alone():
    converted, x = sp.from_spikingjelly(small()), torch.randn(6, 3, 5)
    for misuse in (lambda: torch.relu(converted[0](x)), lambda: converted[1](x)):
        with pytest.raises(TypeError, match="0, 1, 2 are compiled together"):
            misuse()


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (lambda: neuron.IzhikevichNode(step_mode="m"), "'0', a IzhikevichNode: it has state"),
        (lambda: layer.SynapseFilter(step_mode="m"), "SynapseFilter"),
        (lambda: neuron.LIFNode(), "set_step_mode"),
        (lambda: neuron.LIFNode(step_mode="m", store_v_seq=True), "v_seq"),
        (lambda: neuron.IFNode(surrogate_function=surrogate.S2NN(), step_mode="m"), "S2NN"),
        (lambda: nn.ReLU(), "no neurons"),
    ],
)
def test_what_is_not_known_is_refused_by_name(module, message):
    with pytest.raises(ValueError, match=message):
        sp.from_spikingjelly(nn.Sequential(module()))
