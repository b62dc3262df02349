"""What floating point and long steps can spoil: slow changes, Euler's method and autocast."""

import copy
import math
import warnings

import pytest
import torch
from helpers import cells, classifier, close, everything, spikes
from torch import nn

import spiking as sp

STEPS = 10**7


def steady(model, value, *, steps=STEPS, readout="last", dt=1.0, engine="fused"):
    net = sp.Sequential(sp.Input(1, sp.Constant()), model, readout=readout, dt=dt, engine=engine)
    with torch.no_grad():
        return net, net.run(torch.full((1, 1), value), steps=steps)


@pytest.mark.parametrize(("readout", "scale"), [("mean", 1), ("sum", STEPS)])
def test_a_sum_over_time(readout, scale):
    net, result = steady(sp.LI(v_rest=-65.0), 0.0, readout=readout)
    assert result.output.item() == pytest.approx(-65 * scale, rel=1e-4)
    assert len(result.state) == len(net.run(torch.ones(1, 1), steps=1).state) == 1


class Forward(sp.NeuronModel):
    tau: sp.Value = 1e7

    def step(self, s, dt):
        s.v = s.v + (s.input * self.tau - s.v) * dt / self.tau


class Backward(Forward):
    def step(self, s, dt):
        s.v = (s.v + s.input) / (1 + dt / self.tau)


class Halving(Forward):
    def step(self, s, dt):
        s.v = torch.relu(s.v * 0.5 ** (dt / self.tau / math.log(2)) + s.input)


@pytest.mark.parametrize(
    "model",
    [
        Halving(torch.tensor([1e7])),
        sp.LI(1e7),
        sp.LI(1e7, method="euler"),
        sp.LI(torch.tensor([1e7])),
        sp.LI(sp.Learnable(1e7), method="euler"),
        sp.LIF(1e7, threshold=1e9, refractory=2.0),
        Forward(),
        Backward(),
    ],
    ids=repr,
)
def test_a_slow_decay(model):
    _, result = steady(model, 0.1)
    assert result.state["1.v"].item() == pytest.approx(1e6 * (1 - math.exp(-1)), rel=1e-4)


def test_a_count_goes_on_beyond_the_whole_numbers_of_float32():
    assert steady(sp.IF(), 1.0, steps=2 * STEPS, readout="sum")[1].output == 2 * STEPS


@pytest.mark.parametrize("method", ["exact", "euler"])
def test_the_gain_of_a_slow_current(method):
    net = sp.Sequential(sp.Input(1), sp.LI(torch.tensor([1e7]), drive="current", method=method))
    assert net(torch.ones(STEPS, 1, 1))[-1].item() == pytest.approx(1 - math.exp(-1), rel=1e-3)


def test_small_inputs_add_up():
    assert steady(sp.IF(threshold=1e9), 1e-4)[1].state["1.v"].item() == pytest.approx(1e3, rel=1e-4)


@pytest.mark.parametrize("dt", [0.1, 1.0])
def test_a_learned_threshold_decays(dt):
    net = sp.Sequential(sp.Input(1, sp.Constant()), sp.HomeostaticLIF(), readout=None, dt=dt)
    net[1].theta = 20.0
    net(torch.zeros(1, 1), steps=STEPS)
    assert net[1].theta.item() == pytest.approx(20 * math.exp(-dt), rel=1e-5)


def test_a_learned_threshold_decays_a_step_at_a_time(engine, tmp_path):
    net = sp.Sequential(sp.Input(1), sp.HomeostaticLIF(), dt=0.1, engine=engine)
    net[1].theta, state = 1.0, None
    for k in range(300):
        state = net.run(torch.zeros(1, 1, 1), state=state).state.detach().to("cpu")
        if k % 100 == 1:
            sp.save(net, tmp_path / "net", state)
            close(sp.load_state(tmp_path / "net").with_low_parts(), state.with_low_parts(), 0)
    assert 1 - net[1].theta.item() == pytest.approx(300e-8, abs=4e-8)


def test_a_long_run_is_the_same_on_each_engine_and_however_it_is_split():
    net = cells(sp.ALIF(sp.Learnable(3e3), threshold=50.0, tau_adapt=1e5), 3, readout="sum").float()
    x = torch.rand(4150, 2, 3)
    first = net.run(x[:4090]).state.detach()
    whole, rest = (net.run(x).state, net.run(x[4090:], state=first).state)
    close(rest.with_low_parts(), whole.with_low_parts(), 0)
    assert whole.with_low_parts()["cells.v[low]"].any()
    found = everything(net, x[4090:], state=first)
    net.engine = "reference"
    close(found, everything(net, x[4090:], state=first), 1e-5)


def test_an_infinite_sum_stays_infinite():
    assert steady(sp.Rate(), math.inf, steps=5000, readout="sum")[1].output.item() == math.inf


