"""Sparse connections, and delays for each synapse."""

import copy
import pickle

import pytest
import torch
from helpers import agree, close, pairing, spikes

import spiking as sp
from spiking import random, spatial


def matrix(link, values=None):
    full = link.weight.new_zeros(link.post_assembly.size, link.pre_assembly.size)
    values = link.weight if values is None else values
    return full.index_put((link.targets, link.sources), values, accumulate=True)


def line(make, engine, pre=7, post=5):
    """An input, the connection "link", and a group that passes on what it gets."""
    net = sp.Network(engine=engine)
    net.input, net.out = sp.Input(pre), sp.NeuronGroup(post, sp.Rate())
    net.link = make(net.input, net.out)
    net.readout = sp.Readout(net.out, "trace")
    return net.double()


@pytest.mark.parametrize("p", [0.03, 0.9, spatial.distance * 0 + 0.03])
def test_pairs_are_independent_and_unique(p):
    group = sp.NeuronGroup(900, sp.LIF(), positions=spatial.grid([30, 30]))
    link = sp.Sparse(group, group, p=p, self_connections=False, weight=1.0)
    counts, p = matrix(link).detach(), p if isinstance(p, float) else 0.03
    assert counts.max() == 1
    assert not counts.diagonal().any()
    for degrees in (counts.sum(0), counts.sum(1)):
        variance = 899 * p * (1 - p)
        assert abs(degrees.mean() - 899 * p) < 4 * (variance / 900) ** 0.5
        assert abs(degrees.var() / variance - 1) < 0.2


def test_an_expression_is_clipped_to_a_probability():
    group = sp.NeuronGroup(36, sp.LIF(), positions=spatial.grid([6, 6], edge_wrap=True))
    link = sp.Sparse(group, group, p=100 * (0.2 - spatial.distance))
    assert torch.bincount(link.targets).tolist() == [5] * 36


@pytest.mark.parametrize("degree", [0, 20, 150, 399])
@pytest.mark.parametrize(("rule", "axis"), [("indegree", 1), ("outdegree", 0)])
def test_degrees_are_exact_and_partners_even(rule, axis, degree):
    group = sp.NeuronGroup(400, sp.LIF())
    counts = matrix(sp.Sparse(group, group, self_connections=False, weight=1.0, **{rule: degree}))
    assert (counts.sum(axis) == degree).all()
    assert counts.max() <= 1
    assert not counts.diagonal().any()
    assert counts.sum(1 - axis).var() <= 1.25 * degree * (1 - degree / 399)


def test_a_constant_probability_never_visits_all_pairs():
    group = sp.Input(10**7)
    assert abs(len(sp.Sparse(group, group, p=1e-10, weight=1.0).weight) - 10**4) < 400


@pytest.mark.parametrize("edges", [([3, 0, 3, 6, 3], [1, 4, 0, 1, 1]), ([2], [2]), ([], [])])
def test_it_equals_its_matrix(edges, engine):
    net = line(lambda a, b: sp.Sparse(a, b, edges=edges), engine)
    x = (spikes(6, 3, 7) * torch.randn(6, 3, 7)).requires_grad_()
    close(net(x), x @ matrix(net.link).T)
    agree(net, x)


def test_nan_weights_and_edits_in_place_are_honoured(engine):
    net = line(lambda a, b: sp.Sparse(a, b, edges=([0, 1], [0, 1]), weight=1.0), engine)
    x = torch.eye(7)[:1, None]
    net.link.weight.data[1] = torch.nan
    close(net(x)[0, 0], [1, torch.nan, 0, 0, 0])
    net.link.targets[0] = 4
    close(net(x)[0, 0], [0, torch.nan, 0, 0, 1])
    net.link.sources[0] = 7
    with pytest.raises(ValueError, match="out of range"):
        net(x)


def test_a_state_dict_brings_its_own_synapses():
    first, second = (
        line(lambda a, b, p=p: sp.Sparse(a, b, p=p, delay=random.uniform(0, 3)), "auto")
        for p in (0.3, 0.8)
    )
    x, weight = spikes(6, 2, 7), second.link.weight
    second(x).sum().backward()
    second.load_state_dict(first.state_dict())
    assert second.link.weight is weight
    close(second(x), first(x))
    second(x).sum().backward()
    close(pickle.loads(pickle.dumps(second))(x), first(x))


