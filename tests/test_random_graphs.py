"""The fused engine against the reference, on networks and on neurons that Hypothesis makes up."""

import copy

import pytest
import torch
from helpers import agree, cells, close, everything, spikes
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import spiking as sp
from spiking.backend.describe import compensation
from spiking.network import compiled

SHAPES = st.sampled_from([(1,), (3,), (8,), (19,), (70,), (2, 3), (3, 2, 2), (9, 3, 2)])
SURROGATES = st.sampled_from(
    [
        sp.STBP(),
        sp.STCA(),
        sp.ATan(),
        sp.Sigmoid(),
        sp.SuperSpike(),
        sp.Triangle(),
        sp.Exponential(),
    ]
)


@st.composite
def parameters(draw, shape, low, high):
    """A number, or a tensor per neuron or per channel, fixed or learnable."""
    size = draw(st.sampled_from([None, (), shape, shape[:1]]))
    value = low + (high - low) * torch.rand(size or (), dtype=torch.float64)
    if size is None:
        return value.item()
    bounds = (low, high) if draw(st.booleans()) else ()
    return sp.Learnable(value, *bounds) if draw(st.booleans()) else value


@st.composite
def models(draw, shape):
    kinds = sp.LIF, sp.ALIF, sp.CubaLIF, sp.IF, sp.LI, sp.Rate, sp.CubaLI, sp.Threshold
    kinds += sp.FireOnce, sp.HodgkinHuxley, sp.PoissonSource, sp.AdLIF, sp.BRF
    kind = draw(st.sampled_from(kinds))
    if kind is sp.AdLIF:
        return sp.AdLIF(
            draw(parameters(shape, 1, 3)), a=draw(parameters(shape, 0, 9)), threshold=0.3
        )
    if kind is sp.BRF:
        return sp.BRF(draw(parameters(shape, 0.2, 0.9)), 0.1, threshold=0.3, time_unit=1.0)
    if kind is sp.FireOnce:
        return sp.FireOnce(draw(parameters(shape, 0.1, 0.9)), surrogate=draw(SURROGATES))
    if kind is sp.HodgkinHuxley:
        return sp.HodgkinHuxley(g_k=draw(parameters(shape, 5, 20)), threshold=-62.0)
    if kind is sp.PoissonSource:
        return sp.PoissonSource(draw(parameters(shape, 100, 900)), counts=True)
    if kind is sp.Threshold:
        return sp.Threshold(draw(parameters(shape, 0.1, 0.5)), strict_threshold=draw(st.booleans()))
    if kind is sp.Rate:
        return sp.Rate(draw(st.sampled_from([torch.tanh, torch.sigmoid])))
    options = {}
    if kind is not sp.IF:
        options["tau"] = draw(parameters(shape, 2, 12))
        options["v_rest"] = draw(parameters(shape, -0.2, 0.2))
        options["drive"] = draw(st.sampled_from(["jump", "current"]))
        options["method"] = draw(st.sampled_from(["exact", "euler"]))
    if kind not in (sp.LI, sp.CubaLI):
        options["threshold"] = draw(parameters(shape, 0.3, 1))
        options["v_reset"] = draw(parameters(shape, -0.3, 0))
        options["reset"] = draw(st.sampled_from(["value", "subtract"]))
        options["refractory"] = draw(st.sampled_from([0, 2]))
        options["detach_reset"] = draw(st.booleans())
        options["strict_threshold"] = draw(st.booleans())
        options["surrogate"] = draw(SURROGATES)
    return kind(**options)


