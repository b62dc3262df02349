"""The kinds of fault in `test_behaviour.py`, for blocks and for the less common parts."""

import copy
import pickle

import pytest
import torch
from helpers import close, gradients, seed, spikes
from torch import nn

import spiking as sp


def linked(connect, model=None, shape=6):
    net = sp.Network()
    net.input, net.cells = sp.Input(shape), sp.NeuronGroup(shape, model or sp.LIF(threshold=0.3))
    net.link = connect(net.input, net.cells)
    net.readout = sp.Readout(net.cells, "trace")
    return net


def dense(**options):
    return lambda pre, post: sp.Dense(pre, post, sp.random.uniform(0, 0.6), **options)


def slices():
    net = linked(lambda pre, post: sp.Dense(pre[:4], post[2:], sp.random.uniform(0, 0.6)))
    net.shortcut = sp.Wire(net.input[4:], net.cells[:2], delay=2.0)
    return net


def first_spike():
    net = linked(dense(), sp.FireOnce(1.5))
    net.winners = sp.KWinners(net.cells, 2)
    net.rule = sp.OrderSTDP(net.link, winners=net.winners)
    return net


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        layers = nn.Conv1d(2, 2, 3, padding=1), nn.BatchNorm1d(2), sp.Dropout(0.2, "run")
        self.body = sp.Block(*layers, sp.LIF(sp.Learnable(2.0, 1.5, 9.0), threshold=0.05))

    def forward(self, x):
        x = x.unflatten(2, (2, 3))
        return self.body(x + self.body(x)).flatten(2)


def from_spikingjelly():
    neuron = pytest.importorskip("spikingjelly.activation_based.neuron")
    cells = neuron.ParametricLIFNode(v_threshold=0.1, step_mode="m")
    return sp.from_spikingjelly(nn.Sequential(nn.Linear(6, 6), cells))


def from_snntorch():
    cells = pytest.importorskip("snntorch").Synaptic(0.6, 0.7, 0.3, init_hidden=True)
    return sp.from_snntorch(nn.Sequential(nn.Linear(6, 6), cells))


MODULES = {
    "AdLIF": lambda: sp.Block(
        nn.Linear(6, 6), sp.Recurrent(sp.AdLIF(2.0, threshold=0.1), nn.Linear(6, 6, bias=False))
    ),
    "BRF": lambda: sp.Block(nn.Linear(6, 6), sp.BRF(0.5, 0.1, threshold=0.3, time_unit=1.0)),
    "HodgkinHuxley": lambda: linked(dense(), sp.HodgkinHuxley(threshold=-64.0)),
    "dynamics": lambda: linked(dense(dynamics=sp.TsodyksMarkram(sp.Learnable(0.6), 5.0, 3.0))),
    "dynamics by synapse": lambda: linked(
        dense(dynamics=sp.TsodyksMarkram(sp.random.uniform(0.4, 1), 5.0), delay=2.0)
    ),
    "spread": lambda: linked(
        dense(delay=sp.Learnable(sp.random.uniform(0, 3)), max_delay=4.0, spread=0.8)
    ),
    "slices": slices,
    "first spike": first_spike,
    "residual": Residual,
    "from_spikingjelly": from_spikingjelly,
    "from_snntorch": from_snntorch,
}


@pytest.fixture(params=MODULES)
def make(request):
    return lambda: MODULES[request.param]().double().eval()


@pytest.fixture
def module(make):
    return make()


@pytest.fixture
def x():
    return spikes(8, 4, 6, rate=0.5).requires_grad_()


def test_calls_and_samples_do_not_touch_each_other(module, x):
    before, y = copy.deepcopy(module.state_dict()), module(x)
    assert 0 < y.count_nonzero() < y.numel()
    close(torch.cat([module(x[:, :3]), module(x[:, 3:])], 1), y)
    close(module(x), y, 0)
    close(module.state_dict(), before, 0)
    with pytest.raises(ValueError, match="batch size"):
        sp.run(module, x[:, :3], sp.run(module, x).state)


def test_copies_and_checkpoints_work_at_any_time(make, module, x):
    copies = [copy.deepcopy(module)]
    y = module(x)
    copies.append(pickle.loads(pickle.dumps(module)))
    y.sum().backward()
    seed(1)
    (new := make()).load_state_dict(module.state_dict(), strict=True)
    for each in (*copies, copy.deepcopy(module), new):
        close(each(x[:, :1]), y[:, :1])


@pytest.mark.parametrize("pieces", [[3, 5], [1] * 8])
def test_a_run_in_pieces_equals_the_whole(module, x, pieces):
    whole, state, found = sp.run(module, x), None, []
    for piece in x.split(pieces):
        sp.run(module, piece, state)  # A state can be resumed more than once.
        result = sp.run(module, piece, state)
        state = result.state
        found.append(result.output)
    close(torch.cat(found), whole.output)
    close(dict(state), dict(whole.state))
    wanted = [x, *(each for each in module.parameters() if each.requires_grad)]
    close(gradients([torch.cat(found)], wanted), gradients([whole.output], wanted))


def test_a_later_call_spoils_no_earlier_result(module, x):
    expected = module(x).detach().clone(), *torch.autograd.grad(module(x).sum(), x)
    y = module(x)
    module(1 - x).sum().backward()
    for _ in range(2):
        close((y, *torch.autograd.grad(y.sum(), x, retain_graph=True)), expected, 0)


def test_dtypes_and_devices_are_followed(module, x):
    result = sp.run(module, x)
    assert {each.dtype for each in (result.output, *result.state.values())} == {torch.float64}
    with torch.autocast("cpu", torch.bfloat16):
        y = module.float().train()(x.float())
    if y.requires_grad:
        y.sum().backward()
    assert all(each.grad.isfinite().all() for each in module.parameters() if each.grad is not None)
    result = sp.run(module.to("meta"), x.float().to("meta"))
    assert all(each.is_meta for each in (result.output, *result.state.values()))


def test_bad_values_are_never_silence(module, x):
    with pytest.raises(ValueError, match="the run is empty"):
        module(x[:0])
    x = x.detach().clone()
    x[0, 1] = torch.nan
    y = module(x)
    assert y[:, 1].isnan().any()
    assert not y[:, 0].isnan().any()
