"""Spikes that are not 0 or 1: counts, as in event frames, and signed spikes."""

import math

import pytest
import torch
from helpers import agree, cells, close, column, pairing

import spiking as sp

DECAY = math.exp(-1 / 20)


def change(rule, pre, post, engine, **options):
    net = pairing(torch.full((1, 1), 0.5), engine)
    net.rule = rule(net.fc, **options)
    net({"pre": column(*pre), "post": column(*post)})
    return net.fc.weight.item() - 0.5


@pytest.mark.parametrize(
    ("pre", "trace"),
    [([3, 2], 2), ([3] * 40, 3), ([1, -1], -1), ([-2, 0], -2 * DECAY), ([1, 0.5], 0.5 + DECAY / 2)],
)
@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (sp.OnlineSTDP, {}),
        (sp.ClassicSTDP, {"window": lambda lag: 0.01 * torch.exp(-lag / 20) * (lag >= 0)}),
        (sp.TripletSTDP, {"a_post": 0.01, "tau_pre": 20.0}),
    ],
)
def test_a_nearest_trace_is_set_by_the_events_of_a_step(rule, options, pre, trace, engine):
    found = change(rule, [*pre, 0], [0] * len(pre) + [1], engine, traces="nearest", **options)
    assert found == pytest.approx(0.01 * trace * DECAY)


def test_all_pairs_count_each_spike(engine):
    found = change(sp.ClassicSTDP, [3, 2, 0], [0, 0, 2], engine)
    assert found == pytest.approx(0.01 * 2 * (3 * DECAY + 2) * DECAY)


def test_soft_bounds_follow_the_direction_of_the_change(engine):
    options = {"w_min": 0.4, "w_max": 2.0, "soft_bounds": True}
    found = change(sp.OnlineSTDP, [-1, 0], [0, 1], engine, **options)
    assert found == pytest.approx(-0.01 * DECAY * (0.5 - 0.4))


def counting(margin):
    return (margin + 1).floor().clamp(min=0)


def signed(margin):
    return sp.STBP()(margin) - sp.STBP()(-2 - margin)


@pytest.mark.parametrize(
    ("options", "x", "spikes", "v"),
    [
        ({"surrogate": counting, "v_reset": 0.25}, [3.5, 0], [3, 0], [0.25, 0.25]),
        ({"surrogate": counting, "reset": "subtract"}, [3.5, 0], [3, 0], [0.5, 0.5]),
        ({"surrogate": signed}, [-1.5, 0], [-1, 0], [0, 0]),
        ({"surrogate": signed, "reset": "subtract"}, [-1.5, 0], [-1, 0], [-0.5, -0.5]),
        ({"surrogate": signed, "refractory": 1.0}, [-1.5, 5], [-1, 0], [0, 0]),
        ({"surrogate": torch.sign, "refractory": 1.0}, [2, 5], [1, 0], [0, 0]),
    ],
)
def test_a_neuron_resets_once_whatever_it_emits(options, x, spikes, v):
    found = agree(cells(sp.IF(**options)), column(*x), record="cells.v")
    close([found["output "], found["record cells.v"]], [column(*spikes), column(*v)])


def test_izhikevich_resets_once():
    found = agree(cells(sp.Izhikevich(surrogate=counting)), column(100.5), record="cells.v")
    assert (found["output "], found["record cells.v"]) == (3, -65)


def test_first_spikes_are_the_first_positive_ones(engine):
    x = torch.tensor([[0, -1], [3, 0], [2, 2], [0, 0]]).double()[:, None]
    net = sp.Sequential(sp.Input(2), readout="first_spike", engine=engine)
    close([net(x), net(x, lengths=[4])], [torch.tensor([[1.0, 2.0]]).double()] * 2)
    losses = (sp.losses.first_spike_loss(each, torch.tensor([0])) for each in (x, net(x)))
    close(*losses)


def test_a_rate_counts_spikes_of_either_sign():
    found = sp.activity(sp.Sequential(sp.Input(1)), column(2, -2, 0, 0))
    assert (found.rates["0"].item(), found.silent["0"].item()) == (1000, False)
