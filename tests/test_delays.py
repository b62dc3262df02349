"""Learned delays: with a spread, and in each of their forms."""

import pytest
import torch
from helpers import agree, close, gradients, spikes
from torch.nn.functional import conv1d, pad

import spiking as sp
from spiking.backend.cpu.launch.kernel import kernel_of

KINDS = {
    "dense": sp.Dense,
    "sparse": lambda *ends, **options: sp.Sparse(*ends, p=1.0, **options),
}


def delayed(kind, spread, *, engine="fused", dt=1.0, sizes=(5, 3), longest=6.0):
    net = sp.Network(dt, engine=engine)
    net.input, net.out = sp.Input(sizes[0]), sp.NeuronGroup(sizes[1], sp.Rate())
    delay = sp.Learnable(sp.random.uniform(0, longest), 0.0, longest)
    net.link = KINDS[kind](net.input, net.out, delay=delay, spread=spread)
    net.readout = sp.Readout(net.out, "trace")
    return net.double()


def by_convolution(net, x):
    link, size = net.link, (net.out.size, net.input.size)
    weight, delay = (
        each if each.ndim == 2 else each.view(size[::-1]).T for each in (link.weight, link.delay)
    )
    longest = round(link.max_delay / net.dt)
    distance = net.dt * torch.arange(longest, -1, -1) - delay[..., None]
    if link.spread:
        shares = torch.exp(-(distance**2) / (2 * link.spread**2))
    else:
        shares = (1 - distance.abs() / net.dt).relu()
    kernel = weight[..., None] * shares / shares.sum(2, keepdim=True)
    return conv1d(pad(x.permute(1, 2, 0), (longest, 0)), kernel).permute(2, 0, 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("spread", "dt"), [(0.0, 1.0), (1.5, 1.0), (0.7, 0.5)])
def test_it_is_a_convolution_with_the_shares(engine, kind, spread, dt):
    net, x = delayed(kind, spread, engine=engine, dt=dt), spikes(15, 2, 5).requires_grad_()
    first = net.run(x[:4])
    found, expected = (
        torch.cat([first.output, net(x[4:], state=first.state)]),
        by_convolution(net, x),
    )
    close(found, expected)
    wanted = x, *net.parameters()
    close(gradients([found], wanted), gradients([expected], wanted))


def test_a_wide_layer_is_event_driven_and_keeps_each_spike_once():
    net = delayed("dense", 3.0, sizes=(70, 40), longest=25.0)
    x, saved = spikes(50, 8, 70, rate=0.05).requires_grad_(), []
    assert "one convolution over time" in net.explain()
    with torch.autograd.graph.saved_tensors_hooks(lambda y: saved.append(y) or y, lambda y: y):
        found = net(x)
    assert max(y.numel() for y in saved) <= 26 * 70 * 40
    expected, wanted = by_convolution(net, x), (x, *net.parameters())
    close([found, *gradients([found], wanted)], [expected, *gradients([expected], wanted)])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spread", [0.0, 2.0])
def test_on_a_cycle_a_spike_arrives_whole_and_a_step_late_at_least(kind, spread):
    net = sp.Network()
    net.input, net.cells = sp.Input(1), sp.NeuronGroup(1, sp.Threshold())
    net.wire = sp.Wire(net.input, net.cells)
    delay = sp.Learnable(0.5, max=4.0)
    net.loop = KINDS[kind](net.cells, net.cells, weight=0.5, delay=delay, spread=spread)
    x = torch.eye(7, 1).view(7, 1, 1).double()
    arrived = agree(net.double(), x, record="loop.output")["record loop.output"].flatten()
    close(arrived[[0, 5, 6]], [0, 0, 0])
    close(arrived.sum(), 0.5)
    assert arrived[1] == arrived.max()


@pytest.mark.parametrize("kind", KINDS)
def test_annealing_compiles_nothing_and_a_stream_follows(kind):
    net, x = delayed(kind, 3.0), spikes(9, 2, 5)
    stream = sp.Stream(net)
    net(x).sum().backward()
    stream(x[0])
    before = net.compiled_form(), kernel_of.cache_info().misses
    for net.link.spread in (1.0, 1e-3, 0.0):
        stream.reset()
        close(torch.stack([*map(stream, x)]), y := net(x))
        y.sum().backward()
    close(y, by_convolution(net, x))
    assert (net.compiled_form(), kernel_of.cache_info().misses) == before


@pytest.mark.parametrize("kind", KINDS)
def test_a_delay_at_its_limit_has_the_gradient_that_brings_it_back(engine, kind):
    net = delayed(kind, 0.0, engine=engine, sizes=(1, 1), longest=3.0)
    net.link.delay.data.fill_(3.0)
    net(torch.eye(5, 1).view(5, 1, 1))[2].sum().backward()
    close(net.link.delay.grad, -net.link.weight.detach())


@pytest.mark.parametrize("kind", KINDS)
def test_a_rule_changes_weights_that_have_a_spread(kind):
    net = delayed(kind, 1.0)
    net.rule = sp.OnlineSTDP(net.link)
    with torch.no_grad():
        assert not agree(net, spikes(9, 2, 5))["tensor link.weight"].equal(net.link.weight)


def test_fixed_delays_are_a_matrix_in_training_and_a_list_otherwise():
    net, x = delayed("dense", 0.0), spikes(12, 2, 5).requires_grad_()
    net.link.delay = sp.random.uniform(0, 6)
    assert "convolution over time" in net.explain()
    found = agree(net, x, record="link.input")
    assert "convolution over time" not in net.eval().explain()
    close(agree(net, x, record="link.input"), found)


def test_a_spread_is_saved_and_checked(tmp_path):
    net, x = delayed("dense", 1.5), spikes(9, 2, 5)
    sp.save(net, tmp_path / "net.safetensors")
    close(sp.load(tmp_path / "net.safetensors")(x), net(x))
    assert [*net.state_dict()] == ["link.weight", "link.delay"]
    with pytest.raises(ValueError, match="not negative"):
        net.link.spread = -1.0
    with pytest.raises(ValueError, match="needs a Learnable delay"):
        net.link.delay = 2.0
    with pytest.raises(ValueError, match="needs a Learnable delay"):
        sp.Dense(net.input, net.out, spread=1.0)
