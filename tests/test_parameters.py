"""Parameter objects, against NEST's results and against their distributions."""

import json
import math
import pickle
from pathlib import Path

import pytest
import torch
from helpers import close

import spiking as sp
from spiking import logic, random, spatial

CASES = json.loads((Path(__file__).parent / "vectors" / "nest_parameters.json").read_text())[
    "cases"
]
MODULES = {
    name: getattr(sp, name)
    for name in ("logic", "math", "random", "spatial", "spatial_distributions")
}


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def layer(options):
    options = dict(options)
    kind = options.pop("type")
    size = math.prod(options["shape"]) if kind == "grid" else len(options["pos"])
    return sp.NeuronGroup(size, sp.LIF(), positions=getattr(spatial, kind)(**options))


def sheet(*shape):
    return sp.NeuronGroup(shape, sp.LIF(), positions=spatial.grid(shape))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_nest(case, float64):
    expected = case["expected"]
    if case["kind"] == "positions":
        group = layer(case["layer"])
        close(group.positions, expected["positions"])
        close((group.space.center, group.space.extent), (expected["center"], expected["extent"]))
        return
    written = eval(case["expression"], dict(MODULES))
    for expression in (written, eval(repr(written), dict(MODULES))):
        if case["kind"] == "node_values":
            group = layer(case["layer"])
            group.v = expression
            close(group.get("v"), expected)
            continue
        pre = layer(case["source_layer"])
        post = layer(case["target_layer"]) if case["target_layer"] else pre
        close(sp.Dense(pre, post, expression).weight, expected)
        link = sp.Sparse(pre, post, p=1.0, weight=expression)
        close(link.weight, torch.tensor(expected).T.flatten())


def _normal(x, mean, std):
    return torch.special.ndtr((x - mean) / std)


@pytest.mark.parametrize(
    ("expression", "cdf"),
    [
        (random.uniform(-2, 6), lambda x: (x + 2) / 8),
        (random.normal(-60, 10), lambda x: _normal(x, -60, 10)),
        (random.exponential(3.0), lambda x: 1 - torch.exp(-x / 3)),
        (random.lognormal(1.0, 0.5), lambda x: _normal(x.log(), 1.0, 0.5)),
        (sp.math.redraw(random.normal(), 0, math.inf), lambda x: 2 * _normal(x, 0, 1) - 1),
        ((twice := random.normal()) - twice, lambda x: _normal(x, 0, 2**0.5)),
        (logic.conditional((u := random.uniform()) < 0.5, u, u + 1), lambda x: x / 2),
    ],
    ids=lambda x: str(x) if isinstance(x, sp.Expression) else "",
)
def test_distributions_pass_kolmogorov_smirnov(expression, cdf):
    count = 50_000
    x = expression.sample(count).double().sort().values
    assert (
        cdf(x) - (torch.arange(count) + 0.5) / count
    ).abs().max() < 1.95 / count**0.5  # p = 0.001


@pytest.mark.parametrize(
    "text",
    [
        "-54.0 + random.uniform(min=-10.0, max=10)",
        "1 - (spatial.pos.x - 2) / (3 * spatial.pos.y)",
        "-spatial.distance ** 2 + (-spatial.distance.x) ** -2 + (-2) ** spatial.distance",
        "logic.conditional((spatial.pos.x < 0.5) == 1, abs(spatial.source_pos.z), 0)",
        "math.redraw(math.exp(random.normal(mean=0.0, std=1.0)), min=0.2, max=0.7)",
    ],
)
def test_they_print_as_written_and_can_be_pickled(text):
    expression = eval(text, dict(MODULES))
    assert repr(pickle.loads(pickle.dumps(expression))) == text


