"""`SharedProjection` against ANNarchy, and against its own definition."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import agree, close, column, spikes

import spiking as sp

VECTORS = Path(__file__).parent / "vectors" / "annarchy_convolution.json"
CASES = json.loads(VECTORS.read_text())["cases"]


def projection(pre, post, *, engine="auto", model=None, **options):
    """A network from "pre" to "post", whose projection "link" has no synapses yet."""
    net = sp.Network(engine=engine)
    net.pre, net.post = sp.Input(pre), sp.NeuronGroup(post, model or sp.Rate())
    net.link = sp.SharedProjection(net.pre, net.post, **options)
    net.readout = sp.Readout(net.post, "trace")
    return net


def network(case, engine):
    options = {name: case[name] for name in ("psp", "operation") if name in case}
    net = projection(case["pre_geometry"], case["post_geometry"], engine=engine, **options)
    if case["kind"] == "pooling":
        net.link.pooling(case["extent"])
    elif case["kind"] == "copy":
        weight = torch.tensor(np.array(case["weights"], dtype=float))
        net.other = sp.NeuronGroup(net.post.shape, sp.Rate())
        net.original = sp.Dense(net.pre, net.other, weight.nan_to_num(), mask=~weight.isnan())
        net.link.copy(net.original)
    else:
        names = ("method", "padding", "subsampling", "keep_last_dimension", "multiple")
        weights = torch.tensor(case.get("weights", [[1]]), dtype=torch.float64)
        net.link.convolve(weights, **{name: case[name] for name in names if name in case})
    return net.double()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_annarchy(case, engine):
    net = network(case, engine)
    if case["kind"] == "centre":
        assert [list(net.link.center(*each)) for each in case["queries"]] == case["expected"]
        return
    x = torch.tensor(case["input"], dtype=torch.float64)
    close(net(x.expand(2, 3, *x.shape))[1, 2], case["expected"])
    if "centres" in case:
        step = net.post.shape[-1] if case["multiple"] else 1
        assert [list(net.link.center(k)) for k in range(0, net.post.size, step)] == case["centres"]


@pytest.mark.parametrize("case", [c for c in CASES if "input" in c], ids=lambda case: case["name"])
def test_gradcheck(case, monkeypatch):
    monkeypatch.setattr("spiking.backend.graph.nonlinear._BLOCK", 200)
    net = network(case, "fused")
    names = [name for name, _ in net.named_parameters()]
    x = (torch.rand(2, 1, *net.pre.shape, dtype=torch.float64) + 0.1).requires_grad_()

    def run(x, *weights):
        return torch.func.functional_call(net, dict(zip(names, weights, strict=True)), x)

    assert torch.autograd.gradcheck(run, (x, *net.parameters()), fast_mode=True)


@pytest.mark.parametrize(
    "case", [c for c in CASES if "padding" in c], ids=lambda case: case["name"]
)
def test_blocks_of_terms_equal_the_convolution(case, monkeypatch):
    monkeypatch.setattr("spiking.backend.graph.nonlinear._BLOCK", 20)
    net = network({**case, "psp": "w*pre.r", "operation": "mean"}, "fused")
    x = torch.randn(1, 2, *net.pre.shape)
    expected = net(x)
    assert "= conv(" in net.explain()
    net.link.psp = lambda w, r: w * r
    close(net(x), expected)


EDGE = np.array([[1.0, 0, -1]] * 3)


@pytest.mark.parametrize(
    ("pre", "post", "options", "connect", "inside"),
    [
        ((100, 100), (100, 100), {}, lambda p: p.convolve(EDGE), 6),
        ((100, 100), (50, 50), {"operation": "max"}, lambda p: p.convolve(EDGE), 21),
        (
            (100, 100),
            (100, 100),
            {"psp": "w*log(1+pre.r)"},
            lambda p: p.convolve(EDGE),
            3 * math.log(1.2),
        ),
        ((100, 100, 3), (100, 100), {}, lambda p: p.convolve([[[2, -1, 0]]], method="filter"), 10),
        ((100, 100, 3), (50, 50, 3), {}, lambda p: p.convolve(EDGE, keep_last_dimension=True), 6),
        ((100, 100), (50, 50, 4), {}, lambda p: p.convolve([EDGE] * 4, multiple=True), 6),
        ((100, 100), (50, 50), {"operation": "max"}, lambda p: p.pooling(), 21),
        ((100, 100, 10), (50, 50), {"operation": "min"}, lambda p: p.pooling((2, 2, 10)), 20),
    ],
)
def test_full_sized_images(pre, post, options, connect, inside):
    net = projection(pre, post, **options)
    connect(net.link)
    ramp = torch.arange(100.0).view(100, *[1] * (len(pre) - 2)).expand(1, 1, *pre)
    close(net.double()(ramp)[0, 0, 10, 10].mean(), inside)


@pytest.mark.parametrize("options", [{}, {"psp": "w*pre.r^2", "operation": "max"}])
def test_spikes_and_their_gradients(options):
    net = projection((6, 6), (3, 3, 2), model=sp.LIF(), delay=2, **options)
    net.link.convolve(torch.rand(2, 3, 3), multiple=True, padding="border")
    found = agree(pickle.loads(pickle.dumps(net.double())), spikes(9, 2, 6, 6))
    assert found["output "].any()
    assert found["gradient link.weight"].all()


@pytest.mark.parametrize("operation", ["sum", "mean", "max"])
@pytest.mark.parametrize("method", ["convolution", "filter"])
def test_filters_of_different_sizes_equal_each_alone(method, operation):
    filters = [-torch.rand(size).double() for size in [(1, 1), (2, 5), (3, 4), (4, 2)]]
    bank, x = projection((6, 8), (3, 4, 4), operation=operation), torch.rand(1, 2, 6, 8)
    bank.link.convolve(filters, multiple=True, method=method, padding=0.5)
    for k, weights in enumerate(filters):
        alone = projection((6, 8), (3, 4), operation=operation)
        alone.link.convolve(weights, method=method, padding=0.5)
        close(bank(x)[..., k], alone(x))


def test_centres_and_ranks():
    net = projection((7, 5, 2), (2, 1, 2))
    each = [[row, 2, channel] for row in (1, 6) for channel in (0, 1)]
    net.link.convolve(np.ones((1, 1)), keep_last_dimension=True, subsampling=np.array(each))
    assert net.link.center(1, 0, 1) == net.link.center((1, 0, 1)) == net.link.center(3) == (6, 2, 1)
    x = torch.rand(1, 1, 7, 5, 2)
    close(net(x), x[:, :, [1, 6], 2:3])
    assert net.pre.coordinates_from_rank(net.pre.rank_from_coordinates(6, 2, 1)) == (6, 2, 1)
    with pytest.raises(ValueError, match=r"'post' \(2, 1, 2\) has no neuron at \(2, 0, 0\)"):
        net.link.center(2, 0, 0)


def test_pooling_applies_the_psp():
    net, x = (
        projection((4, 6), (2, 2), psp="exp(w*pre.r)", operation="mean"),
        torch.rand(1, 1, 4, 6),
    )
    net.link.pooling()
    close(net(x), torch.nn.functional.avg_pool2d(x.exp(), (2, 3)), 1e-6)


@pytest.mark.parametrize("kind", [sp.Dense, sp.OneToOne])
def test_a_copy_has_one_weight_the_same_delay_and_the_originals_learning(kind, engine):
    net = projection(1, 1, engine=engine)
    net.first = sp.NeuronGroup(1, sp.Rate())
    net.original = kind(net.pre, net.first, 1.0, delay=2)
    net.link.copy(net.original)
    assert list(net.double().state_dict()) == ["original.weight"]
    assert net.link.weight is net.original.weight
    net(column(3, 0, 0)).sum().backward()
    assert net.original.weight.grad == 3
    net.rule = sp.OnlineSTDP(net.original, a_post=0.5, a_pre=0)
    close(net(column(1, 1, 1, 0, 0)), column(0, 0, 1, 1.5, 2.25))
    net.link.psp = "w + pre.r"
    close(net.eval()(column(1, 0, 0))[-1], [[4.375]])


def grid(pre=(6, 8), post=(3, 4)):
    return projection(pre, post).link


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: grid(post=(4, 4)).convolve(EDGE),
            r"'pre' \(6, 8\) to 'post' \(4, 4\).*\(3, 4\) would",
        ),
        (lambda: grid().convolve([1, 2]), "need 2 axes"),
        (lambda: grid(post=6).convolve(EDGE), r"\(3, 8\) would fit"),
        (lambda: grid().convolve([EDGE] * 2, multiple=True), r"\(6, 8, 2\), would fit"),
        (lambda: grid().convolve([EDGE], multiple=True, keep_last_dimension=True), "choose one"),
        (lambda: grid().convolve(EDGE, subsampling=[[0, 0]]), "needs 12 centres of 2"),
        (lambda: grid().convolve(EDGE, subsampling=[[0, 8]] * 12), r"out of range; up to \(5, 7\)"),
        (lambda: grid().convolve(EDGE, padding="wrap"), '"border"'),
        (lambda: grid().convolve(EDGE).pooling(), "already"),
        (lambda: grid(post=(4, 4)).pooling(), "does not divide"),
        (lambda: grid(post=3).pooling(), r"pass extent; \(2, 8\) would fit"),
        (lambda: grid().pooling((3, 3)), r"\(2, 2\) would fit"),
        (lambda: grid().copy(grid().pooling()), "not a SharedProjection"),
        (
            lambda: grid().copy(sp.Dense(sp.Input(48), sp.Input(12))),
            r"\(48,\) to \(12,\) would fit",
        ),
        (lambda: sp.OnlineSTDP(grid(3, 3).copy(sp.Dense(sp.Input(3), sp.Input(3)))), "is a copy"),
        (lambda: sp.L1Normalize(grid().pooling()), "has no weights"),
        (lambda: sp.RewardSTDP(grid().convolve(EDGE)), "a weight for each synapse"),
        (lambda: projection(3, 3).explain(), "connects nothing"),
    ],
)
def test_bad_geometries(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_psp_functions():
    net = projection(
        1, 1, psp=" -abs(w)^2 / sqrt(pow(pre.r, 2)) + clip(min(w, 9), 0, max(pos(w), 1)) "
    )
    net.link.convolve([3.0])
    close(net.double()(column(2)), column(-1.5))


@pytest.mark.parametrize(
    "psp",
    [
        "open('ran', 'w')",
        "w.__class__",
        "post.r",
        "w if w else w",
        "[w]",
        "log(w, base=2)",
        "log(w, w)",
        "'w'",
        "w*",
        "",
        "w\0",
        "9" * 400,
        "-" * 400 + "w",
        "(" * 240 + "w" + ")" * 240,
        "w+" * 10**6 + "w",
    ],
    ids=lambda psp: repr(psp[:12]),
)
def test_a_psp_is_arithmetic_or_refused_at_once(psp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="psp"):
        projection(1, 1, psp=psp)
    assert not list(tmp_path.iterdir())
