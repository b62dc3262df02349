"""Encoders, losses, wrapped modules and `Sequential`."""

import math

import pytest
import torch
from helpers import agree, cells, classifier, close, spikes
from torch import nn

import spiking as sp


def encoded(encoder, x, dt=1.0, **options):
    net = sp.Network(dt)
    net.input = sp.Input(x.shape[1:], encoder)
    net.readout = sp.Readout(net.input, "trace")
    return net.run(x, **options)


@pytest.mark.parametrize("dt", [1.0, 0.1])
def test_poisson_rates_do_not_depend_on_dt(dt):
    x = torch.tensor([1.0, 0.25, 0.0]).expand(400, 3)
    counts = encoded(sp.Poisson(max_rate=100), x, dt, duration=1000).output.sum(0)
    assert counts.mean(0).tolist() == pytest.approx([100, 25, 0], rel=0.03)
    assert counts[:, 0].var() == pytest.approx(100 * (1 - dt / 10), rel=0.25)


def test_poisson_follows_the_seed_however_the_run_is_split():
    x, found = torch.rand(3, 50), []
    for pieces in ([8], [3, 5]):
        torch.manual_seed(5)
        found.append(torch.cat([encoded(sp.Poisson(500), x, steps=n).output for n in pieces]))
    assert torch.equal(*found)
    assert not torch.equal(found[0], sp.Poisson(500)(x, 8))


def test_latency():
    x = torch.tensor([[1.0, 0.5, 0.01, 0.0]])
    assert sp.Latency()(x, 5).nonzero().tolist() == [[0, 0, 0], [2, 0, 1], [4, 0, 2]]
    encoder = sp.Latency(5.0, threshold=0.1)
    rest = encoded(encoder, x, steps=5, state=encoded(encoder, x, steps=2).state).output
    assert rest.nonzero().tolist() == [[0, 0, 1], [3, 0, 0]]


def test_constant_equals_a_repeated_input_in_values_and_gradients(engine):
    net, x = classifier(engine), torch.rand(2, 6).double().requires_grad_()
    repeated = net(x.expand(7, 2, 6))
    net.input.encoder = sp.Constant()
    close(net(x, steps=7), repeated)
    close(*(torch.autograd.grad(y.sum(), [x, net.fc1.weight]) for y in (net(x, steps=7), repeated)))
    assert "fc1: once per run" in net.explain()


@pytest.mark.parametrize(
    ("encoder", "value", "options", "message"),
    [
        (sp.Poisson(2000), 1, {"steps": 1}, "at most 1000 Hz"),
        (sp.Poisson(), 255, {"steps": 1}, "divide 8-bit pixels by 255"),
        (sp.Latency(), -0.5, {"steps": 1}, "from 0 to 1"),
        (sp.Poisson(), math.nan, {"steps": 1}, "from 0 to 1"),
        (sp.Poisson(), 1, {}, "pass steps= or duration="),
        (sp.Poisson(), 1, {"steps": 0}, "from 1 up"),
        (sp.Poisson(), 1, {"duration": 0.2}, "the run is empty"),
    ],
)
def test_bad_encoding(encoder, value, options, message):
    with pytest.raises(ValueError, match=message):
        encoded(encoder, torch.full((1, 1), value), **options)


def test_losses_have_their_closed_forms():
    x, labels = torch.tensor([[[0.0, 0]], [[1, 0]], [[1, 0]], [[0, 1]]]), torch.tensor([0])

    def entropy(margin):
        return math.log1p(math.exp(-margin))

    assert sp.losses.count_loss(x, labels, correct=4, incorrect=0.5) == (4 + 0.25) / 2
    assert sp.losses.rate_loss(x, labels, scale=2) == pytest.approx(entropy(0.5))
    assert sp.losses.max_voltage_loss(x * torch.tensor([3, 1]), labels) == pytest.approx(entropy(2))
    assert sp.losses.first_spike_loss(x, labels, tau=4, dt=2) == pytest.approx(entropy(1))
    per_step = (entropy(0) + 2 * entropy(1) + entropy(-1)) / 4
    assert sp.losses.per_step_loss(x, labels) == pytest.approx(per_step)
    assert sp.losses.rate_regularizer(x, target=100, dt=2) == (150**2 + 25**2) / 2
    with pytest.raises(ValueError, match=r"\[time, batch, classes\]"):
        sp.losses.rate_loss(x.transpose(0, 1), labels)