def test_they_serve_wherever_a_number_does(engine):
    def build():
        torch.manual_seed(3)
        net = sp.Network(engine=engine)
        net.input = sp.Input(4, positions=spatial.free([random.uniform(), 0.5]))
        model = sp.LI(tau=sp.Learnable(random.uniform(5, 9)), v_rest=spatial.pos.y)
        net.a, net.b = (
            sp.NeuronGroup(4, model, positions=spatial.free(random.normal(), num_dimensions=2))
            for _ in range(2)
        )
        net.link = sp.OneToOne(net.input, net.a, spatial.distance, delay=random.uniform(0, 2))
        net.fc = sp.Dense(net.input, net.b, bias=spatial.pos.x)
        net.b.v = random.uniform(-20, 20)
        return net

    net = build()
    close(net.state_dict(), build().state_dict(), 0)
    assert not torch.equal(net.a.tau, net.b.tau)
    close(net.a.get("v"), net.a.positions[:, 1], 1e-6)
    close(net.link.weight, (net.a.positions - net.input.positions).norm(dim=1), 1e-6)
    rest = net.b.positions[:, 1]
    expected = rest + (net.b.v - rest) * torch.exp(-1 / net.b.tau) + net.b.positions[:, 0]
    close(net.run(torch.zeros(1, 1, 4), record="b.v")["b.v"][0, 0], expected, 1e-5)
    close(sp.L1Normalize(net.fc, abs(spatial.pos.x)).target, net.b.positions[:, 0].abs(), 1e-6)
    weight = net.fc.weight
    net.fc.weight = spatial.source_pos.y
    assert net.fc.weight is weight
    assert (weight == 0.5).all()
    assert sp.Conv(sheet(1, 5), sheet(2, 3), 3, weight=random.uniform(1, 2)).weight.min() >= 1


@pytest.mark.parametrize(
    ("error", "message", "make"),
    [
        (ValueError, "belongs to a neuron", lambda: sheet(2, 2).set(v=spatial.distance)),
        (
            ValueError,
            "belongs to a synapse",
            lambda: sp.Dense(sheet(2, 2), sheet(2, 2), spatial.pos.x),
        ),
        (ValueError, "has none", lambda: sp.NeuronGroup(3, sp.LIF(v_rest=spatial.pos.x))),
        (ValueError, "has none", lambda: sp.Dense(sp.Input(2), sheet(2, 2), spatial.distance)),
        (ValueError, "are in 2-D", lambda: sheet(2, 2).set(v=spatial.pos.z)),
        (
            ValueError,
            "both in 2-D",
            lambda: sp.Dense(sheet(2, 2, 2), sheet(2, 2), spatial.distance),
        ),
        (ValueError, "1,000 draws", lambda: sp.math.redraw(random.uniform(), 2, 3).sample(2)),
        (ValueError, "min <= max", lambda: sp.math.redraw(random.uniform(), 3, 2)),
        (TypeError, "neither true nor false", lambda: 0 < random.uniform() < 1),
        (ValueError, "tau must be", lambda: sp.NeuronGroup(99, sp.LIF(random.normal()))),
        (ValueError, "gives inf", lambda: sp.Dense(x := sheet(2, 2), x, 1 / spatial.distance)),
        (ValueError, "std >= 0", lambda: random.normal(0, -1)),
        (ValueError, "rho", lambda: sp.spatial_distributions.gaussian2D(0, 0, rho=1)),
        (ValueError, "4 positions for 5", lambda: sp.Input(5, positions=spatial.grid([2, 2]))),
        (ValueError, "pass extent", lambda: sp.Input(1, positions=spatial.free([[0, 0]]))),
        (
            ValueError,
            "widen",
            lambda: sp.Input(2, positions=spatial.free([[0, 0], [2, 0]], [1, 1])),
        ),
        (ValueError, "num_dimensions", lambda: spatial.free(random.uniform())),
        (ValueError, "2 or 3", lambda: spatial.grid([4])),
        (TypeError, "give a number", lambda: sp.STBP(random.uniform())),
        (
            TypeError,
            "sample",
            lambda: sp.Dense(sheet(2, 2), sheet(2, 2), mask=random.uniform() < 1),
        ),
    ],
)
def test_mistakes(error, message, make):
    with pytest.raises(error, match=message):
        make()
