"""What is random, or counts its samples, must not be worked out once for all steps."""

import copy
import random

import numpy as np
import pytest
import torch
from helpers import cells, close
from torch import nn

import spiking as sp

GENERATOR, NUMPY = torch.Generator(), np.random.default_rng(0)
DRAWS = {
    "generator": lambda x: torch.randn(6, generator=GENERATOR),
    "in place": lambda x: torch.empty(6).normal_(generator=GENERATOR),
    "like": lambda x: torch.bernoulli(torch.full_like(x, 0.5), generator=GENERATOR),
    "global": lambda x: torch.rand(6),
    "dropout": lambda x: nn.functional.dropout(torch.ones(6)),
    "distribution": lambda x: torch.distributions.Gamma(1.0, 1.0).sample([6]),
    "numpy": lambda x: torch.from_numpy(NUMPY.random(6)),
    "rarely": lambda x: torch.full([6], float(random.random() < 0.1)),
    "numpy, rarely": lambda x: torch.full([6], float(np.random.rand() < 0.1)),
}


class Applied(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return x + self.function(x)


def varies(net, *x, **options):
    first, second = (net(*x, **options) for _ in range(2))
    return bool((first != first[0]).any() and (first != second).any())


@pytest.mark.parametrize("engine", ["reference", "auto"])
@pytest.mark.parametrize("draw", DRAWS)
def test_a_step_draws_anew_every_time(draw, engine):
    random.seed(0), np.random.seed(0)
    net = cells(sp.Rate(lambda x: x + DRAWS[draw](x)), 6, engine=engine)
    assert varies(net, torch.zeros(60, 1, 6))


def test_compiling_uses_up_no_numbers():
    net = cells(sp.Rate(lambda x: x + DRAWS["generator"](x)), 6)
    GENERATOR.manual_seed(3)
    found = net(torch.zeros(2, 1, 6))
    GENERATOR.manual_seed(3)
    close(found[0, 0], DRAWS["generator"](None).double())


@pytest.mark.parametrize(
    "module",
    [
        Applied(torch.bernoulli),
        Applied(lambda x: torch.rand(x.shape, generator=GENERATOR)),
        Applied(lambda x: torch.from_numpy(NUMPY.random(x.shape)).float()),
        nn.Sequential(nn.Linear(6, 6), nn.Dropout()),
        nn.AlphaDropout(),
    ],
)
def test_a_module_behind_a_constant_input_draws_in_every_step(module, engine):
    net = sp.Sequential(sp.Input(6, sp.Constant()), nn.Identity(), module, engine=engine)
    assert varies(net, torch.full((2, 6), 0.5), steps=9)


def test_a_bare_dropout_keeps_its_mask(engine):
    net = sp.Sequential(sp.Input(60, sp.Constant()), nn.Dropout(), engine=engine)
    y = net(torch.ones(2, 60), steps=9)
    assert (y == y[0]).all()
    assert 0 < y.count_nonzero() < y.numel()


def test_a_random_psp_draws_in_every_step_and_has_the_gradient_of_its_draw(engine):
    net = sp.Network(engine=engine)
    net.input, net.out = sp.Input(6, sp.Constant()), sp.NeuronGroup(6, sp.Rate())
    net.link = sp.SharedProjection(net.input, net.out, psp=lambda w, r: w * torch.bernoulli(r))
    net.link.convolve([1.0])
    net.readout, x = sp.Readout(net.out, "trace"), torch.full((2, 6), 0.5)
    assert varies(net, x, steps=9)
    if engine == "fused":
        total = net(x, steps=9).sum()
        close(torch.autograd.grad(total, net.link.weight)[0][0], total)


@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize(
    "module",
    [
        nn.BatchNorm1d(4),
        nn.BatchNorm1d(4, track_running_stats=False),
        nn.Sequential(nn.BatchNorm1d(4), nn.Tanh()),
        Applied(lambda x: x.sum(0)),
    ],
)
def test_a_constant_input_equals_the_repeated_one(module, batch, engine):
    net = sp.Sequential(sp.Input(3), nn.Linear(3, 4), copy.deepcopy(module), sp.LI(), engine=engine)
    constant, x = copy.deepcopy(net.double()), torch.rand(batch, 3).double()
    constant[0].encoder = sp.Constant()
    for training in (False, True, False, True):
        for each in (net, constant):
            each[2].module.train(training)
        close(constant(x, steps=8), net(x.expand(8, batch, 3)))
        close(constant.state_dict(), net.state_dict())


def test_what_does_not_change_is_still_worked_out_once():
    net = sp.Sequential(sp.Input(3, sp.Constant()), nn.BatchNorm1d(3), nn.GELU(), sp.LI())
    assert "once per run" not in sp.summary(net)
    assert sp.summary(net.eval()).count("once per run") == 2
