"""Summaries, counts and pictures."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from helpers import cells, classifier, close, column, spikes

import spiking as sp


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def counted(make, pre, post, x):
    net = sp.Network(engine="reference")
    net.input, net.out = sp.Input(pre), sp.NeuronGroup(post, sp.Rate())
    net.link = make(net.input, net.out)
    return sp.activity(net, x.view(1, 1, *net.input.shape))


def test_operation_counts():
    three, corner = torch.tensor([1.0, 0, 1, 1, 0]), torch.eye(1, 25)
    assert counted(sp.Dense, 5, 4, three).operations == {"link": 12}
    assert counted(lambda a, b: sp.Sparse(a, b, outdegree=2), 5, 4, three).operations["link"] == 6
    assert (
        counted(lambda a, b: sp.Dense(a, b, mask=torch.eye(5)), 5, 5, three).operations["link"] == 3
    )
    assert counted(sp.OneToOne, 5, 5, three).operations["link"] == 3
    conv = counted(lambda a, b: sp.Conv(a, b, 3, padding=1), (1, 5, 5), (2, 5, 5), corner)
    assert conv.operations["link"] == 2 * 4
    shared = counted(
        lambda a, b: sp.SharedProjection(a, b).convolve(torch.rand(3, 3)), (5, 5), (5, 5), corner
    )
    assert shared.operations["link"] == 4
    assert counted(
        lambda a, b: sp.ModuleConnection(a, b, torch.nn.Tanh()), 5, 5, three
    ).uncounted == ("link",)
    mixed = counted(sp.Dense, 2, 4, torch.tensor([1.0, 0.5]))
    assert math.isclose(mixed.energy(), 4 * 0.9e-12 + 4 * 4.6e-12)


def test_rates_silence_and_saturation_without_learning():
    net = cells(sp.HomeostaticLIF(1e9, refractory=0.5), 3, dt=0.5, engine="reference")
    found = sp.activity(net, torch.tensor([0, 0.3, 2]).expand(100, 2, 3))
    close(found.rates["cells"], [0, 400, 1000])
    assert found.silent["cells"].tolist() == [True, False, False]
    assert found.saturated["cells"].tolist() == [False, False, True]
    assert net.training
    assert not net.cells.theta.any()


def test_summary_counts_shared_weights_once():
    net = classifier()
    net.again = sp.Dense(net.input, net.hidden, net.fc1.weight)
    lines = [line.split() for line in sp.summary(net).splitlines()]
    assert ["hidden", "LIF", "9", "0", "fused"] in lines
    assert lines[-1] == ["Total", "81"]


def test_recordings_are_drawn_where_they_happened():
    x = torch.zeros(10, 2, 3)
    x[4, 1, 2] = 1
    _, given = plt.subplots()
    assert sp.plot.raster(x, dt=0.5, sample=1, ax=given) is given
    assert given.lines[0].get_xydata().tolist() == [[2, 2]]
    assert sp.plot.traces(column(1, 2).requires_grad_()).lines[0].get_ydata().tolist() == [1, 2]
    close(sp.plot.rates(x, window=5).patches[0].get_data().values, np.array([1000 / 30, 0]), 1e-5)
    with pytest.raises(ValueError, match=r"\[time, batch"):
        sp.plot.raster(spikes(5, 3))


def test_the_window_is_measured_from_the_rule():
    net = classifier()
    net.rule = sp.ClassicSTDP(net.fc1, a_post=0.02)
    _, before, after, _ = sp.plot.stdp_window(net.rule, span=10).lines
    close(
        [before.get_ydata()[-5], after.get_ydata()[4]],
        [-0.01 * math.exp(-0.25), 0.02 * math.exp(-0.25)],
        1e-6,
    )
    assert net.rule.trainable_connections == (net.fc1,)
    assert (
        sp.plot.stdp_window(sp.RewardSTDP(net.fc1, reward=net.hidden)).lines[2].get_ydata()[0] > 0
    )


def test_weights_surrogates_places_and_graphs():
    tiles = torch.arange(16.0).view(4, 4)
    picture = sp.plot.weights(tiles).images[0].get_array()
    assert picture[3:, :2].tolist() == [[8, 9], [10, 11]]
    assert sp.plot.surrogates(sp.STCA(), sp.STBP()).lines[0].get_ydata().max() == 2
    for shape in ([3, 3], [3, 3, 1]):
        group = sp.NeuronGroup(9, sp.LIF(), positions=sp.spatial.grid(shape))
        ax = sp.plot.connections(sp.Sparse(group, group, outdegree=4), sources=[0, 1])
        assert [len(each.get_offsets()) for each in ax.collections] == [9, 8, 2]
    texts = [each.get_text() for each in sp.plot.graph(classifier(recurrent=True)).texts]
    assert {"fc1", "rec", "hidden\nLIF\n9"} <= {*texts}


def test_every_part_has_its_line():
    net = sp.Network()
    net.input, net.times = sp.Input(4), sp.SpikeTimes(1, [[1.0]])
    net.passed, net.unread = sp.NeuronGroup(4, sp.Rate()), sp.NeuronGroup(3, sp.PoissonSource())
    net.wire = sp.ModuleConnection(net.input, net.passed, torch.nn.Identity())
    net.fc, net.cells = sp.Dense(net.passed, net.unread), sp.NeuronGroup(2, sp.LIF())
    net.rule, net.readout = sp.OnlineSTDP(net.fc).eval(), sp.Readout(net.passed, "trace")
    expected = {
        "input": "given",
        "times": "given",
        "passed": "passes values on",
        "unread": "not run, as nothing reads it (all steps at once if recorded)",
        "wire": "passes values on",
        "fc": "not run, as nothing reads it (all steps at once if recorded)",
        "cells": "fused",
        "rule": "off in evaluation mode",
        "readout": "passes values on",
    }
    rows = {line.split()[0]: line for line in sp.summary(net).splitlines()}
    lines = net.explain(operations=False).splitlines()[1:]
    headings = [line.partition(": ") for line in lines if line[:1].strip()]
    explained = {path: how for paths, _, how in headings for path in paths.split(", ")}
    for path, how in expected.items():
        assert rows[path].endswith(how)
        assert explained[path].startswith(how)
