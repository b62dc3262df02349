"""What kernels may skip in a learned matrix, and the transposed copy that they keep of it."""

import copy

import pytest
import torch
from helpers import agree, close, spikes

import spiking as sp


def layer(pre=70, post=40, *, threshold=1.0, **options):
    net = sp.Network(engine="fused")
    net.input, net.cells = sp.Input(pre), sp.NeuronGroup(post, sp.LIF(threshold=threshold))
    net.fc = sp.Dense(net.input, net.cells, 0.3 * torch.rand(post, pre), **options)
    net.readout = sp.Readout(net.cells, "sum")
    return net.double()


def in_turn(net, inputs, between=lambda twin, k: None):
    """Runs of one network, whose kernels then keep their mirrors, beside the reference engine."""
    reference = copy.deepcopy(net)
    reference.engine = "reference"
    for k, x in enumerate(inputs):
        close(net(x), reference(x))
        close(net.state_dict(), reference.state_dict())
        for twin in (net, reference):
            between(twin, k)


@pytest.mark.parametrize("every", ["step", "run"])
@pytest.mark.parametrize("masked", [False, True])
def test_any_mix_of_busy_and_quiet_runs_is_right(every, masked):
    """Few neurons fire in some, so that rows are updated; in others most do, and columns are."""
    net = layer(threshold=torch.linspace(0.5, 6, 40), mask=spikes(40, 70, rate=1 - 0.3 * masked))
    net.rule = sp.OnlineSTDP(net.fc, a_pre=3e-3, w_min=0.0, w_max=0.28)
    net.norm = sp.L1Normalize(net.fc, 9.0, every=every)
    rates = torch.tensor([0.01, 0.1, 0.02, 0.6, 0.02, 0.0, 0.03]).repeat_interleave(12)
    sizes = [(84, 1), (84, 3), (1, 1), (20, 1), (84, 2)]
    in_turn(
        net, [spikes(steps, batch, 70, rate=rates[:steps, None, None]) for steps, batch in sizes]
    )


EDITS = {
    "one weight": lambda w, start: w.data[7, 3].add_(2.0),
    "two signs": lambda w, start: w.data[7, 3::32].neg_(),
    "swapped rows": lambda w, start: w.data.copy_(w.data.flip(0)),
    "restored": lambda w, start: w.data.copy_(start),
    "other memory": lambda w, start: setattr(w, "data", start.flip(1)),
    "other order": lambda w, start: setattr(w, "data", start.T.contiguous().T),
    "not finite": lambda w, start: w.data[5, 5].fill_(torch.nan),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_mirror_follows_edits_that_pytorch_does_not_count(edit):
    net = layer()
    net.rule, start = sp.OnlineSTDP(net.fc), net.fc.weight.detach().clone()
    x = spikes(400, 1, 70, rate=0.04)
    x[:, :, 5] = 0
    in_turn(net, [x] * 3, lambda twin, k: EDITS[edit](twin.fc.weight, start))


def test_rounding_does_not_depend_on_the_mirror():
    net = layer().float()
    net.rule = sp.OnlineSTDP(net.fc)
    x = spikes(300, 1, 70, rate=0.03)
    net(x)
    fresh = copy.deepcopy(net)
    assert torch.equal(*(each.run(x, record="cells.v")["cells.v"] for each in (net, fresh)))


def test_weights_learn_in_place_and_count_as_changed():
    net = layer()
    net.rule = sp.OnlineSTDP(net.fc)
    address, loss = net.fc.weight.data_ptr(), net.fc.weight.square().sum()
    net(spikes(20, 1, 70))
    assert net.fc.weight.data_ptr() == address
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_normalising_in_every_step_follows_the_spikes():
    net = layer()
    net.rule, net.norm = sp.OnlineSTDP(net.fc), sp.L1Normalize(net.fc, 9.0, every="step")
    assert "visited until they stop changing" in net.explain()
    net(spikes(1, 1, 70, rate=0))
    settled = net.fc.weight.detach().clone()
    net(spikes(50, 1, 70, rate=0))
    assert torch.equal(net.fc.weight, settled)
    close(settled.sum(1), [9.0] * 40, 1e-14)


def rewarded(kind, **options):
    net = layer(delay=sp.random.uniform(0, 3) if kind == "delays" else None)
    if kind == "sparse":
        net.fc = sp.Sparse(net.input, net.cells, p=0.5, weight=0.3)
    net.reward = sp.Input(40 if kind == "each neuron" else 1)
    net.rule = sp.RewardSTDP(net.fc, reward=net.reward, w_min=0.0, w_max=0.29, **options)
    return net.double()


@pytest.mark.parametrize("kind", ["dense", "each neuron", "sparse", "delays"])
@pytest.mark.parametrize("tau", [2.0, 100.0])
def test_eligibility_decays_without_visits(kind, tau):
    """With the short time constant, the common scale is multiplied in three times."""
    net = rewarded(kind, tau_eligibility=tau)
    assert "every synapse is visited" not in net.explain()
    reward = spikes(90, 2, net.reward.size, rate=0.05) * torch.randn(90, 2, 1)
    x = {"input": spikes(90, 2, 70, rate=0.03), "reward": reward}
    assert agree(net, x)["state rule.fc.eligibility"].count_nonzero() > 1000
    if kind == "dense":
        state = copy.deepcopy(net).run(x).state
        agree(net, x, state=state, record="rule.fc.eligibility")


def test_a_slow_eligibility_is_right_in_float32():
    net = rewarded("dense", tau_eligibility=1e6).float()
    x = {"input": spikes(20, 1, 70, rate=0.1), "reward": torch.zeros(20, 1, 1)}
    start = sp.State({"rule.fc.eligibility": net.run(x).state["rule.fc.eligibility"]})
    quiet = {name: each[:1].zero_().expand(500_000, -1, -1) for name, each in x.items()}
    end = net.run(quiet, state=start).state
    close(end["rule.fc.eligibility"], start["rule.fc.eligibility"] * 0.60653066, 5e-4)
    assert not any("[" in name for name in end)