@st.composite
def connections(draw, pre, post, forwards):
    masked, sparse = draw(st.booleans()), draw(st.booleans())
    each = sp.random.uniform(0 if forwards else 1, 4)
    delay = draw(st.sampled_from([None, 1, 3, each, sp.Learnable(each), *[0] * forwards]))
    target = draw(st.sampled_from(["exc", "exc", "inh"]))
    uses = [0.4, sp.Learnable(0.4)] + [sp.random.uniform()] * (not isinstance(delay, sp.Learnable))
    use = draw(st.sampled_from([*[None] * 6, *uses]))
    dynamics = None if use is None else sp.TsodyksMarkram(use, 5.0, 3.0)
    options = {"delay": delay, "dynamics": dynamics, "target": target}
    if isinstance(delay, sp.Learnable) and draw(st.booleans()):
        options["spread"] = 0.8
    if pre.shape == post.shape and draw(st.booleans()):
        if len(pre.shape) == 3 and sparse:
            return sp.LocallyConnected(pre, post, 1, **options)
        if len(pre.shape) == 3:
            return sp.Conv(pre, post, 3, padding=1, delay=2.0, target=target)
        return sp.OneToOne(pre, post, sp.random.uniform(), **options)
    if sparse:
        return sp.Sparse(pre, post, indegree=-(-pre.size // 2), **options)
    return sp.Dense(
        pre,
        post,
        bias=draw(st.booleans()) and 0.1 * torch.randn(post.size),
        mask=torch.rand(post.size, pre.size) < 0.7 if masked else None,
        **options,
    )


@st.composite
def networks(draw):
    torch.manual_seed(draw(st.integers(0, 1000)))
    net = sp.Network()
    net.input = sp.Input(draw(SHAPES), draw(st.sampled_from([None, None, sp.Constant()])))
    groups = [net.input]
    for k in range(draw(st.integers(1, 3))):
        shape = draw(SHAPES)
        group = sp.NeuronGroup(shape, draw(models(shape)))
        setattr(net, f"group{k}", group)
        setattr(net, f"link{k}", draw(connections(groups[-1], group, forwards=True)))
        groups.append(group)
        if "v" in group.state_names() and draw(st.sampled_from([False, False, True])):
            group.set(v=sp.NormalStart(group.get("v").mean().item(), 0.1))
        if per := draw(st.sampled_from([None, None, None, None, "step", "run"])):
            dropout = sp.ModuleConnection(group, group, sp.Dropout(0.4, per), target="inh")
            setattr(net, f"dropout{k}", dropout)
        if len(shape) == 3 and draw(st.booleans()):
            shape = (shape[0], shape[1] - 1, 1)
            pooled = sp.NeuronGroup(shape, draw(models(shape)))
            operation = draw(st.sampled_from(["max", "min", "mean"]))
            setattr(net, f"pooled{k}", pooled)
            setattr(net, f"pool{k}", sp.Pool(group, pooled, 2, operation, stride=1))
            groups.append(pooled)
    for k in range(draw(st.integers(0, 2))):
        a, b = draw(st.integers(0, len(groups) - 1)), draw(st.integers(1, len(groups) - 1))
        pre, post = (
            x[x.size // 3 :] if len(x.shape) == 1 and draw(st.booleans()) else x
            for x in (groups[a], groups[b])
        )
        setattr(net, f"extra{k}", draw(connections(pre, post, forwards=a < b)))
    if not isinstance(link := net.link0, sp.Conv) and draw(st.booleans()):
        operation = draw(st.sampled_from(["sum", "mean"]))
        net.twin = sp.SharedProjection(net.input, net.group0, operation=operation).copy(link)
    kinds = ["sum", "mean", "max", "last", "trace"]
    kinds += ["first_spike"] * hasattr(groups[-1].model, "threshold")
    net.readout = sp.Readout(groups[-1], draw(st.sampled_from(kinds)))
    return net.double()


@given(networks(), st.integers(1, 12), st.integers(1, 4), st.booleans(), st.booleans())
def test_networks_agree_in_values_and_all_gradients(net, steps, batch, resume, record):
    shape = (batch, *net.input.shape) if net.input.encoder else (steps, batch, *net.input.shape)
    x = (torch.rand(shape).double() * (torch.rand(shape) < 0.5) * 2).requires_grad_()
    options = {"steps": steps, "record": ["group0.output", "link0.input"] * record}
    if resume:
        net.engine = "reference"
        reached = net.run(x, steps=steps).state.detach()
        options["state"] = sp.State({k: v.clone().requires_grad_() for k, v in reached.items()})
    agree(net, x, **options)


class Merge(torch.nn.Module):
    def forward(self, x, y):
        return x * y.flatten(1).mean(1).view(-1, *[1] * (x.ndim - 1)).cos()


@st.composite
def networks_with_modules(draw):
    """With batch norm into some groups, a shortcut, and a module of two inputs."""
    net = draw(networks())
    groups = st.sampled_from([x for x in net.children() if isinstance(x, sp.NeuronGroup)])
    for k, group in enumerate(draw(st.lists(groups, min_size=1, max_size=2))):
        raw = sp.NeuronGroup(group.shape, sp.Rate())
        norm = (torch.nn.BatchNorm2d if len(group.shape) == 3 else torch.nn.BatchNorm1d)(
            group.shape[0], 0.1
        )
        net.add_module(f"raw{k}", raw)
        net.add_module(f"into{k}", sp.Dense(net.input, raw, bias=draw(st.booleans())))
        net.add_module(f"norm{k}", sp.ModuleConnection(raw, group, norm.train(draw(st.booleans()))))
    net.shortcut = sp.Wire(
        draw(st.sampled_from([raw, group])), group, delay=draw(st.sampled_from([None, 2]))
    )
    if draw(st.booleans()):
        net.merge = sp.ModuleConnection([raw, draw(groups)], group, Merge())
    return net.double()


@given(networks_with_modules(), st.integers(1, 6), st.integers(2, 4), st.booleans())
def test_networks_with_modules_agree(net, steps, batch, recompute):
    shape = (batch, *net.input.shape) if net.input.encoder else (steps, batch, *net.input.shape)
    x = torch.rand(shape).double().requires_grad_()
    agree(net, x, engine="auto", steps=steps, recompute=recompute)


@st.composite
def plastic_networks(draw):
    net = draw(networks())
    links = [
        x for x in net.children() if isinstance(x, sp.Dense | sp.Sparse | sp.OneToOne | sp.Conv)
    ]
    assume(links)
    for k in range(draw(st.integers(1, 2))):
        link, options = draw(st.sampled_from(links)), {}
        rules = [sp.OnlineSTDP, sp.ClassicSTDP, sp.TripletSTDP, sp.OrderSTDP]
        rule = draw(st.sampled_from(rules + [sp.RewardSTDP] * (not isinstance(link, sp.Conv))))
        if rule is sp.OrderSTDP:
            if hasattr(link.post_assembly, "model") and "v" in link.post_assembly.state_names():
                options["winners"] = sp.KWinners(link.post_assembly, 2, radius=1)
                setattr(net, f"winners{k}", options["winners"])
            setattr(net, f"rule{k}", rule(link, w_min=-2.0, w_max=2.0, **options))
            continue
        if rule is sp.RewardSTDP:
            options["reward"] = link.post_assembly
        if rule is sp.ClassicSTDP and draw(st.booleans()):
            options.update(window=lambda lag: 0.01 * torch.cos(lag), horizon=4)
        if draw(st.booleans()):
            options.update(w_min=-0.5, w_max=0.5, soft_bounds=draw(st.booleans()))
        options["traces"] = draw(st.sampled_from(["all", "nearest"]))
        options["simultaneous"] = draw(
            st.sampled_from(["both", "pre_first", "post_first", "neither"])
        )
        options["reduction"] = draw(st.sampled_from(["sum", "mean"]))
        setattr(net, f"rule{k}", rule(link, **options))
    if every := draw(st.sampled_from([None, "step", "run", 3])):
        net.norm = sp.L1Normalize(link, 3.0, every=every, clamp=(-0.6, 0.6))
    if hasattr(net.group0.model, "surrogate") and draw(st.booleans()):
        net.competition = draw(st.sampled_from([sp.LateralInhibition, sp.WinnerTakeAll]))(
            net.group0, axis=draw(st.sampled_from([None, 0, -1]))
        )
    return net


@settings(max_examples=settings().max_examples * 2 // 3)
@given(plastic_networks(), st.integers(1, 12), st.integers(1, 3), st.booleans())
def test_plastic_networks_agree(net, steps, batch, gradients):
    shape = (batch, *net.input.shape) if net.input.encoder else (steps, batch, *net.input.shape)
    with torch.set_grad_enabled(gradients):
        agree(net, spikes(*shape), engine="auto" if gradients else "fused", steps=steps)


@settings(max_examples=settings().max_examples // 2)
@given(plastic_networks(), st.integers(1, 3), st.booleans())
def test_compensation_changes_nothing_but_rounding(net, batch, gradients):
    """It is made to take on every variable, and in float64, where it has nothing to mend."""
    shape = (batch, *net.input.shape) if net.input.encoder else (8, batch, *net.input.shape)
    x, options = spikes(*shape), {"steps": 8, "state": sp.State({}, step=2**25)}
    net.engine = "auto" if gradients else "fused"
    with torch.set_grad_enabled(gradients), pytest.MonkeyPatch.context() as patch:
        with torch.random.fork_rng():
            expected = everything(copy.deepcopy(net), x, **options)
        patch.setattr(compensation, "_SLOW", 0.01)
        patch.setattr(compiled, "_compensated", lambda x, _, to: compensation.compensated(x, to))
        close(everything(net, x, **options), expected)


UNARY = [
    torch.tanh,
    torch.sigmoid,
    torch.sin,
    torch.abs,
    torch.relu,
    torch.detach,
    sp.STBP(),
    lambda x: x.clamp(-0.4, 0.6),
    lambda x: torch.log1p(x * x),
    lambda x: x.mean(-1, keepdim=True),
    lambda x: x - x.amax(-1, keepdim=True),
    lambda x: x - x.mean(0),
]
BINARY = [
    torch.add,
    torch.sub,
    torch.mul,
    torch.maximum,
    lambda a, b: a / (1 + b * b),
    lambda a, b: torch.where(a > 0.1, b, a),
]
EXPRESSIONS = st.recursive(
    st.sampled_from(["input", "v", "w", "k"]),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=5,
)


class Arbitrary(sp.NeuronModel):
    for_v: object
    for_w: object
    k: sp.Value

    def state(self):
        return {"v": 0.1, "w": self.k}

    def step(self, s, dt):
        known = {"input": s.input, "v": s.v, "w": s.w, "k": self.k * torch.ones_like(s.v)}

        def value(tree):
            return known[tree] if isinstance(tree, str) else tree[0](*map(value, tree[1:]))

        s.v = torch.tanh(value(self.for_v) + s.input)
        s.w = value(self.for_w).clamp(-2, 2).expand_as(s.input)


@given(EXPRESSIONS, EXPRESSIONS, st.sampled_from([1, 5, 21]), st.integers(1, 3))
def test_any_neuron_agrees_with_the_reference_and_with_its_own_python(for_v, for_w, size, batch):
    torch.manual_seed(0)
    k = torch.randn(size).double()
    net = cells(Arbitrary(for_v, for_w, sp.Learnable(k)), size)
    x = torch.randn(6, batch, size).double().requires_grad_()
    found = agree(net, x)

    class Neurons:
        v, w = torch.full_like(x[0], 0.1), k.expand(batch, size)

    for step, Neurons.input in enumerate(x):
        Arbitrary(for_v, for_w, k).step(Neurons, 1.0)
        close(found["output "][step], Neurons.v)


def check_a_loop_that_passes_no_gradient_back():
    """The weights want one, but counts of spikes have none."""
    net = sp.Network()
    net.first, net.second = (sp.NeuronGroup(3, sp.PoissonSource(800.0, counts=True)) for _ in "12")
    net.link = sp.Sparse(net.first, net.second, indegree=2)
    net.readout = sp.Readout(net.second, "sum")
    found = agree(net.double(), None, steps=5)
    assert found["output "].any()
    assert not found["gradient link.weight"].any()


def test_a_loop_may_pass_no_gradient_back():
    check_a_loop_that_passes_no_gradient_back()


@pytest.mark.parametrize("with_gradients", [False, True])
def test_the_spikes_of_this_step_and_of_the_last_are_listed_apart(with_gradients):
    net = sp.Network()
    net.input, net.cells = sp.Input(8), sp.NeuronGroup(8, sp.LIF())
    net.out = sp.NeuronGroup(8, sp.LI())
    net.drive = sp.OneToOne(net.input, net.cells, 0.7)
    net.earlier = sp.Sparse(net.cells, net.cells, indegree=3, delay=1)
    net.now = sp.Sparse(net.cells, net.out, indegree=3, delay=0)
    net.readout = sp.Readout(net.out, "trace")
    net.double().requires_grad_(with_gradients)
    assert agree(net, torch.rand(12, 2, 8).double())["output "].any()
