"""The built-in models against closed forms and plain PyTorch loops."""

import math

import pytest
import torch
from helpers import agree, cells, classifier, close, column, gradients, spikes

import spiking as sp


def voltages(model, x, engine, dt=1.0, name="v"):
    net = cells(model, engine=engine, dt=dt)
    return net.run(x, record=f"cells.{name}")[f"cells.{name}"].flatten()


def test_a_network_is_a_plain_pytorch_loop(engine):
    model = sp.LIF(sp.Learnable(7.0), v_rest=-0.1, v_reset=-0.2, surrogate=sp.STBP(0.3))
    net = classifier(engine, model=model, bias=True, recurrent=True)
    x = spikes(25, 4, 6).requires_grad_()

    v, fired = torch.full((4, 9), -0.1, dtype=torch.float64), torch.zeros(4, 9).double()
    u, total, count = 0, 0, 0
    for step in x:
        current = step @ net.fc1.weight.T + net.fc1.bias + fired @ net.rec.weight.T
        v = -0.1 + (v + 0.1) * torch.exp(-1 / net.hidden.tau) + current
        smooth = 0.5 * torch.erf((v - 1) / math.sqrt(0.6))  # The integral of the surrogate.
        fired = (v >= 1).double() + (smooth - smooth.detach())
        v = torch.where(v >= 1, -0.2, v)
        u = u * math.exp(-0.1) + fired @ net.fc2.weight.T
        total, count = total + u, count + fired.sum()
    assert count > 20
    close(net(x), total / 25)
    close(*(gradients([y], [x, *net.parameters()]) for y in (net(x), total / 25)))


@pytest.mark.parametrize(("reset", "expected"), [("subtract", [0.5, 0.25]), ("value", [0, 0])])
def test_the_reset_comes_in_the_step_of_the_spike(reset, expected, engine):
    close(voltages(sp.LIF(2.0, method="euler", reset=reset), column(1.5, 0), engine), expected)


def test_a_current_charges_exponentially_at_any_dt(engine):
    for dt in (1.0, 0.1):
        v = voltages(sp.LI(8.0, v_rest=-65, drive="current"), column(*[3] * 50), engine, dt)
        close(v, [-65 + 3 * (1 - math.exp(-n * dt / 8)) for n in range(1, 51)])


def test_if_does_not_leak_and_fires_exactly_at_the_threshold(engine):
    close(cells(sp.IF(), engine=engine)(column(0.5, 0, 0.5, 0.25)).flatten(), [0, 0, 1, 0])


def test_a_refractory_neuron_is_held_and_cannot_fire(engine):
    model = sp.IF(refractory=0.3, reset="subtract")
    x = column(2.5, 9, 9, 9, 0, 9)
    close(cells(model, engine=engine, dt=0.1)(x).flatten(), [1, 0, 0, 0, 1, 0])
    close(voltages(model, x, engine, 0.1), [1.5, 1.5, 1.5, 1.5, 0.5, 0.5])


def test_alif_raises_its_threshold(engine):
    model = sp.ALIF(adaptation=0.5, tau_adapt=2.0, method="euler")
    close(cells(model, engine=engine)(column(1, 1.4, 0, 1.7)).flatten(), [1, 0, 1, 1])
    close(voltages(model, column(1, 0, 0), engine, name="a"), [0.5, 0.25, 0.125])


@pytest.mark.parametrize("tau_syn", [3.0, 10.0, 25.0])
def test_cuba_lif_follows_the_analytic_response(tau_syn, engine):
    model = sp.CubaLIF(10.0, tau_syn=tau_syn, drive="current", threshold=9)
    t = torch.arange(1, 31).double() * 0.5
    if tau_syn == 10:
        expected = t / 10 * torch.exp(-t / 10)
    else:
        expected = tau_syn / (tau_syn - 10) * (torch.exp(-t / tau_syn) - torch.exp(-t / 10))
    close(voltages(model, column(1, *[0] * 29), engine, 0.5), expected)