def test_a_gradient_summed_over_a_long_run():
    net = cells(sp.LI(1e-3, v_rest=sp.Learnable(0.0)), readout="mean").float()
    net(torch.zeros(3 * 10**6, 1, 1)).sum().backward()
    assert net.cells.v_rest.grad.item() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "dt", "message"),
    [
        (sp.LIF(0.4, method="euler"), 1.0, r"tau is 0.4 ms.* dt of 0.4 ms"),
        (sp.CubaLIF(tau_syn=0.22, method="euler"), 1.0, r"tau_syn is 0.22 ms.* dt of 0.2 ms"),
        (sp.ALIF(tau_adapt=torch.tensor([9.0, 0.3]), method="euler"), 1.0, "tau_adapt is 0.3 "),
        (sp.CobaLIF(tau_exc=0.5, method="euler"), 2.0, "tau_exc is 0.5 "),
        (sp.AdEx(capacitance=9.0), 1.0, "capacitance / g_leak is 0.3 "),
        (sp.Izhikevich(), 4.0, "v at rest is 1.67 "),
        (Forward(0.25), 1.0, "time constant of v is 0.25 "),
    ],
    ids=repr,
)
def test_an_unstable_step_is_warned_of_once(model, dt, message):
    net = cells(model, 2, dt=dt, engine="reference")
    with pytest.warns(UserWarning, match=f"'cells'.*{message}") as caught:
        net(spikes(2, 1, 2)), net(spikes(2, 1, 2))
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        cells(model, 2, dt=0.1, engine="reference")(spikes(2, 1, 2))


def test_a_constant_that_becomes_unstable_is_warned_of():
    net = cells(sp.LI(sp.Learnable(5.0), method="euler"), engine="reference")
    conducting = cells(sp.CobaLIF(method="euler"), engine="reference")
    with warnings.catch_warnings(action="error"):
        net(spikes(2, 1, 1)), conducting(spikes(2, 1, 1))
    net.cells.tau.detach().fill_(0.45)
    with pytest.warns(UserWarning, match="tau is 0.45 ms"):
        net(spikes(2, 1, 1))
    with pytest.warns(UserWarning, match=r"tau / \(1 \+ g_exc"):
        conducting(torch.full((2, 1, 1), 50.0))


def test_autocast_sees_weights_that_a_rule_has_changed(engine):
    net = sp.Sequential(sp.Input(4), nn.Linear(4, 3, bias=False), sp.LI(), engine=engine)
    net.norm, x = sp.L1Normalize(net[1], 50.0), torch.rand(3, 2, 4)
    with torch.no_grad(), torch.autocast("cpu"):
        first, second, expected = net(x), net(x), copy.deepcopy(net)(x)
    close(second, expected, 1e-2)
    assert second.abs().sum() > 10 * first.abs().sum()


@pytest.mark.parametrize("engine", ["reference", "fused", "auto"])
def test_a_cycle_keeps_its_dtype_under_autocast(engine):
    net, x = cells(sp.LI(), 5, engine=engine).float(), torch.rand(9, 2, 5)
    wrapped = sp.ModuleConnection(net.cells, net.cells, nn.Linear(5, 5))
    net.loop = wrapped if engine == "auto" else sp.Dense(net.cells, net.cells)
    with torch.autocast("cpu"):
        found = net(x)
    close(found, net(x), 0)


def test_sizes_that_cannot_fit_are_refused_at_once():
    net = sp.Sequential(sp.Input(1000, sp.Constant()), sp.LIF())
    with pytest.raises(MemoryError, match=r"1,000,000,000 steps.*recording of '1.output'.* GB"):
        net(torch.ones(1, 1000), steps=10**9)
    net.readout.kind = "sum"
    with pytest.raises(MemoryError, match=r"recording of '1.v'"):
        net.run(torch.ones(1, 1000), steps=10**9, record="1.v")
    with pytest.raises(MemoryError, match=r"backward pass.*no_grad"):
        net(torch.ones(1, 1000, requires_grad=True), steps=10**9)
    for delay in (1e12, sp.random.uniform(1, 1e12), sp.Learnable(1e12)):
        with pytest.raises(MemoryError, match=r"delay of 'fc1', [\d,]{15,} steps.* GB.*in ms"):
            classifier(delay=delay)(spikes(2, 1, 6))
    net = sp.Sequential(sp.Input(1000, sp.Constant()), nn.BatchNorm1d(1000), readout="sum")
    with pytest.raises(MemoryError, match="BatchNorm1d in training mode"):
        net(torch.ones(2, 1000), steps=10**9)
    with pytest.raises(MemoryError, match="encoded input"):
        sp.Poisson()(torch.ones(2, 1000), 10**9)
    net = classifier()
    net.rule = sp.ClassicSTDP(net.fc1, window=torch.cos, horizon=1e12)
    with pytest.raises(MemoryError, match="horizon of 'rule'"):
        net(spikes(2, 1, 6))
