"""Competition, homeostasis and voting."""

import math

import pytest
import torch
from helpers import agree, cells, close, gradients, spikes

import spiking as sp


def test_one_to_one_is_a_diagonal(engine):
    net, weight, x = (
        cells(sp.Rate(), (2, 3), engine=engine),
        torch.rand(2, 3).double(),
        spikes(4, 2, 2, 3),
    )
    net.wire = sp.OneToOne(net.input, net.cells, weight, target="inh")
    net(x).sum().backward()
    close(net(x), -x * weight)
    close(net.wire.weight.grad, -x.sum((0, 1)).flatten())
    with pytest.raises(ValueError, match=r"'input' \(2, 3\) to .* \(5,\) needs groups of one size"):
        sp.OneToOne(net.input, sp.NeuronGroup(5, sp.LIF()))


def test_lateral_inhibition_is_a_matrix_with_a_zero_diagonal(engine):
    x, found = torch.rand(15, 2, 3, 7).double().requires_grad_(), []
    for make in (
        lambda group: sp.LateralInhibition(group, 0.0625),
        lambda group: sp.Dense(group, group, 0.0625 * (1 - torch.eye(21)), target="inh"),
    ):
        net = cells(sp.LIF(), (3, 7), engine=engine)
        net.lateral = make(net.cells).double()
        found.append([net(x), *gradients([net(x)], [x])])
    close(*found)


def test_the_neuron_furthest_above_its_threshold_wins(engine):
    net = cells(sp.IF(threshold=torch.tensor([1.0, 1, 1, 3])), 4, engine=engine)
    net.competition = sp.WinnerTakeAll(net.cells, 10.0)
    x = torch.zeros(2, 3, 4).double()
    x[0] = torch.tensor([[1.5, 2, 1, 3.5], [0, 2, 2, 0], [0.5, 0, 0, 0]])
    result = net.run(x)
    assert result.output.nonzero().tolist() == [[0, 0, 1], [0, 1, 1]]
    close(result.state["cells.v"][0], [-8.5, 0, -9, -6.5])


def test_winner_take_all_has_gradients_and_needs_a_model_that_fires():
    net = cells(sp.LIF(refractory=3, reset="subtract"), (4, 5))
    net.competition = sp.WinnerTakeAll(net.cells, 0.1)
    found = agree(net, torch.rand(20, 3, 4, 5).double().requires_grad_())
    assert found["output "].sum((2, 3)).max() == 1
    assert found["gradient x"].any()
    net = cells(sp.LI())
    net.competition = sp.WinnerTakeAll(net.cells)
    with pytest.raises(sp.GraphError, match="has none"):
        net.explain()


def test_the_homeostatic_threshold_is_learned_from_the_whole_batch(engine):
    net = cells(sp.HomeostaticLIF(theta_plus=0.25, tau_theta=10.0), engine=engine)
    x = torch.tensor([[1.0, 1], [1.4, 1.4]]).double()[..., None]
    close(net(x).sum(1), [[2], [0]])
    close(net.state_dict()["cells.theta"], [0.5 * math.exp(-0.1)])
    assert not net.eval()(x[:1]).any()
    net.cells.set(theta=0.0)
    assert net(x).all()


def test_poisson_can_give_every_sample_the_same_total_rate():
    x = torch.tensor([[0.1, 0.1, 0.2], [1, 0, 0], [0, 0, 0]])
    rates = sp.Poisson(300, total_rate=400)(x, 20_000).mean(0) * 1000
    close(rates, [[100, 100, 200], [300, 0, 0], [0, 0, 0]], 0.05)


def test_labels_and_votes_use_means_and_ignore_silence():
    counts = torch.tensor([[2, 0, 0, 1], [2, 0, 0, 1], [3, 0, 1, 0]])
    assignments = sp.assign_labels(counts, torch.tensor([0, 0, 2]))
    assert assignments.tolist() == [2, -1, 2, 0]
    assert sp.vote(
        torch.tensor([[2, 0, 2, 3], [3, 0, 0, 1], [0, 9, 0, 0]]), assignments
    ).tolist() == [0, 2, -1]
    with pytest.raises(ValueError, match=r"\[samples, neurons\]"):
        sp.vote(counts.T, assignments)


def test_diehl_cook_is_one_event_driven_kernel_that_equals_the_reference():
    net = sp.DiehlCook((28, 28), 100).double()
    text = net.explain(operations=False)
    assert text.count("fused") == 1
    assert "only the synapses of neurons that fire are updated" in text
    x = torch.rand(3, 28, 28) * (torch.rand(3, 28, 28) < 0.2)
    assert agree(net, x, steps=100)["output "].sum(1).min() > 3
