"""Resonating neurons, bounds, modes, random starts and dropout."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from helpers import agree, cells, close, seed
from safetensors.torch import load_file
from torch import nn

import spiking as sp


def test_adlif_follows_its_equations():
    x = 6 * torch.rand(40, 2, 3).double()
    net = cells(sp.AdLIF(5.0, tau_w=30.0, a=4.0, b=9.0), 3)
    u = w = torch.zeros(2, 3).double()
    alpha, beta = math.exp(-1 / 5), math.exp(-1 / 30)
    found = agree(net, x.requires_grad_(), record=["cells.v", "cells.w"])
    for t, current in enumerate(x.detach()):
        m = alpha * u + (1 - alpha) * (current - w)
        u = m * (m < 1)
        w = beta * w + (1 - beta) * (4 * u + 9 * (m >= 1))
        close([found["record cells.v"][t], found["record cells.w"][t]], [u, w])
    assert found["output "].any()


def test_adlif_warns_of_an_oscillation_that_grows():
    with pytest.warns(UserWarning, match="tau_w / a"):
        cells(sp.AdLIF(2.0, tau_w=2.0, a=30.0))(torch.zeros(2, 1, 1))


def test_brf_follows_its_equations():
    x = 60 * torch.rand(60, 2, 3).double()
    omega = torch.tensor([5.0, 20.0, 60.0]).double()
    found = agree(cells(sp.BRF(sp.Learnable(omega), 0.5), 3), x, record="cells.v")
    u = v = q = torch.zeros(2, 3).double()
    for t, current in enumerate(x):
        b = ((1 - (0.01 * omega) ** 2).sqrt() - 1) / 0.01 - 0.5 - q
        u, v = u + 0.01 * (b * u - omega * v + current), v + 0.01 * (omega * u + b * v)
        z = (u > 1 + q).double()
        q = 0.9 * q + z
        close([found["record cells.v"][t], found["output "][t]], [u, z])
    assert found["output "].any()
    with pytest.raises(ValueError, match="omega must be below"):
        cells(sp.BRF(100.0))(x[..., :1])


class YinALIF(sp.NeuronModel):
    tau: sp.Value
    tau_adapt: sp.Value

    def state(self):
        return {"v": 0.0, "a": 0.0, "z": 0.0}

    def step(self, s, dt):
        alpha, rho = torch.exp(-dt / self.tau), torch.exp(-dt / self.tau_adapt)
        s.a = rho * s.a + (1 - rho) * s.z
        threshold, v = 0.01 + 1.8 * s.a, alpha * s.v + (1 - alpha) * s.input
        s.z = s.spikes = (v > threshold).float()
        s.v = v - s.z * threshold


@pytest.mark.parametrize(("name", "skipped", "accuracy"), [("brf", 0, 86.21), ("alif", 10, 70.76)])
def test_published_ecg_networks_give_their_accuracies(data, name, skipped, accuracy):
    saved = load_file(data / "ecg" / f"ecg_{name}.safetensors")
    given = {key.removeprefix("hidden."): x.abs() for key, x in saved.items()}
    if name == "brf":
        model = sp.BRF(given["omega"], given["b_offset"])
    else:
        model = YinALIF(given["tau_mem"], given["tau_adp"])
    block = sp.Block(
        nn.Linear(4, 36, bias=False),
        sp.Recurrent(model, nn.Linear(36, 36, bias=False)),
        nn.Linear(36, 6, bias=False),
        sp.LI(given["out.tau_mem"], drive="current"),
        engine="fused",
    )
    block[0].weight.data, block[1].feedback.weight.data = saved["hidden.linear.weight"].split(
        [4, 36], 1
    )
    block[2].weight.data = saved["out.linear.weight"]
    with np.load(data / "ecg" / "ecg.npz") as file:
        x, y = (torch.tensor(file[key]).float().transpose(0, 1) for key in ("x_test", "y_test"))
    with torch.no_grad():
        right = block(x).argmax(2) == y.argmax(2)
    assert 100 * right[skipped:].double().mean() == pytest.approx(accuracy, abs=0.05)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: torch.optim.SGD(x, 1e3),
        lambda x: torch.optim.Adam(x, 1.0, (0.5, 0.9)),
        lambda x: torch.optim.RMSprop(x, 2.0, maximize=True),
    ],
)
def test_a_bounded_parameter_stays_within_and_comes_back(engine, make):
    net = cells(sp.LI(sp.Learnable(5.0, 2.0, 8.0)), engine=engine, readout="last")
    optimiser, x = make(net.parameters()), torch.eye(2, 1).view(2, 1, 1)
    ends = []
    for sign in (1, -1, 1):
        for _ in range(20):
            optimiser.zero_grad()
            y = net(x)
            assert 2 - 1e-9 <= -1 / y.log() <= 8 + 1e-9
            (sign * y).sum().backward()
            optimiser.step()
        ends.append(net.cells.get("tau").item())
    assert ends in ([2, 8, 2], [8, 2, 8])


def test_evaluation_clamps_without_changing_the_parameter():
    net = cells(sp.LI(sp.Learnable(5.0, max=8.0)), readout="last").eval()
    net.cells.tau.data.fill_(20.0)
    close(net(torch.eye(2, 1).view(2, 1, 1)), [[math.exp(-1 / 8)]])
    assert net.cells.tau == 20


def test_bounds_are_checked():
    with pytest.raises(ValueError, match="within its bounds, 2 to inf"):
        sp.Learnable(1.0, 2.0)
    with pytest.raises(ValueError, match="above max"):
        sp.Learnable(1.0, 2.0, 1.0)
    with pytest.raises(ValueError, match="within its bounds"):
        sp.NeuronGroup(50, sp.LIF(sp.Learnable(sp.random.uniform(1, 9), max=5.0)))
    group = sp.NeuronGroup(5, sp.LIF(sp.Learnable(3.0, max=5.0)))
    with pytest.raises(ValueError, match="within its bounds"):
        group.set(tau=6.0)
    group.set(tau=sp.Learnable(6.0))
    assert group.get("tau")[0] == 6


class Moody(sp.NeuronModel):
    def state(self):
        return {"v": sp.UniformStart(1.0, 2.0) if self.training else 0.0, "late": 0.0}

    def step(self, s, dt):
        if self.training:
            s.v, s.late = s.v + s.input, s.input
        else:
            s.v, s.late = s.v - s.late, s.input


def everything_new():
    net = sp.Network()
    net.input = sp.Input(3)
    net.a = sp.NeuronGroup(3, sp.AdLIF(sp.Learnable(sp.random.uniform(2, 4), 2.0, 4.0)))
    net.b = sp.NeuronGroup(3, sp.BRF(sp.Learnable(10.0, max=11.0), threshold=0.0))
    net.a.set(v=sp.NormalStart(0.5, 0.1))
    dynamics = sp.TsodyksMarkram(sp.Learnable(0.5, 0.1, 0.9))
    net.fc = sp.Dense(net.input, net.a, 9.0, delay=sp.Learnable(2.0, 1.0, 3.0), dynamics=dynamics)
    net.drop = sp.ModuleConnection(net.a, net.b, sp.Dropout(0.3, "run"))
    net.readout = sp.Readout(net.b, "trace")
    for each in net.parameters():
        each.data += 5
    return net.double().eval()


@pytest.mark.parametrize("how", ["file", "pickle", "copy"])
def test_the_new_parts_are_saved(how, tmp_path):
    net = everything_new()
    sp.save(net, tmp_path / "net.safetensors")
    make = {"file": lambda x: sp.load(tmp_path / "net.safetensors"), "copy": copy.deepcopy}
    twin = make.get(how, lambda x: pickle.loads(pickle.dumps(x)))(net)
    close(twin.state_dict(), net.state_dict())
    x, results = torch.rand(9, 2, 3), []
    for each in (net, twin):
        seed(0)
        results.append(dict(each.train().run(x, record=["a.v", "b.v"])))
    close(*results)
    assert twin.fc.max_delay == 3
    assert (twin.a.tau.max(), twin.fc.delay.max(), twin.fc.dynamics_use) == (4, 3, 0.9)


def test_a_model_can_ask_for_its_mode(engine):
    net, x = cells(Moody(), 4, engine=engine), torch.ones(3, 5, 4)
    compiled = net.compiled_form()
    first, second = net(x), net(x)
    assert len({*first[0].flatten().tolist(), *second[0].flatten().tolist()}) == 40
    assert 2 <= first[0].min() < first[0].max() < 3
    close(first[2], first[0] + 2)
    state = net.eval().run(x[:2]).state
    close(net(x[:1], state=state), torch.full((1, 5, 4), -2.0).double())
    assert net.compiled_form() is compiled
    block = sp.Block(Moody(), engine=engine)
    assert block(x).min() > 0 >= block.eval()(x).max()


def test_a_random_start_is_drawn_only_from_rest(engine):
    net, x = cells(sp.LI(), 500, engine=engine), torch.zeros(8, 20, 500)
    net.noise = sp.ModuleConnection(net.cells, net.cells, sp.Dropout(0.5))
    net.cells.set(v=sp.NormalStart(3.0, 0.5))
    seed(0)
    whole = net(x)
    seed(0)
    begun = net.run(x[:3])
    close(torch.cat([begun.output, net(x[3:], state=begun.state)]), whole)
    start = whole[0] / math.exp(-0.1)
    assert (start.mean().item(), start.std().item()) == pytest.approx((3, 0.5), abs=0.02)


def test_a_stream_starts_anew_at_each_reset():
    net, x = cells(sp.LI(math.inf), 3), torch.zeros(2, 3).double()
    net.cells.set(v=sp.UniformStart())
    stream = sp.Stream(net)
    first = stream(x)
    close(stream(x), first)
    stream.reset(torch.tensor([True, False]))
    assert (stream(x) != first).tolist() == [[True] * 3, [False] * 3]
    stream.reset()
    assert (stream(x) != first).all()


def test_a_parameter_object_is_no_starting_value():
    class Drawn(sp.LI):
        def state(self):
            return {"v": sp.random.uniform()}

    with pytest.raises(sp.GraphError, match="UniformStart"):
        cells(Drawn())(torch.zeros(1, 1, 1))


class Wrapper(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner(x.unflatten(1, (-1, 2))).flatten(1)


def with_dropout(place, dropout, engine):
    """Gives its mask as the output, for an input of ones."""
    if place == "plain":
        return dropout
    if place in ("layer", "wrapped", "model"):
        layer = {"wrapped": Wrapper, "model": sp.Rate}.get(place, lambda x: x)(dropout)
        return sp.Block(layer, engine=engine)
    if place == "constant":
        net = sp.Sequential(sp.Input(200, sp.Constant()), dropout, engine=engine)
        net.forward = lambda x: sp.Network.forward(net, x[0], steps=len(x))
        return net
    net = cells(sp.Rate(torch.ones_like), 200, engine=engine)
    net.other = sp.NeuronGroup(200, sp.Rate())
    net.cells = sp.NeuronGroup(200, sp.Rate(lambda x: 1 + 0 * x))
    module = Wrapper(dropout) if place == "wrapped on a cycle" else dropout
    net.wire = sp.ModuleConnection(net.cells, net.other, module, delay=0)
    net.back, net.readout = sp.Wire(net.other, net.cells), sp.Readout(net.other, "trace")
    return net


@pytest.mark.parametrize("engine", ["reference", "auto"])
@pytest.mark.parametrize("per", ["step", "run"])
@pytest.mark.parametrize(
    "place", ["plain", "layer", "wrapped", "model", "constant", "cycle", "wrapped on a cycle"]
)
def test_dropout_means_the_same_wherever_it_stands(place, per, engine):
    dropout, x = sp.Dropout(0.2, per), torch.ones(6, 10, 200)
    module = with_dropout(place, dropout, engine)
    mask = module(x)
    assert mask.unique().tolist() == [0, 1.25]
    assert mask.mean().item() == pytest.approx(1, abs=0.05)
    assert torch.equal(mask[0], mask[5]) == (per == "run")
    assert not torch.equal(mask[0, 0], mask[0, 1])
    assert not torch.equal(mask, module(x))
    dropout.eval()
    assert (module(x) == 1).all()


@pytest.mark.parametrize("per", ["step", "run"])
def test_dropout_is_fused_within_a_cycle(per):
    feedback = nn.Sequential(dropout := sp.Dropout(0.3, per), nn.Linear(9, 9))
    net = sp.Sequential(sp.Input(9), sp.Recurrent(sp.LIF(), feedback), sp.Dropout(0.5, per))
    x = torch.rand(7, 3, 9).double()
    assert agree(net.double(), x)["gradient 1.feedback.module.1.weight"].any()
    net(x)
    dropout.p = 1.0
    net(x).sum().backward()
    assert not feedback[1].weight.grad.any()


def test_in_a_stream_every_step_is_a_run():
    stream = sp.Stream(sp.Block(sp.Dropout(0.5, "run"), sp.LI(1e-3)))
    assert not torch.equal(stream(torch.ones(1, 99)), stream(torch.ones(1, 99)))


def test_a_model_may_have_a_parameter_named_training():
    class Own(sp.NeuronModel):
        training: bool

        def step(self, s, dt):
            s.v = s.input * self.training

    assert not cells(Own(False))(torch.ones(1, 1, 1)).any()


def test_bounds_and_dropout_hold_under_torch_compile():
    block = sp.Block(sp.LI(sp.Learnable(5.0, max=8.0)), sp.Dropout(0.5, "run"))
    block[0].tau.data.fill_(20.0)
    y = torch.compile(block, backend="aot_eager")(torch.eye(2, 1).view(2, 1, 1).repeat(1, 1, 99))
    close(y[1].unique(), [0, 2 * math.exp(-1 / 8)], 1e-6)
    y.sum().backward()
    assert (block[0].tau.item(), block[0].tau.grad.item() > 0) == (8, True)