def test_rate_applies_its_function(engine):
    x = torch.randn(3, 2, 4).double()
    close(cells(sp.Rate(), 4, engine=engine)(x), x)
    close(cells(sp.Rate(torch.nn.ReLU()), 4, engine=engine)(x), x.relu())


def test_parameters_per_neuron_and_per_channel(engine):
    tau = torch.tensor([2.0, 5.0])
    x = torch.zeros(2, 1, 2, 2, 2).double().index_fill(0, torch.tensor(0), 1)
    for value in (tau, tau.view(2, 1, 1), tau.repeat_interleave(4), tau.numpy(), [2, 5]):
        v = cells(sp.LI(value), (2, 2, 2), engine=engine)(x)[1, 0]
        close(v, torch.exp(-1 / tau.double()).view(2, 1, 1).expand(2, 2, 2))


def test_learnable_parameters_belong_to_the_group():
    model = sp.LIF(sp.Learnable(5.0, per_neuron=True), threshold=sp.Learnable(0.5))
    net = classifier(model=model)
    assert {k: tuple(v.shape) for k, v in net.hidden.state_dict().items()} == {
        "tau": (9,),
        "threshold": (),
    }
    found = agree(net, spikes(10, 2, 6))
    assert found["gradient hidden.tau"].abs().sum() > 0
    assert sp.NeuronGroup(9, model).tau is not sp.NeuronGroup(9, model).tau


def test_a_users_own_parameter_gets_the_gradient(engine):
    tau = torch.nn.Parameter(torch.tensor(4.0, dtype=torch.float64))
    cells(sp.LI(tau), engine=engine, readout="last")(column(1, 0)).backward()
    close(tau.grad, math.exp(-0.25) / 16)


def test_set_and_get(engine):
    net = cells(sp.LI(sp.Learnable(10.0), v_rest=1.0), 2, engine=engine, readout="last")
    x, tau = torch.zeros(1, 1, 2).double(), net.cells.tau
    close(net(x), [[1, 1]])
    close(net.cells.get("v"), [1, 1])
    net.cells.set(v=torch.tensor([2.0, 3.0]), tau=2.0, method="euler")
    close(net(x), [[1.5, 2]])
    assert net.cells.tau is tau
    net.cells.v, net.cells.v_rest = 4.0, 0.0
    close(net(x), [[2, 2]])
    close(net.cells.get("tau"), [2, 2])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.LIF(tau=0), "tau must be greater than 0"),
        (lambda: sp.LI(tau=torch.tensor([1.0, -2.0])), "tau must be greater than 0, but it is -2"),
        (lambda: sp.LIF(tau=sp.Learnable(-1.0)), "tau must be greater than 0"),
        (lambda: sp.LIF(tau="slow"), "tau must be a number or a tensor"),
        (lambda: sp.LIF(threshold=math.nan), "threshold must be a number"),
        (lambda: sp.LIF(reset="zero"), "'value', 'subtract'"),
        (lambda: sp.LIF(refractory=-1), "not negative"),
        (lambda: sp.LIF(surrogate=sp.STBP), r"such as STBP\(\)"),
        (lambda: sp.NeuronGroup(3, sp.LIF), r"such as LIF\(\)"),
        (lambda: sp.NeuronGroup(0, sp.LIF()), "positive integers"),
        (lambda: sp.NeuronGroup((2, 3), sp.LIF(torch.ones(3))), r"\(2,\) for one per channel"),
        (lambda: sp.NeuronGroup(3, sp.LIF()).set(tau=-1), "greater than 0"),
        (lambda: sp.NeuronGroup(3, sp.LIF()).set(taux=1), "did you mean 'tau'"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_time_constant_trained_out_of_range_is_an_error():
    net = cells(sp.LI(sp.Learnable(1.0)))
    net.cells.tau.data.fill_(-0.5)
    with pytest.raises(ValueError, match=r"'cells'.*tau must be greater than 0"):
        net(column(1))


def test_models_cannot_be_changed_behind_a_networks_back():
    with pytest.raises(AttributeError, match=r"group\.set"):
        sp.LIF().tau = 3.0
