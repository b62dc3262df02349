import pytest
import torch
from helpers import agree, classifier, close, pairing, spikes

import spiking as sp


def silence(steps):
    return {"pre": torch.zeros(steps, 1, 3), "post": torch.zeros(steps, 1, 3)}


@pytest.mark.parametrize("every", ["run", "step", 2.0])
@pytest.mark.parametrize("plastic", [False, True])
def test_zeros_signs_and_absent_synapses_are_kept(every, plastic, engine):
    weight = torch.tensor([[0.0, 0, 0], [1, -3, 0], [2, 2, 9]])
    net = pairing(weight, engine, mask=weight != 9)
    net.fc.weight.data[2, 2] = 9
    net.norm = sp.L1Normalize(net.fc, 2.0, every=every)
    if plastic:
        net.rule = sp.OnlineSTDP(net.fc)
    net.run(silence(2 if every == 2 else 1))
    close(net.fc.weight, [[0, 0, 0], [0.5, -1.5, 0], [1, 1, 0]])
    close(net.norm.drift, [-2, 2, 2])
    net.norm.clamp = (0.1, 0.75)
    net.run(silence(2 if every == 2 else 1))
    close(net.fc.weight, [[0.1, 0.1, 0.1], [0.5, 0.1, 0.1], [0.75, 0.75, 0]])


def learning(engine, every):
    torch.manual_seed(0)
    net = classifier(engine, weight=torch.rand(9, 6))
    net.norm = sp.L1Normalize(net.fc1, 3.0, every=every, clamp=(0, 0.9))
    net.rule = sp.OnlineSTDP(net.fc1, a_post=0.1)
    return net


@pytest.mark.parametrize(("every", "steps"), [("step", 1), (4.0, 4)])
def test_an_interval_is_counted_across_runs_and_follows_plasticity(every, steps, engine):
    net, by_hand, x, state = learning(engine, every), learning(engine, 1e6), spikes(12, 2, 6), None
    for piece in x.split([3, 2, 7]):
        state = net.run(piece, state=state).state
    expected = None
    for piece in x.split(steps):
        expected = by_hand.run(piece, state=expected).state
        by_hand.norm.normalize()
    close(net.fc1.weight, by_hand.fc1.weight)
    close(net.norm.drift, by_hand.norm.drift)
    close(dict(state), dict(expected))


@pytest.mark.parametrize("every", ["run", "step"])
def test_connections_into_one_group_are_normalised_jointly(every):
    net, target = classifier(recurrent=True), torch.arange(1.0, 10).double()
    net.own = sp.OneToOne(net.hidden, net.hidden).double()
    entering = [net.fc1, net.rec, net.own]
    net.rule, net.norm = sp.ClassicSTDP(entering), sp.L1Normalize(entering, target, every=every)
    with torch.no_grad():
        found = agree(net, spikes(20, 2, 6))
    norms = (found[f"tensor {each.path}.weight"].abs().view(9, -1).sum(1) for each in entering)
    close(sum(norms), target)


def test_a_normalised_weight_still_takes_gradients(engine):
    net, x = classifier(engine), spikes(10, 2, 6)
    expected = torch.autograd.grad(net(x).sum(), list(net.parameters()))
    net.norm = sp.L1Normalize(net.fc2)
    close(torch.autograd.grad(net(x).sum(), list(net.parameters())), expected)
    close(net.fc2.weight.abs().sum(1), [1, 1, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": "epoch"}, '"step", "run" or a number'),
        ({"every": 0.2}, "less than one step"),
        ({"target": -1}, "not negative"),
        ({"target": torch.ones(2)}, "one for each neuron"),
        ({"clamp": 1}, r"\(low, high\)"),
        ({"clamp": (1, 0)}, "wrong way round"),
    ],
)
def test_bad_arguments(options, message):
    def attach(net):
        net.norm = sp.L1Normalize(net.fc1, **options)
        net.explain()

    with pytest.raises((ValueError, TypeError), match=message):
        attach(classifier())


def test_a_joint_norm_needs_one_group():
    net = classifier()
    with pytest.raises(ValueError, match="must end at one group"):
        sp.L1Normalize([net.fc1, net.fc2])
