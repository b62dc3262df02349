"""Gradients in flat memory: the identities that the traces must obey."""

import itertools

import pytest
import torch
from helpers import cells, close, seed, spikes
from hypothesis import given, settings
from hypothesis import strategies as st
from test_random_graphs import EXPRESSIONS, SHAPES, Arbitrary, models
from torch import nn

import spiking as sp


def in_pieces(net, x, lengths, *, eligibility=True, detach=True):
    """The gradients of a loss in every step, added up over pieces of these lengths in turn."""
    net.zero_grad()
    state, done, generator = None, 0, torch.Generator().manual_seed(1)
    seed(2)
    for length in itertools.cycle(lengths):
        result = sp.run(net, x[done : done + length], state, eligibility=eligibility)
        for y in result.output:
            loss = (y * torch.randn(y.shape, generator=generator).to(y) + y * y).sum()
            if loss.requires_grad:
                loss.backward(retain_graph=True)
        state, done = result.state.detach() if detach else result.state, done + length
        if done >= len(x):
            break
    return {k: 0 * w.detach() if w.grad is None else w.grad for k, w in net.named_parameters()}


def whole(net, x):
    return in_pieces(net, x, [len(x)], eligibility=False)


@st.composite
def feeds(draw, pre, post):
    delay = draw(st.sampled_from([None, 2.0, sp.Learnable(sp.random.uniform(0, 3), 0.0, 3.0)]))
    options = {"delay": delay, "target": draw(st.sampled_from(["exc", "exc", "inh"]))}
    if isinstance(delay, sp.Learnable):
        options["spread"] = draw(st.sampled_from([0.0, 1.0]))
    kind = draw(st.sampled_from(["dense", "masked", "sparse", "own", "own"]))
    if kind == "own" and len(pre.shape) == 3 and pre.shape == post.shape:
        groups = draw(st.sampled_from([1, 3]))
        return sp.Conv(pre, post, 3, padding=1, groups=groups, bias=True)
    if kind == "own" and pre.shape == post.shape:
        return sp.OneToOne(pre, post, sp.random.uniform(), **options)
    if kind == "sparse":
        return sp.Sparse(pre, post, indegree=-(-pre.size // 2), **options)
    mask = torch.rand(post.size, pre.size) < 0.7 if kind == "masked" else None
    return sp.Dense(pre, post, bias=0.1 * torch.randn(post.size), mask=mask, **options)


@st.composite
def one_layer(draw):
    torch.manual_seed(draw(st.integers(0, 1000)))
    net, shape = sp.Network(engine=draw(st.sampled_from(["reference", "fused"]))), draw(SHAPES)
    net.input = sp.Input(shape if draw(st.booleans()) else 5)
    own = st.builds(Arbitrary, EXPRESSIONS, EXPRESSIONS, st.just(sp.Learnable(torch.randn(shape))))
    elementwise = own.filter(lambda model: "lambda" not in repr([model.for_v, model.for_w]))
    net.hidden = sp.NeuronGroup(shape, draw(models(shape) | models(shape) | elementwise))
    net.feed = draw(feeds(net.input, net.hidden))
    tau = sp.Learnable(4.0) if draw(st.booleans()) else 4.0
    readouts = sp.Rate(), sp.LI(tau, v_rest=0.1), sp.CubaLI(tau, drive="current", method="euler")
    net.out = sp.NeuronGroup(3, draw(st.sampled_from(readouts)))
    net.fc = sp.Dense(net.hidden, net.out, bias=True)
    net.readout = sp.Readout(net.out, "trace")
    return net.double()


@given(one_layer(), st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(1, 3))
def test_without_recurrence_the_pieces_add_up_to_the_whole_gradient(net, lengths, batch):
    x = 2 * spikes(9, batch, *net.input.shape, rate=0.5)
    close(in_pieces(net, x, lengths), whole(net, x))


@pytest.mark.parametrize("engine", ["reference", "fused"])
@pytest.mark.parametrize("for_v", [(torch.add, "w", "v"), "w"])
@pytest.mark.parametrize("for_w", [(torch.detach, "v"), (torch.zeros_like, "v")])
def test_a_learned_start_counts_though_no_gradient_passes_its_variable_on(engine, for_v, for_w):
    net = sp.Network(engine=engine)
    net.input = sp.Input(3)
    net.hidden = sp.NeuronGroup(2, Arbitrary(for_v, for_w, sp.Learnable(torch.randn(2))))
    net.out = sp.NeuronGroup(2, sp.LI(4.0))
    net.feed, net.fc = sp.Dense(net.input, net.hidden), sp.Dense(net.hidden, net.out)
    net.readout = sp.Readout(net.out, "trace")
    x = spikes(5, 2, 3, rate=0.5)
    close(in_pieces(net.double(), x, [1, 2]), whole(net, x))


@pytest.mark.parametrize("engine", ["reference", "fused"])
@pytest.mark.parametrize("with_readout", [False, True])
def test_a_learned_start_may_be_all_that_has_a_gradient(engine, with_readout):
    class Last(sp.NeuronModel):
        first: sp.Value

        def state(self):
            return {"before": self.first}

        def step(self, s, dt):
            s.r, s.before = s.input * s.before, s.input.detach()

    readout = [nn.Linear(3, 2), sp.LI(4.0)] * with_readout
    block = sp.Block(Last(sp.Learnable(torch.randn(3))), *readout, engine=engine).double()
    x = torch.randn(5, 2, 3).double()
    close(in_pieces(block, x, [1, 2]), whole(block, x))


@settings(max_examples=settings().max_examples // 2)
@given(one_layer())
def test_with_recurrence_and_single_steps_it_is_e_prop(net):
    """That is backpropagation in which no gradient passes through the recurrent spikes."""
    net.engine, x = "auto", 2 * spikes(7, 2, *net.input.shape, rate=0.5)
    net.loop = sp.Dense(net.hidden, net.hidden)
    found = in_pieces(net.double(), x, [1])
    net.loop.register_forward_pre_hook(lambda _, given: given[0].detach())
    close(found, whole(net, x))


def recurrent_block(**options):
    layers = nn.Linear(4, 12), sp.Recurrent(sp.AdLIF(3.0, a=2.0, b=3.0), nn.Linear(12, 12))
    return sp.Block(*layers, nn.Linear(12, 2), sp.LI(3.0), **options).double()


def test_longer_pieces_come_closer_to_the_whole_gradient():
    block, x = recurrent_block(), 8 * spikes(48, 8, 4)
    exact = whole(block, x)["0.weight"]
    errors = [(in_pieces(block, x, [n])["0.weight"] - exact).norm() for n in (1, 6, 24, 48)]
    assert errors == sorted(errors, reverse=True)
    assert errors[3] < 1e-9
    assert errors[0] < (in_pieces(block, x, [1], eligibility=False)["0.weight"] - exact).norm()


def test_a_state_with_its_history_gives_the_whole_gradient_once():
    block, x = recurrent_block(), 8 * spikes(9, 2, 4)
    close(in_pieces(block, x, [2], detach=False), whole(block, x))


@pytest.mark.parametrize(
    "layers",
    [
        lambda: [nn.Linear(4, 6), nn.BatchNorm1d(5).eval(), sp.LIF(), sp.Dropout(0.3)],
        lambda: [
            nn.Flatten(),
            nn.Linear(20, 6),
            sp.Dropout(0.3),
            sp.ALIF(),
            sp.Dropout(0.2),
            nn.Linear(6, 2),
            sp.LI(),
        ],
        lambda: [nn.Conv1d(5, 3, 2, stride=2), sp.Rate(torch.tanh), sp.CubaLIF(threshold=0.3)],
    ],
)
def test_traces_pass_through_elementwise_layers(engine, layers):
    block, x = sp.Block(*layers(), engine=engine).double(), 3 * spikes(8, 3, 5, 4)
    close(in_pieces(block, x, [3]), whole(block, x))


def test_a_constant_input_and_a_winner_have_traces(engine):
    net = sp.Sequential(sp.Input(4, sp.Constant()), nn.Linear(4, 5), sp.LIF(), engine=engine)
    net.competition = sp.WinnerTakeAll(net[2], 0.0)
    x = 2 * torch.rand(3, 4).double()
    expected = torch.autograd.grad(net.double()(x, steps=8)[4:].sum(), net[1].weight)
    with torch.no_grad():
        state = net.run(x, steps=4, eligibility=True).state
    y = net.run(x, steps=4, state=state, eligibility=True).output
    close(torch.autograd.grad(y.sum(), net[1].weight), expected)


def test_the_state_has_one_size_and_can_be_saved_and_used_without_traces(tmp_path):
    net = sp.Sequential(sp.Input(4), nn.Linear(4, 5, bias=False), sp.ALIF()).double()
    x = spikes(40, 3, 4)
    states = [net.run(x[:n], eligibility=True).state.detach() for n in (2, 40)]
    for state in states:
        assert state["2.v[by 1.weight]"].shape == (3, 5, 2, 4)
        assert state["2.v[by 1.weight]"].grad_fn is None
    sp.save(net, tmp_path / "net.safetensors", state=state)
    close(dict(sp.load_state(tmp_path / "net.safetensors")), dict(state))
    assert [*net.run(x, state=state).state] == ["2.v", "2.a"]
    stream = sp.Stream(net)
    stream.state = state
    stream.reset(torch.tensor([False, False, True]))
    close(stream(x[0])[:2], net(x[:1], state=state)[0, :2])
    net[1].weight.requires_grad_(False)
    assert [*net.run(x, eligibility=True).state] == ["2.v", "2.a"]


class Softmaxed(sp.NeuronModel):
    def step(self, s, dt):
        s.v = s.v / (1 + s.v.abs().sum(1, keepdim=True)) + s.input


class Untraceable(sp.NeuronModel):
    def step(self, s, dt):
        s.v = s.v.roll(1, 1) + s.input


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([nn.BatchNorm1d(4), sp.LIF()], "module BatchNorm1d of '1'; freeze"),
        ([nn.Linear(4, 4), sp.LIF()], "'mat_mult_weight' of '1'; freeze 0.bias and 0.weight"),
        ([Softmaxed()], "operation 'sum'"),
        ([Untraceable()], "cannot be traced"),
    ],
)
def test_what_no_trace_can_pass_is_named(layers, message):
    with pytest.raises(sp.GraphError, match=message):
        sp.run(sp.Block(nn.Linear(4, 4), *layers), torch.ones(2, 2, 4), eligibility=True)


def test_a_layer_outside_a_block_is_named():
    x = torch.ones(2, 2, 4)
    module = nn.Sequential(nn.Linear(4, 4), sp.Block(sp.LIF()))
    with pytest.raises(sp.GraphError, match=r"from '0\.(weight|bias)' into '1'"):
        sp.run(module, x, eligibility=True)
    module = nn.Sequential(*(sp.Block(nn.Linear(4, 4), sp.LIF()) for _ in "ab"), nn.Linear(4, 1))
    state = sp.run(module, x, eligibility=True).state.detach()
    assert "1.1.v[by 0.weight]" in sp.run(module, x, state, eligibility=True).state


def test_traces_that_cannot_fit_are_refused_with_their_size():
    net = cells(sp.LIF(), 3000)
    net.fc = sp.Dense(net.input, net.cells)
    with pytest.raises(MemoryError, match=r"\(20000, 3000, 1, 3000\), would take [\d,.]+ GB"):
        net.run(torch.zeros(1, 1, 1).expand(1, 20_000, 3000), eligibility=True)