@pytest.mark.parametrize(
    ("kind", "loss"),
    [
        ("sum", lambda *x: sp.losses.count_loss(*x, correct=5)),
        ("mean", sp.losses.rate_loss),
        ("max", sp.losses.max_voltage_loss),
        ("first_spike", sp.losses.first_spike_loss),
    ],
)
def test_a_loss_is_the_same_on_a_trace_and_on_its_readout(kind, loss):
    x, labels = torch.rand(9, 4, 3).double().mul(0.4).requires_grad_(), torch.tensor([0, 1, 2, 0])
    found = [loss(cells(sp.LIF(), 3, readout=each)(x), labels) for each in ("trace", kind)]
    close(*found)
    found.append(loss(cells(sp.LIF(), 3, readout=kind)(x, lengths=[9] * 4), labels))
    slopes = [torch.autograd.grad(each, x) for each in found]
    close(slopes[1:], slopes[:1] * 2)


def test_sequential_is_the_same_graph(engine):
    first, second = nn.Linear(6, 9, bias=False), nn.Linear(9, 3, bias=False)
    net = sp.Sequential(
        sp.Input(6), first, sp.LIF(), second, sp.LI(), readout="mean", engine=engine
    )
    same, x = classifier(engine), spikes(20, 2, 6, rate=0.8)
    assert isinstance(net[1], sp.Dense)
    assert net[1].weight is first.weight
    net.double().load_state_dict({"1.weight": same.fc1.weight, "3.weight": same.fc2.weight})
    close(net(x), same(x))


def test_sequential_infers_shapes_through_any_modules():
    layers = {
        "pixels": sp.Input((1, 4, 6)),
        "conv": nn.Conv2d(1, 5, (1, 3), stride=(1, 2)),
        "norm": nn.BatchNorm2d(5),
        "maps": sp.LIF(sp.Learnable(torch.rand(5) + 2)),
        "again": sp.IF(),
        "pool": nn.AvgPool2d(2),
        "flat": nn.Flatten(),
        "drop": nn.Dropout(0.3),
        "fc": nn.Linear(10, 2),
        "clip": nn.ReLU(inplace=True),
    }
    net = sp.Sequential(layers).double()
    assert net.maps.shape == (5, 4, 2)
    assert layers["norm"].num_batches_tracked == 0
    assert agree(net, spikes(6, 3, 1, 4, 6), record="fc_out.r")["output "].shape == (6, 3, 2)


def test_batch_norm_sees_time_and_batch(engine):
    x = torch.randn(5, 3, 2)
    expected = nn.BatchNorm1d(2)(x.flatten(0, 1)).view_as(x)
    close(sp.Sequential(sp.Input(2), nn.BatchNorm1d(2), engine=engine)(x), expected, 1e-6)


def test_dropout_keeps_one_mask_for_the_run(engine):
    net, x = sp.Sequential(sp.Input(50), nn.Dropout(), engine=engine), torch.ones(4, 2, 50)
    y = net(x)
    assert y.unique().tolist() == [0, 2]
    assert (y == y[0]).all()
    assert not torch.equal(net(x), y)
    assert torch.equal(net.eval()(x), x)


def test_a_module_on_a_cycle_is_stepped():
    net = classifier()
    net.loop = sp.ModuleConnection(net.hidden, net.hidden, nn.LayerNorm(9)).double()
    assert "the module LayerNorm is on a cycle" in net.explain()
    assert agree(net, spikes(9, 2, 6), engine="auto")["gradient loop.module.weight"].any()


def test_a_wrapped_linear_layer_on_a_cycle_is_fused():
    net = classifier()
    net.loop = sp.ModuleConnection(net.hidden, net.hidden, nn.Linear(9, 9)).double()
    assert agree(net, spikes(9, 2, 6))["gradient loop.module.weight"].any()


def test_bad_sequences():
    with pytest.raises(TypeError, match="starts with an Input"):
        sp.Sequential(nn.Linear(2, 2))
    with pytest.raises(
        ValueError, match=r"'1'.*cannot follow '0' \(2, 3\).*Linear\(6, 4\) would fit"
    ):
        sp.Sequential(sp.Input((2, 3)), nn.Linear(6, 4))
    with pytest.raises(TypeError, match="layer '1' must be"):
        sp.Sequential(sp.Input(2), sp.LIF)
