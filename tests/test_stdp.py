"""The STDP rules against Brian2, closed forms and loops over pairs of spikes."""

import gc
import itertools
import json
import math
from pathlib import Path

import pytest
import torch
from helpers import agree, close, column, pairing, spikes

import spiking as sp

CASES = json.loads((Path(__file__).parent / "vectors" / "brian2_stdp.json").read_text())["cases"]
NAMES = {
    "A_plus": "a_post",
    "A2_plus": "a_post",
    "A3_plus": "a_post_triplet",
    "A_minus": "a_pre",
    "A2_minus": "a_pre",
    "A3_minus": "a_pre_triplet",
    "tau_plus": "tau_pre",
    "tau_minus": "tau_post",
    "tau_x": "tau_pre_slow",
    "tau_y": "tau_post_slow",
}


def train(times, steps):
    x = torch.zeros(steps, 1, len(times))
    for neuron, each in enumerate(times):
        x[each, 0, neuron] = 1
    return x


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_brian2(case, engine):
    rule = {"pair": sp.ClassicSTDP, "nearest": sp.OnlineSTDP, "triplet": sp.TripletSTDP}[
        case["rule"]
    ]
    options = {NAMES[name]: value for name, value in case["parameters"].items()}
    options["w_min"], options["w_max"] = case["bounds"] or (None, None)
    options["traces"] = {"add": "all", "set": "nearest"}[case["trace_mode"]]
    weight = torch.tensor(case["initial_weights"], dtype=torch.float64)
    net = pairing(weight, engine, dt=case["dt"])
    net.rule = rule(net.fc, simultaneous=case["simultaneous"], **options)

    x = {side: train(case[f"{side}_spikes"], case["steps"]) for side in ("pre", "post")}
    state = net.run({side: each[: case["steps"] // 2] for side, each in x.items()}).state
    close(net.fc.weight, case["expected"]["weights_halfway"])
    net.run({side: each[case["steps"] // 2 :] for side, each in x.items()}, state=state)
    close(net.fc.weight, case["expected"]["weights"])


def change(rule, pre, post, engine, *, dt=1.0, start=0.0, **options):
    """What imposed spikes at the given steps do to one weight."""
    net = pairing(torch.full((1, 1), start), engine, dt=dt)
    net.rule = rule(net.fc, **options)
    net.run({"pre": train([pre], 60), "post": train([post], 60)})
    return net.fc.weight.item() - start


@pytest.mark.parametrize("rule", [sp.OnlineSTDP, sp.ClassicSTDP])
@pytest.mark.parametrize(("dt", "lag"), [(1.0, 5), (0.1, 50)])
def test_one_pair_follows_the_window(rule, dt, lag, engine):
    options = {"a_post": 0.3, "a_pre": 0.2, "dt": dt}
    assert change(rule, [0], [lag], engine, **options) == pytest.approx(0.3 * math.exp(-0.25))
    assert change(rule, [lag], [0], engine, **options) == pytest.approx(-0.2 * math.exp(-0.25))


def test_soft_bounds_scale_by_the_distance_to_the_bound(engine):
    options = {"start": 0.75, "w_min": 0.25, "w_max": 1, "soft_bounds": True, "a_pre": 0.01}
    size = 0.01 * math.exp(-0.25)
    assert change(sp.OnlineSTDP, [0], [5], engine, **options) == pytest.approx(size * 0.25)
    assert change(sp.OnlineSTDP, [5], [0], engine, **options) == pytest.approx(-size * 0.5)


def mexican_hat(lag):
    return (1 - (lag / 3) ** 2) * math.exp(-(lag**2) / 20) + 0.01 * lag


def test_a_custom_window_counts_every_pair_within_its_horizon(engine):
    net = pairing(torch.zeros(3, 4), engine, dt=0.5)
    net.rule = sp.ClassicSTDP(net.fc, window=mexican_hat, horizon=6.0)
    pre, post = spikes(40, 2, 4, rate=0.2), spikes(40, 2, 3, rate=0.2)
    state = net.run({"pre": pre[:17], "post": post[:17]}).state
    net.run({"pre": pre[17:], "post": post[17:]}, state=state)
    expected = torch.zeros(3, 4).double()
    for (t, b, i), (u, c, j) in itertools.product(post.nonzero().tolist(), pre.nonzero().tolist()):
        expected[i, j] += mexican_hat((t - u) / 2) * (b == c and abs(t - u) <= 12)
    close(net.fc.weight, expected)


@pytest.mark.parametrize(
    ("traces", "simultaneous"),
    [("all", "both"), ("all", "neither"), ("nearest", "pre_first"), ("nearest", "post_first")],
)
def test_an_exponential_window_equals_the_traces(traces, simultaneous, engine):
    def window(lag):
        return torch.where(lag >= 0, 0.01 * torch.exp(-lag / 20), -0.01 * torch.exp(lag / 20))

    x, weights = {"pre": spikes(50, 2, 4), "post": spikes(50, 2, 3)}, []
    options = {"traces": traces, "simultaneous": simultaneous, "w_min": -1, "w_max": 1}
    for each in (None, window):
        net = pairing(torch.zeros(3, 4), engine)
        net.rule = sp.ClassicSTDP(net.fc, window=each, soft_bounds=True, **options)
        net.run(x)
        weights.append(net.fc.weight)
    close(*weights)


@pytest.mark.parametrize(("reduction", "factor"), [("sum", 2), ("mean", 1)])
def test_one_sample_given_twice(reduction, factor, engine):
    x, weights = {"pre": spikes(30, 1, 4), "post": spikes(30, 1, 3)}, []
    for copies in (1, 2):
        net = pairing(torch.zeros(3, 4), engine)
        net.rule = sp.OnlineSTDP(net.fc, reduction=reduction)
        net.run({side: each.repeat(1, copies, 1) for side, each in x.items()})
        weights.append(net.fc.weight)
    close(weights[1], factor * weights[0])


def test_traces_do_not_outlive_a_run(engine):
    net = pairing(torch.zeros(1, 1), engine)
    net.rule = sp.OnlineSTDP(net.fc)
    state = net.run({"pre": column(1), "post": column(0)}).state
    net.run({"pre": column(0), "post": column(1)})
    assert net.fc.weight == 0
    net.run({"pre": column(0), "post": column(1)}, state=state)
    close(net.fc.weight, [[0.01 * math.exp(-0.05)]])


def test_a_rule_sees_a_spike_when_it_arrives(engine):
    net = pairing(torch.zeros(1, 1), engine, delay=3)
    net.rule = sp.ClassicSTDP(net.fc)
    net.run({"pre": train([[0]], 9), "post": train([[2]], 9)})
    close(net.fc.weight, [[-0.01 * math.exp(-0.05)]])


def test_the_next_step_uses_the_new_weights(engine):
    net = sp.Network(engine=engine)
    net.x, net.y = sp.Input(1), sp.NeuronGroup(1, sp.Rate())
    net.fc = sp.Dense(net.x, net.y, 1.0)
    net.rule = sp.OnlineSTDP(net.fc, a_post=0.5, a_pre=0)
    close(net.double().run(column(1, 1, 1), record="y.r")["y.r"], column(1, 1.5, 2.25))


def test_absent_synapses_stay_absent(engine):
    mask = torch.rand(3, 4) < 0.5
    net = pairing(torch.rand(3, 4), engine, mask=mask)
    net.rule = sp.OnlineSTDP(net.fc, w_min=0.1)
    net.run({"pre": spikes(30, 2, 4), "post": spikes(30, 2, 3)})
    assert torch.equal(net.fc.weight != 0, mask)


def test_one_to_one_learns_like_the_diagonal(engine):
    x, dense = {"pre": spikes(30, 2, 4), "post": spikes(30, 2, 4)}, pairing(torch.eye(4), engine)
    single = pairing(torch.eye(4), engine)
    single.fc = sp.OneToOne(single.pre, single.post).double()
    for net in (dense, single):
        net.rule = sp.TripletSTDP(net.fc)
        net.run(x)
    close(single.fc.weight, dense.fc.weight.diagonal())


def test_two_rules_on_one_weight_add_up(engine):
    x, both, one = (
        {"pre": spikes(30, 2, 4), "post": spikes(30, 2, 3)},
        *(pairing(torch.zeros(3, 4), engine) for _ in "12"),
    )
    both.a, both.b = sp.OnlineSTDP(both.fc, a_pre=0), sp.OnlineSTDP(both.fc, a_post=0)
    one.rule = sp.OnlineSTDP(one.fc)
    both.run(x), one.run(x)
    close(both.fc.weight, one.fc.weight)


def small(engine="auto"):
    net = sp.DiehlCook(30, 20, engine=engine).double()
    net.fc.weight.data.uniform_(0, 0.9)
    return net, torch.rand(2, 30)


def test_evaluation_changes_nothing(engine):
    net, x = small(engine)
    before = {name: value.clone() for name, value in net.state_dict().items()}
    assert net.eval()(x, steps=50).sum() > 0
    close(dict(net.state_dict()), before, 0)
    state = net.train().run(x, steps=50).state
    assert list(before) == ["exc.theta", "fc.weight"]
    assert not any(torch.equal(value, before[name]) for name, value in net.state_dict().items())
    assert net.eval()(x, steps=5, state=state).shape == (2, 20)


def test_each_part_follows_its_own_mode(engine):
    net, x = small(engine)
    net.norm.every = "step"

    def changed():
        before = {name: value.clone() for name, value in net.state_dict().items()}
        net(x, steps=30)
        return [k for k, value in net.state_dict().items() if not torch.allclose(value, before[k])]

    net.stdp.eval()
    assert changed() == ["exc.theta", "fc.weight"]
    assert changed() == ["exc.theta"]
    net.train().exc.eval()
    assert changed() == ["fc.weight"]
    net.eval().stdp = sp.ClassicSTDP(net.fc)
    assert changed() == []


def test_a_plastic_weight_cannot_be_shared_by_identity():
    net = pairing(torch.zeros(3, 4), "auto")
    net.twin = sp.Dense(net.pre, net.post, net.fc.weight)
    net.rule = sp.OnlineSTDP([net.fc, net.twin])
    with pytest.raises(sp.GraphError, match="are one tensor"):
        net.explain()


def test_memory_is_flat_with_gradients_enabled(engine):
    net, x = small(engine)
    counts, state = [], None
    for runs in (10, 1000):
        for _ in range(runs):
            state = net.run(x, steps=2, state=state).state
        gc.collect()
        counts.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
    assert counts[0] == counts[1]
    assert all(
        each.grad_fn is None for each in [*state.values(), *net.state_dict(keep_vars=True).values()]
    )


def test_the_rest_of_the_network_still_takes_gradients():
    layers = [x for n in (6, 7, 8) for x in (torch.nn.Linear(n, n + 1), sp.LIF(threshold=0.2))]
    net, x = sp.Sequential(sp.Input(6), *layers).double(), spikes(20, 2, 6)
    net.rule = sp.OnlineSTDP(net[1])
    assert "stepped" not in net.explain()
    found = agree(net, x)
    assert [bool(found[f"gradient {k}.weight"].any()) for k in (1, 3, 5)] == [False, True, True]
    assert found["gradient 1.bias"].any()

    net.rule = sp.OnlineSTDP(net[3])
    assert "stepped in PyTorch while gradients are enabled" in net.explain()
    found = agree(net, x, engine="auto")
    assert [bool(found[f"gradient {k}.weight"].any()) for k in (1, 3, 5)] == [True, False, True]
    net.engine = "fused"
    with pytest.raises(sp.FusionError, match="weights that change"):
        net(x)


def test_a_rate_can_be_changed_between_runs(engine):
    net = pairing(torch.zeros(1, 1), engine)
    net.rule = sp.OnlineSTDP(net.fc, a_pre=0)
    for net.rule.a_post in (1, 2):
        net.run({"pre": column(1), "post": column(1)})
    assert net.fc.weight == 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda net: sp.OnlineSTDP(net.pre), "takes one or more connections"),
        (lambda net: sp.OnlineSTDP(net.fc, tau_pre=0), "tau_pre must be"),
        (lambda net: sp.OnlineSTDP(net.fc, w_min=1, w_max=0), "must not be above"),
        (lambda net: sp.OnlineSTDP(net.fc, soft_bounds=True), "needs w_min"),
        (lambda net: sp.OnlineSTDP(net.fc, traces="some"), "'nearest', 'all'"),
        (lambda net: sp.OnlineSTDP(sp.LateralInhibition(net.pre)), "a weight for each synapse"),
        (lambda net: sp.ClassicSTDP(net.fc, window=lambda lag: 1 / lag), "is inf at Δ = 0"),
        (lambda net: sp.RewardSTDP(net.fc, reward=1.0), "call reinforce"),
        (lambda net: sp.RewardSTDP(net.fc, reward=net.pre), "must have one neuron"),
    ],
)
def test_bad_rules(make, message):
    def attach(net):
        net.rule = make(net)
        net.explain()

    with pytest.raises((ValueError, TypeError), match=message):
        attach(pairing(torch.zeros(3, 4), "auto"))


def test_a_reward_in_each_step(engine):
    net = pairing(torch.zeros(3, 4), engine)
    net.reward = sp.Input(1)
    net.rule = sp.RewardSTDP(net.fc, reward=net.reward, learning_rate=0.1, tau_eligibility=10)
    x = {name: torch.zeros(12, 2, size) for name, size in (("pre", 4), ("post", 3), ("reward", 1))}
    x["pre"][0, :, 1] = x["post"][5, :, 2] = 1
    x["reward"][[2, 9], 0], x["reward"][11, 1] = 2, -1
    net.run(x)
    expected = torch.zeros(3, 4).double()
    expected[2, 1] = 0.1 * math.exp(-0.25) * (2 * math.exp(-0.4) - math.exp(-0.6))
    close(net.fc.weight, expected)


def test_a_reward_for_the_run_equals_one_in_its_last_step(engine):
    x = {"pre": spikes(20, 2, 4), "post": spikes(20, 2, 3), "reward": torch.zeros(20, 2, 3)}
    x["reward"][-1] = torch.randn(2, 3)
    mask, weights = torch.rand(3, 4) < 0.7, []
    options = {"w_min": 0.1, "w_max": 1, "soft_bounds": True, "reduction": "mean"}
    for each_step in (True, False):
        net = pairing(torch.full((3, 4), 0.5), engine, mask=mask)
        net.reward = sp.Input(3)
        net.rule = sp.RewardSTDP(net.fc, reward=net.reward if each_step else None, **options)
        state = net.run(x).state
        (net.eval() if each_step else net).rule.reinforce(x["reward"][-1], state)
        weights.append(net.fc.weight)
    close(*weights)
    with pytest.raises(ValueError, match=r"\(2,\) for each sample"):
        net.rule.reinforce([1, 2, 3], state)
