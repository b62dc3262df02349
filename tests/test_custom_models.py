"""Users' neurons: traced where that means the same, and stepped where it does not."""

import itertools
import math
import random

import pytest
import torch
from helpers import agree, cells, close, column

import spiking as sp


class Quadratic(sp.NeuronModel):
    tau: sp.Value = 10.0
    substeps: int = 2
    surrogate: sp.Surrogate = sp.ATan()

    def step(self, s, dt):
        for _ in range(self.substeps):
            s.v += (s.v**2 + s.input) * (1 - math.exp(-dt / self.tau))
        s.spikes = self.surrogate(s.v - torch.tensor(1.0, dtype=s.v.dtype))
        if self.tau > 1:
            s.v = s.v.clone()
            s.v[s.spikes > 0] = 0


def test_ordinary_python_is_traced():
    net = cells(Quadratic(), 5)
    assert "stepped" not in net.explain()
    found = agree(net, (3 * torch.rand(9, 2, 5)).double().requires_grad_())
    assert 0 < found["output "].mean() < 1


class Conductance(sp.NeuronModel):
    inputs = ("ampa", "gaba")

    def step(self, s, dt):
        s.v = s.v + s.ampa * (1 - s.v) + s.gaba * (-1 - s.v)


def test_several_inputs(engine):
    net = sp.Network(engine=engine)
    net.input, net.cells = sp.Input(1), sp.NeuronGroup(1, Conductance())
    net.a = sp.Dense(net.input, net.cells, 0.5, target="ampa")
    net.b = sp.Dense(net.input, net.cells, 0.25, target="gaba")
    close(net.double().run(column(1), record="cells.v")["cells.v"], column(0.25))
    net.b.target = "inh"
    with pytest.raises(sp.GraphError, match="takes 'ampa' or 'gaba'"):
        net(column(1))


def leaky(function):
    class Model(sp.NeuronModel):
        def step(self, s, dt):
            s.v = function(0.5 * s.v + s.input)
            s.twice = 2 * s.v

    return Model()


class Box(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return (x > 0).double()

    @staticmethod
    def backward(ctx, gradient):
        return 3 * gradient


class Odd(sp.Surrogate):
    def derivative(self, x):
        return torch.sinc(x)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda v: v.cumsum(-1), "cumsum"),
        (lambda v: v if v.sum() > 0 else -v, "value of a tensor in Python"),
        (lambda v: v[:, [1, 0, 2]], "indexes"),
        (lambda v: v.clamp_(max=1), "clamp_"),
        (lambda v: v / v.shape[0], "cannot be an operand"),
        (Box.apply, "autograd Function"),
        (Odd(), "surrogate's derivative, 'sinc'"),
    ],
)
def test_an_untraceable_step_runs_and_explain_says_why(function, reason):
    net = cells(leaky(function), 3)
    assert "Model.step cannot be traced" in net.explain()
    assert reason in net.explain()
    x = torch.randn(4, 2, 3).double().requires_grad_()
    v, expected = 0, []
    for step in x:
        expected.append(v := function(0.5 * v + step))
    found = net.run(x, record="cells.twice")["cells.twice"]
    close(found, 2 * torch.stack(expected))
    close(*(torch.autograd.grad(y.sum(), x) for y in (found, 2 * torch.stack(expected))))
    net.engine = "fused"
    with pytest.raises(sp.FusionError, match=reason):
        net(x)


counter = itertools.count()


@pytest.mark.parametrize(
    "noise",
    [
        lambda v: torch.randn(1),
        torch.randn_like,
        lambda v: random.random(),
        lambda v: next(counter),
    ],
)
def test_noise_is_not_frozen_by_tracing(noise):
    v = cells(leaky(lambda v: 0 * v + noise(v)))(column(0, 0, 0))
    assert len(v.unique()) == 3


def test_a_tensor_from_outside_stays_live(engine):
    gain = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    net = cells(leaky(lambda v: v * gain.exp()), engine=engine)
    close(net(column(2)), column(2))
    gain.data.fill_(1)
    net(column(2)).sum().backward()
    close(gain.grad, 2 * math.e)


def test_a_module_in_a_model_is_trained_with_the_network():
    net = cells(sp.Rate(torch.nn.PReLU()))
    net(column(-2)).sum().backward()
    close(dict(net.named_parameters())["cells.function.weight"].grad, [-2])


def test_mistakes_in_a_step_are_raised_as_they_are():
    class Undeclared(sp.NeuronModel):
        def step(self, s, dt):
            s.v = s.w

    class Returns(sp.NeuronModel):
        def step(self, s, dt):
            return s.v + s.input

    with pytest.raises(AttributeError, match=r"reads 'w'.*declare it"):
        cells(Undeclared())(column(1))
    with pytest.raises(TypeError, match="assign the results"):
        cells(Returns())(column(1))
    with pytest.raises(TypeError, match="annotation"):
        type("Slow", (sp.LIF,), {"tau": 50.0})