def delayed_sum(x, weight, steps):
    """A loop over synapses, for a matrix of delays that need not be whole."""
    y = x.new_zeros(len(x) + 9, x.shape[1], len(weight))
    for post, pre in torch.ones_like(weight).nonzero():
        d = int(steps[post, pre].detach())
        late = steps[post, pre] - d
        for shift, share in ((d, 1 - late), (d + 1, late)):
            y[shift : shift + len(x), :, post] += share * weight[post, pre] * x[:, :, pre]
    return y[: len(x)]


@pytest.mark.parametrize(
    "kind", [sp.Dense, lambda *ends, **options: sp.Sparse(*ends, p=1.0, **options)]
)
@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("shortest", [0, 2])
def test_each_synapse_has_its_delay_also_across_runs(kind, learnable, shortest, engine):
    delay = random.uniform(shortest, 6)
    net = line(lambda a, b: kind(a, b, delay=sp.Learnable(delay) if learnable else delay), engine)
    link, x = net.link, spikes(12, 2, 7).requires_grad_()
    if learnable:
        link.max_delay = 7.0
    weight, delay = (v if kind is sp.Dense else matrix(link, v) for v in (link.weight, link.delay))
    expected = delayed_sum(x, weight, delay if learnable else delay.round())
    first = net.run(x[:3])
    for _ in range(2):
        found = torch.cat([first.output, net(x[3:], state=first.state)])
        close(found, expected)
    wanted, seed = [x, *net.parameters()], torch.randn_like(found)
    close(*(torch.autograd.grad(y, wanted, seed) for y in (found, expected)))


def test_changed_delays_take_effect(engine):
    net = line(lambda a, b: sp.OneToOne(a, b, delay=[1.0, 2.0, 3.0]), engine, 3, 3)
    x = torch.zeros(8, 1, 3).index_fill(0, torch.tensor(0), 1)
    for index, value, expected in ((1, 3, [1, 3, 3]), (0, 6, [6, 3, 3])):
        net(x)
        net.link.delay[index] = value
        assert net(x).argmax(0)[0].tolist() == expected
    net.link.delay = 4.0
    assert net(x).argmax(0)[0].tolist() == [4, 4, 4]


def test_learnable_delays_stay_within_their_range_and_last_a_step_on_a_cycle():
    net = line(lambda a, b: sp.OneToOne(a, b), "fused", 2, 2)
    net.loop = sp.OneToOne(net.out, net.out, 0.5, delay=sp.Learnable(1.0), max_delay=3.0)
    net.loop.delay.data = torch.tensor([-4.0, 50.0])
    found = agree(net.double(), torch.zeros(4, 1, 2).index_fill(0, torch.tensor(0), 1))
    close(found["output "][:, 0].T, [[1, 0.5, 0.25, 0.125], [1, 0, 0, 0.5]])


RULES = {
    "online": lambda link: sp.OnlineSTDP(link, a_pre=0.02, w_min=0.1, w_max=0.5),
    "soft": lambda link: sp.ClassicSTDP(link, w_min=0.0, w_max=1.0, soft_bounds=True),
    "window": lambda link: sp.ClassicSTDP(link, window=lambda lag: lag.sin() / 50, horizon=4.0),
    "triplet": lambda link: sp.TripletSTDP(link, reduction="mean"),
    "reward": lambda link: sp.RewardSTDP(link, reward=link.post_assembly),
}


@pytest.mark.parametrize("every", ["step", 4.0])
@pytest.mark.parametrize("rule", RULES)
def test_it_learns_as_a_masked_matrix_does(rule, every, engine):
    x, mask = {"pre": spikes(12, 2, 9), "post": spikes(12, 2, 6)}, torch.rand(6, 9) < 0.5
    dense = pairing(torch.rand(6, 9).double(), "reference", mask=mask)
    sparse = pairing(torch.zeros(6, 9), engine)
    targets, sources = mask.nonzero().T
    sparse.fc = sp.Sparse(
        sparse.pre, sparse.post, edges=(sources, targets), weight=dense.fc.weight[mask]
    )
    for net in (dense, sparse):
        net.rule, net.norm = RULES[rule](net.fc), sp.L1Normalize(net.fc, 1.5, every=every)
        state = net.run(x).state
        if rule == "reward":
            net.rule.reinforce(torch.arange(12.0).view(2, 6), state)
    close(matrix(sparse.fc), dense.fc.weight)
    close(sparse.norm.drift, dense.norm.drift)


