"""Slices of groups, Poisson counts, short-term plasticity, Hodgkin-Huxley and lists of events."""

import copy
import math
import pickle

import pytest
import torch
from helpers import agree, cells, close, spikes

import spiking as sp


def saved_and_loaded(net, folder):
    sp.save(net, folder / "net.safetensors")
    return sp.load(folder / "net.safetensors")


def sliced():
    net = cells(sp.LIF(threshold=0.5), 10)
    net.inh = net.cells[7:]
    net.excitation = sp.Dense(net.cells[:7], net.cells[2:][:-1])
    net.inhibition = sp.Dense(net.inh, net.cells, 0.3, target="inh")
    net.readout = sp.Readout(net.cells[-4:-1], "trace")
    return net.double()


def test_slices_are_like_weights_that_are_zero_elsewhere(tmp_path):
    net, x = sliced(), spikes(9, 2, 10).requires_grad_()
    whole, weight = cells(sp.LIF(threshold=0.5), 10), torch.zeros(10, 10).double()
    weight[2:9, :7], weight[:, 7:] = net.excitation.weight, -net.inhibition.weight
    whole.loop = sp.Dense(whole.cells, whole.cells, weight)
    found = agree(net, x, record="inh.spikes")
    close(found["output "], whole(x)[..., 6:9])
    close(found["record inh.spikes"], whole(x)[..., 7:])
    for twin in (saved_and_loaded(net, tmp_path), pickle.loads(pickle.dumps(net))):
        close(agree(twin, x, record="inh.spikes"), found)


def test_reports_know_slices():
    net, x = sliced(), spikes(9, 2, 10)
    assert "cells[0:7] -> cells[2:9]" in sp.summary(net)
    fired = net.run(x, record="cells.spikes")["cells.spikes"]
    counted = sp.activity(net, x)
    assert counted.operations["excitation"] == 7 * fired[..., :7].sum()
    close(counted.rates["inh"], counted.rates["cells"][7:])
    assert len(sp.plot.graph(net).texts) > 3
    with pytest.raises(ValueError, match="no slices"):
        sp.to_nir(net)


@pytest.mark.parametrize("rule", [{"p": 1.0}, {"indegree": 5}, {"outdegree": 6}])
def test_overlapping_slices_can_leave_out_self_connections(rule):
    group = sp.NeuronGroup(10, sp.LIF(), positions=sp.spatial.grid((5, 2)))
    link = sp.Sparse(group[1:7], group[3:], self_connections=False, **rule)
    pairs = {*zip((link.sources + 1).tolist(), (link.targets + 3).tolist(), strict=True)}
    assert (
        len(pairs)
        == len(link.weight)
        == {"p": 38, "indegree": 35, "outdegree": 36}[next(iter(rule))]
    )
    assert all(a != b and 1 <= a < 7 and 3 <= b < 10 for a, b in pairs)
    close(group[3:].positions, group.positions[3:])


def test_mistakes_with_slices_are_named():
    net = sliced()
    with pytest.raises(TypeError, match="without a step"):
        net.cells[::2]
    with pytest.raises(ValueError, match="empty"):
        net.cells[4:4]
    with pytest.raises(ValueError, match="several axes"):
        sp.Input((2, 3))[:1]
    net.competition = sp.WinnerTakeAll(net.inh)
    with pytest.raises(sp.GraphError, match="takes no slice"):
        net.explain()
    net.competition = sp.Dense(sp.Input(4)[:2], net.cells)
    with pytest.raises(sp.GraphError, match="not in the network"):
        net.explain()