@pytest.mark.parametrize("rule", ["online", "reward"])
def test_a_rule_sees_each_spike_when_it_reaches_its_synapse(rule, engine):
    x, weight = {"pre": spikes(15, 2, 4), "post": spikes(15, 2, 3)}, torch.rand(3, 4).double()
    delay = torch.randint(1, 4, (3, 4))

    def learned(delay, engine):
        net = pairing(weight, engine, delay=delay)
        net.rule = RULES[rule](net.fc)
        net.run(x)
        return net.fc.weight

    close(learned(delay, engine), sum((delay == d) * learned(d, "reference") for d in (1, 2, 3)))


def test_a_plastic_loop_with_delays_follows_the_spikes():
    net = line(lambda a, b: sp.Sparse(a, b, p=0.5, weight=0.4), "fused", 30, 40)
    net.out = sp.NeuronGroup(40, sp.LIF())
    net.link = sp.Sparse(net.input, net.out, p=0.3, weight=0.3)
    net.loop = sp.Sparse(net.out, net.out, indegree=9, delay=random.uniform(1, 5))
    net.rule, net.readout = RULES["online"]([net.link, net.loop]), sp.Readout(net.out, "sum")
    assert agree(net.double(), spikes(30, 2, 30, rate=0.05))["output "].sum() > 20
    assert "only the synapses of neurons that fire" in net.explain()


@pytest.mark.parametrize(
    "options", [{}, {"operation": "mean"}, {"psp": "w*w+pre.r", "operation": "max"}]
)
def test_a_copy_of_it_is_a_copy_of_its_matrix(options, engine):
    net = line(lambda a, b: sp.Sparse(a, b, p=0.4, delay=random.uniform(1.6, 2.4)), engine)
    twin = copy.deepcopy(net)
    mask = matrix(net.link) != 0
    twin.link = sp.Dense(twin.input, twin.out, matrix(net.link), mask=mask, delay=2.0)
    for each in (net, twin):
        each.second = sp.SharedProjection(each.input, each.out, **options).copy(each.link)
    x = torch.rand(5, 2, 7).double()
    close(net(x), twin(x))
    agree(net, x)


def test_an_empty_list_can_learn(engine):
    net = line(lambda a, b: sp.Sparse(a, b, p=0.0), engine)
    net.rule, net.norm = RULES["online"](net.link), sp.L1Normalize(net.link)
    assert not net(spikes(4, 2, 7)).any()


@pytest.mark.parametrize(
    ("error", "message", "options"),
    [
        (ValueError, "exactly one", {}),
        (ValueError, "from 0 to 1", {"p": 1.5}),
        (ValueError, "from 0 to 4, not 5", {"indegree": 5, "self_connections": False}),
        (ValueError, "has 5 among its targets", {"edges": ([0], [5])}),
        (ValueError, "has -1 among its sources", {"edges": ([-1], [0])}),
        (ValueError, "lists of integers", {"edges": ([0.5], [1])}),
        (ValueError, "to itself", {"edges": ([1], [1]), "self_connections": False}),
        (ValueError, r"shape \(25,\)", {"p": 1, "weight": torch.ones(5, 5)}),
        (ValueError, "not negative", {"p": 1, "delay": random.normal()}),
        (ValueError, "larger max_delay", {"p": 1, "delay": sp.Learnable(0.0)}),
        (ValueError, "larger max_delay", {"p": 1, "delay": sp.Learnable(3.0), "max_delay": 2.0}),
    ],
)
def test_mistakes(error, message, options):
    group = sp.NeuronGroup(5, sp.LIF())
    with pytest.raises(error, match=message):
        sp.Sparse(group, group, **options)


def test_what_is_too_large_is_refused_with_its_size():
    group = sp.Input(10**7)
    for options in ({"p": 0.1}, {"p": random.uniform()}, {"outdegree": 10**6}):
        with pytest.raises(MemoryError, match=r"synapses and take [\d,.]+ GB"):
            sp.Sparse(group, group, **options)
    with pytest.raises(MemoryError, match="use Sparse"):
        sp.Dense(group, group)