@pytest.mark.parametrize("mean", [0.01, 2.0, 63.0, 65.0, 3000.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_poisson_counts_have_the_poisson_distribution(mean, dtype):
    net = sp.Network()
    net.source = sp.NeuronGroup(1000, sp.PoissonSource(1000 * mean, counts=True))
    counts = net.to(dtype).run(steps=100, record="source.spikes")["source.spikes"].flatten()
    found = torch.bincount(counts.long()).cumsum(0) / len(counts)
    k = torch.arange(len(found)).double()
    expected = torch.distributions.Poisson(torch.tensor(mean).double()).log_prob(k).exp().cumsum(0)
    assert (found - expected).abs().max() < 1.95 / len(counts) ** 0.5  # Kolmogorov's, at 0.1 %.


def test_poisson_counts_follow_their_input_on_every_engine():
    x = torch.tensor([-5e3, 0, 4e2, 7e3, 9e4], dtype=torch.float64).expand(30, 2, 5)
    counts = agree(cells(sp.PoissonSource(0.0, counts=True), 5), x)["output "]
    assert not counts[..., :2].any()
    assert 80 < counts[..., 4].mean() < 100


def delivering(kind, dynamics, engine="auto", **options):
    net = sp.Network(engine=engine)
    net.input, net.out = sp.Input(3), sp.NeuronGroup(3, sp.Rate())
    options |= {"edges": ([0, 1, 2], [0, 1, 2])} if kind is sp.Sparse else {}
    weight = 2 * torch.eye(3) if kind is sp.Dense else 2.0
    net.link = kind(net.input, net.out, weight=weight, dynamics=dynamics, **options)
    net.readout = sp.Readout(net.out, "trace")
    return net.double()


@pytest.mark.parametrize("kind", [sp.Dense, sp.Sparse, sp.OneToOne])
@pytest.mark.parametrize("by_synapse", [False, True])
def test_short_term_plasticity_settles_at_its_closed_form(kind, by_synapse, engine):
    use = torch.tensor([0.125, 0.25, 0.75] if by_synapse else [0.25] * 3, dtype=torch.float64)
    given = (use.expand(3, 3) if kind is sp.Dense else use) if by_synapse else 0.25
    net = delivering(kind, sp.TsodyksMarkram(given, 30.0, 12.0), engine)
    train = (torch.arange(600) % 5 == 0).view(-1, 1, 1).expand(-1, 1, 3)
    delivered = net(train)[:, 0]
    recovery, fading = math.exp(-5 / 30), math.exp(-5 / 12)
    u = use / (1 - (1 - use) * fading)
    x = (1 - recovery) / (1 - (1 - u) * recovery)
    close(delivered[0], 2 * use)
    close(delivered[595], 2 * u * x)
    assert not delivered[596:].any()


@pytest.mark.parametrize("by_synapse", [False, True])
def test_dynamics_come_with_their_delays(by_synapse, tmp_path):
    use = sp.Learnable(0.5, per_neuron=by_synapse)
    model, x = sp.TsodyksMarkram(use, 9.0, 4.0), spikes(12, 2, 3).requires_grad_()
    prompt = delivering(sp.OneToOne, model)(x)
    net = delivering(sp.OneToOne, model, delay=torch.tensor([1.0, 3.0, 2.0]))
    found = agree(net, x)
    for k, late in enumerate([1, 3, 2]):
        close(found["output "][late:, :, k], prompt[:-late, :, k])
    assert found["gradient link.dynamics_use"].shape == (3,) * by_synapse
    assert found["gradient link.dynamics_use"].all()
    for twin in (saved_and_loaded(net, tmp_path), copy.deepcopy(net)):
        close(agree(twin, x), found)
    net.link.dynamics = None
    assert list(net.state_dict()) == ["link.weight", "link.delay"]


class Tiring(sp.SynapseModel):
    loss: sp.Value = 0.5

    def state(self):
        return {"left": 1.0}

    def step(self, s, dt):
        s.output = s.left * s.spikes
        s.left = s.left - self.loss * s.output


def test_a_users_synapses_are_fused_beside_a_rule():
    net = cells(sp.LIF(threshold=0.5), 5)
    net.loop = sp.Dense(net.cells, net.cells, dynamics=Tiring(sp.random.uniform()))
    net.rule = sp.OnlineSTDP(net.loop)
    with torch.no_grad():
        left = agree(net.double(), spikes(9, 2, 5))["state loop.dynamics.left"]
    assert left.shape == (2, 25)
    assert left.min() < 0.5


def test_mistakes_with_dynamics_are_named():
    with pytest.raises(ValueError, match="use"):
        sp.TsodyksMarkram(1.5)
    with pytest.raises(TypeError, match="SynapseModel"):
        delivering(sp.Dense, sp.LIF())
    with pytest.raises(ValueError, match=r"must have shape \(3, 3\)"):
        delivering(sp.Dense, sp.TsodyksMarkram(torch.rand(3)))
    with pytest.raises(sp.GraphError, match="same for all synapses"):
        delivering(sp.OneToOne, Tiring(torch.rand(3)), delay=sp.Learnable(1.0)).explain()
    with pytest.raises(ValueError, match="short-term"):
        sp.to_nir(delivering(sp.Dense, Tiring()))


def accurate_spike_times(current, duration):
    """By SciPy's adaptive solver, from the equations as the textbooks have them."""
    solve_ivp = pytest.importorskip("scipy.integrate").solve_ivp

    def rates(v):
        opening = 0.1 * (v + 40) / (1 - math.exp(-(v + 40) / 10)), 0.07 * math.exp(-(v + 65) / 20)
        opening += (0.01 * (v + 55) / (1 - math.exp(-(v + 55) / 10)),)
        closing = 4 * math.exp(-(v + 65) / 18), 1 / (1 + math.exp(-(v + 35) / 10))
        return zip(opening, (*closing, 0.125 * math.exp(-(v + 65) / 80)), strict=True)

    def slope(t, y):
        v, m, h, n = y
        inward = 120 * m**3 * h * (50 - v) + 36 * n**4 * (-77 - v) + 0.3 * (-54.387 - v)
        return [
            inward + current,
            *(a - (a + b) * x for x, (a, b) in zip(y[1:], rates(v), strict=True)),
        ]

    def rises(t, y):
        return y[0]

    rises.direction, rest = 1, [-65, *(a / (a + b) for a, b in rates(-65))]
    solved = solve_ivp(slope, (0, duration), rest, rtol=1e-9, atol=1e-11, events=rises)
    return torch.tensor(solved.t_events[0])


@pytest.mark.parametrize(("dt", "tolerance"), [(0.05, 0.3), (0.01, 0.02)])
@pytest.mark.parametrize("current", [3.0, 10.0, 40.0])
def test_hodgkin_huxley_fires_when_an_accurate_solver_does(current, dt, tolerance):
    x = torch.full((round(100 / dt), 1, 1), current, dtype=torch.float64)
    times = (cells(sp.HodgkinHuxley(), dt=dt)(x).nonzero()[:, 0] + 0.5) * dt
    expected = accurate_spike_times(current, 100)
    assert len(times) == len(expected) > 0
    assert (times - expected).abs().max() < tolerance


def test_hodgkin_huxley_has_gradients_where_its_rates_are_nought_over_nought():
    net = cells(sp.HodgkinHuxley(g_na=sp.Learnable(120.0)), 3, dt=0.05)
    net.cells.v = torch.tensor([-40.0, -55.0, -65.0])
    found = agree(net.double(), 30 * torch.rand(40, 1, 3).double(), record="cells.v")
    assert found["gradient cells.g_na"].isfinite()
    assert found["output "].any()


@pytest.mark.parametrize("batch_first", [False, True])
def test_events_are_the_recording_without_its_zeros(batch_first, engine, monkeypatch):
    monkeypatch.setattr("spiking.backend.run.chunks._CHUNK", 100)
    net, x = cells(sp.LIF(), (2, 3), engine=engine, readout="sum"), spikes(11, 9, 2, 3)
    net.batch_first = batch_first
    names = ["cells.spikes", "input.spikes"]
    found, expected = net.run(x, record_events=names), net.run(x, record=names)
    for name in names:
        assert torch.equal(found[name].indices().T, expected[name].nonzero())
        close(found[name].to_dense(), expected[name])
    events, dense = found["cells.spikes"], expected["cells.spikes"]
    marks = (sp.plot.raster(each, sample=-2).lines[0].get_xydata() for each in (events, dense))
    assert next(marks).tolist() == next(marks).tolist() != []
    rates = sp.plot.rates(events, window=1.0).patches[0].get_data().values
    close(torch.tensor(rates), 1000 * dense.mean((1, 2, 3)))
    with pytest.raises(ValueError, match="wanted in full"):
        net.run(x, record=names, record_events="cells.spikes")


def test_events_fit_where_the_whole_recording_would_not(monkeypatch):
    net = sp.Network()
    net.cells = sp.NeuronGroup(10_000, sp.PoissonSource(1.0))
    needed = []
    monkeypatch.setattr(
        "spiking.backend.run.footprint.require_memory", lambda n, *_: needed.append(n)
    )
    events = net.run(steps=3000, record_events="cells.spikes")["cells.spikes"]
    assert max(needed, default=0) < 1e6
    assert 29_000 < len(events.values()) < 31_000
