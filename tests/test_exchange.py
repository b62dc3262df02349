"""NIR, and event data."""

import warnings
from functools import partial

import nir
import numpy as np
import pytest
import torch
from helpers import cells, classifier, close, column, spikes
from torch import nn
from torch.nn.utils import prune
from torch.nn.utils.parametrizations import spectral_norm

import spiking as sp
from spiking.io import nir_import

EVENT = np.dtype([(name, int) for name in "xytp"])


def test_norse_recording(data, engine):
    x, v, fired = torch.tensor(np.loadtxt(data / "nir" / "lif_norse.csv", delimiter=",")).float().T
    net = sp.from_nir(data / "nir" / "lif_norse.nir", dt=0.1)
    net.engine = engine
    result = net.run(x.view(-1, 1, 1), record="1.v")
    assert result.output.flatten().nonzero().flatten().tolist() == [460, 510, 710, 760]
    close(result.output.flatten(), fired)
    close(result["1.v"].flatten(), v, 1e-6)
    older = sp.from_nir(data / "nir" / "lif_rockpool.nir", dt=0.1)
    assert older(10 * x.view(-1, 1, 1)).any()


def test_braille_recording(data):
    net = sp.from_nir(data / "nir" / "braille_noDelay_bias_zero.nir", dt=0.1)
    net.engine = "fused"
    x = np.load(data / "nir" / "braille_test0_input_recovered.npy")
    result = net.run(x[:, None], record="lif1.lif.spikes")
    expected = np.load(data / "nir" / "snntorch_activity_noDelay_bias_zero.npy")
    assert (result["lif1.lif.spikes"][:, 0].detach().numpy() == expected).all()
    result.output.sum().backward()
    assert net.lif1.w_rec.weight.grad.any()
    with pytest.raises(sp.FileError, match=r"subgraph.nir.*'lif' which does not exist"):
        sp.from_nir(data / "nir" / "braille_noDelay_bias_zero_subgraph.nir", dt=0.1)


def test_sinabs_network_classifies_every_recording(data):
    from tonic.io import read_mnist_file

    net = sp.from_nir(data / "nir" / "cnn_sinabs.nir", dt=1.0)
    net.engine = "fused"
    for folder in (data / "nmnist" / "Test").iterdir():
        frames = (
            sp.events.to_frames(read_mnist_file(x, EVENT), (34, 34, 2), dt=1.0)
            for x in folder.iterdir()
        )
        x, lengths, labels = sp.events.collate([(each, int(folder.name)) for each in frames])
        with torch.no_grad():
            close(net(x, lengths=lengths).sum(0).argmax(1), labels)


def written(net, tmp_path):
    nir.write(tmp_path / "net.nir", sp.to_nir(net))
    return nir.read(tmp_path / "net.nir", type_check=True)


@pytest.mark.parametrize("dt", [1.0, 0.1])
@pytest.mark.parametrize(
    "model",
    [
        sp.LIF(v_rest=0.1, v_reset=-0.2),
        sp.LIF(threshold=torch.linspace(0.001, 0.02, 9), drive="current", method="euler"),
        sp.CubaLIF(),
        sp.CubaLIF(threshold=0.1, drive="current"),
        sp.IF(),
        sp.IF(threshold=0.5, strict_threshold=True),
        sp.Threshold(0.3),
    ],
)
def test_a_round_trip_gives_the_same_spikes(model, dt, tmp_path):
    net, x = (
        classifier("reference", model=model, recurrent=True, bias=0.01, delay=2.0).float(),
        spikes(60, 3, 6),
    )
    net.dt = dt
    net.back = sp.Sparse(net.out, net.hidden, p=0.5, weight=0.01, target="inh")
    net.scale = sp.OneToOne(net.hidden, net.hidden, 0.1, delay=sp.random.uniform(1, 3))
    graph = written(net, tmp_path)
    close(graph.nodes["out"].tau, np.full(3, 0.01))
    back = sp.from_nir(graph, dt=dt)
    back.engine = "reference"
    found, expected = (each.run(x, record="hidden.spikes") for each in (back, net))
    assert expected["hidden.spikes"].any()
    close(found["hidden.spikes"], expected["hidden.spikes"], 0)
    close(found.output, expected.output, 1e-4)


@pytest.mark.parametrize("axes", [1, 2])
def test_a_convolutional_round_trip(axes, tmp_path):
    first = (
        [nn.Conv2d(2, 3, 3, padding=1), sp.IF(), nn.AvgPool2d(2)]
        if axes == 2
        else [nn.Conv1d(2, 3, 3, 2), sp.IF()]
    )
    shape, size = ((2, 4, 4), 12) if axes == 2 else ((2, 9), 12)
    net = sp.Sequential(
        sp.Input(shape), *first, nn.Flatten(), nn.Linear(size, 2), sp.LI(), engine="reference"
    )
    back, x = sp.from_nir(written(net, tmp_path), dt=1.0), spikes(9, 2, *shape)
    back.engine = "reference"
    close(back(x), net(x), 1e-5)


def test_snntorch_gives_the_same_spikes(tmp_path):
    from snntorch.import_nir import import_from_nir

    layers = (
        nn.Linear(6, 9),
        sp.LIF(2.0, method="euler"),
        nn.Linear(9, 4),
        sp.LIF(1.0, threshold=0.5, method="euler"),
    )
    net, x = (
        sp.Sequential(sp.Input(6), *layers, dt=0.1, engine="reference"),
        spikes(80, 1, 6).float(),
    )
    theirs = import_from_nir(written(net, tmp_path))
    found = torch.stack([theirs(step)[0] for step in x])
    assert found.sum() > 10
    close(found.view(80, 1, 4), net(x), 0)


def test_nested_graphs():
    one = np.ones(2)
    inner = nir.NIRGraph(
        {
            "in": nir.Input(np.array([2])),
            "cells": nir.IF(one, one),
            "loop": nir.Linear(np.array([[0, 0], [1.1, 0]])),
            "out": nir.Output(np.array([2])),
        },
        [("in", "cells"), ("cells", "loop"), ("loop", "cells"), ("cells", "out")],
    )
    nodes = {
        "x": nir.Input(np.array([2])),
        "train": nir.Scale(2 * one),
        "block": inner,
        "y": nir.Output(np.array([2])),
    }
    net = sp.from_nir(
        nir.NIRGraph(nodes, [("x", "train"), ("train", "block"), ("block", "y")]), dt=1.0
    )
    close(net(torch.tensor([[[0.6, 0]], [[0, 0]], [[0, 0]]]))[:, 0], [[1, 0], [0, 1], [0, 0]])
    assert isinstance(net.block.cells, sp.NeuronGroup)
    assert isinstance(net.train_, sp.OneToOne)


def test_what_either_side_lacks_is_refused_by_name():
    for model, message in [
        (sp.LIF(reset="subtract"), "subtractive reset"),
        (sp.LIF(refractory=2.0), "refractory"),
        (sp.ALIF(), "ALIF"),
    ]:
        with pytest.raises(ValueError, match=f"'cells'.*{message}"):
            sp.to_nir(cells(model))
    with pytest.raises(ValueError, match=r"'1'.*max pooling"):
        sp.to_nir(sp.Sequential(sp.Input((1, 2, 2)), nn.MaxPool2d(2)))
    unknown = type("Future", (nir.Scale,), {})(np.ones(2))
    with pytest.raises(ValueError, match=r"'future' \(Future\)"):
        sp.from_nir(nir.NIRGraph.from_list(unknown), dt=1.0)


def test_frames_count_every_event_from_time_zero():
    events = np.array([(2, 0, 300, 1), (0, 1, 100, 0), (0, 1, 199, 0)], EVENT)
    frames = sp.events.to_frames(events, (3, 2, 2), dt=0.1)
    assert frames.shape == (4, 2, 2, 3)
    assert (frames[1, 0, 1, 0], frames[3, 1, 0, 2], frames.sum()) == (2, 1, 3)
    assert sp.events.to_frames(events[["x", "t", "p"]], (3, 1, 2), dt=1.0, unit="us").shape == (
        1,
        2,
        3,
    )
    assert sp.events.to_frames(events[:0], (3, 2, 2), dt=1.0).shape == (1, 2, 2, 3)
    with pytest.raises(ValueError, match="x goes from 0 to 2"):
        sp.events.to_frames(events, (2, 3, 2), dt=0.1)


@pytest.mark.parametrize("kind", ["sum", "mean", "max", "last", "first_spike", "trace"])
def test_padding_does_not_change_a_readout(kind):
    net = cells(
        sp.LIF(v_rest=0.8, threshold=0.9, v_reset=1.0),
        3,
        readout=kind,
        delay=1.0,
        engine="reference",
    )
    net.batch_first = True
    samples = [(0.08 * torch.rand(length, 3).double(), 0) for length in (7, 2, 4)]
    x, lengths, _ = sp.events.collate(samples)
    for found, (frames, _) in zip(net(x.transpose(0, 1), lengths=lengths), samples, strict=True):
        alone = net(frames[None])[0]
        close(
            found, nn.functional.pad(alone, (0, 0, 0, 7 - len(alone))) if kind == "trace" else alone
        )
    with pytest.raises(ValueError, match="from 1 to the 7 steps"):
        net(x.transpose(0, 1), lengths=[1, 2, 8])


def _graph_of(node):
    nodes = {"x": nir.Input(np.array([1])), "node": node, "y": nir.Output(np.array([1]))}
    return nir.NIRGraph(nodes, [("x", "node"), ("node", "y")], type_check=False)


def _through(node, x, **options):
    net = sp.from_nir(_graph_of(node), **options)
    return net(torch.tensor(x).double().view(-1, 1, 1)).flatten().tolist()


ONE = np.ones(1)
NODES = {
    "I": (nir.I(2 * ONE), [2, 6, 6]),
    "Threshold": (nir.Threshold(ONE), [0, 1, 0]),
    "Identity": (
        nir.ir.graph.Identity(dict.fromkeys(["input", "output"], np.array([1]))),
        [1, 2, 0],
    ),
    "CubaLI": (nir.CubaLI(0.002 * ONE, 0.004 * ONE, 2 * ONE, 0 * ONE, 4.0), [1, 3.25, 3.6875]),
}


@pytest.mark.parametrize("kind", NODES)
def test_the_meaning_of_a_node_and_its_way_back(kind):
    node, expected = NODES[kind]
    assert _through(node, [1, 2, 0]) == pytest.approx(expected)
    net = sp.from_nir(sp.to_nir(sp.from_nir(_graph_of(node))))
    assert net(column(1, 2, 0)).flatten().tolist() == pytest.approx(expected)


def test_every_node_of_the_installed_nir_is_known():
    kinds = {kind.__name__ for kind in nir.NIRNode.__subclasses__() if "nir." in kind.__module__}
    assert kinds == {*nir_import.MODELS, *nir_import._LINKS, "Input", "Output", "NIRGraph"}


def test_where_a_neuron_fires():
    node = nir.IF(ONE, ONE)
    assert _through(node, [1] * 4) == [0, 1, 0, 1]
    assert _through(node, [1] * 4, fires="at") == [1] * 4
    own = sp.to_nir(sp.Sequential(sp.Input(1), sp.IF()))
    assert sp.from_nir(own)(column(1, 1)).all()
    own.nodes["1"].metadata.clear()  # As the first release wrote it.
    assert sp.from_nir(own)(column(1, 1)).all()


def test_an_integrator_that_counts_in_seconds():
    node, x = nir.IF(1e4 * ONE, ONE), [0.4] * 4
    with pytest.warns(UserWarning, match='1/dt.*integrate="second" with dt=0.1'):
        _through(node, x)
    with warnings.catch_warnings(action="error"):
        assert _through(node, x, dt=0.1, integrate="second") == [0, 0, 1, 0]
        assert _through(node, x, integrate="step") == [1] * 4
    with pytest.warns(UserWarning, match='integrate="step"'):
        _through(nir.IF(ONE, ONE), x, integrate="second")


def test_a_file_that_needs_a_shorter_step_says_so(data):
    net = sp.from_nir(data / "nir" / "braille_noDelay_bias_zero.nir")
    with pytest.warns(UserWarning, match=r"lif1.lif.*tau_syn is 0.222 ms.* dt of 0.2 ms"):
        net(torch.zeros(1, 1, 12))


@pytest.mark.parametrize("when", ["before", "layer", "connection"])
@pytest.mark.parametrize("tool", [partial(prune.l1_unstructured, amount=0.5), spectral_norm])
def test_an_export_has_the_effective_weights(tool, when):
    layer, x = nn.Linear(6, 3), spikes(4, 2, 6).float()
    net = sp.Sequential(sp.Input(6), tool(layer, "weight") if when == "before" else layer, sp.LI())
    if when != "before":
        tool(layer if when == "layer" else net[1], "weight")
    for each in net.parameters():
        each.detach().mul_(2)
    close(sp.from_nir(sp.to_nir(net))(x), net.eval()(x), 1e-5)


@pytest.mark.parametrize("path", ["", "0", "1", "1.layer", "2", "readout"])
def test_an_export_drops_no_hook(path):
    net = sp.Sequential(sp.Input(6), nn.Linear(6, 3), sp.LI())
    net.get_submodule(path).register_forward_hook(lambda module, inputs, output: -output)
    with pytest.raises(ValueError, match=f"{path[:1] or 'Sequential'}.*hooks"):
        sp.to_nir(net)


CLEAN = np.array([(2, 0, 0, 1), (0, 1, 3000, 0), (0, 1, 3999, 0), (1, 1, 7000, 1)], EVENT)


def _recorded(**changes):
    return np.rec.fromarrays([changes.get(name, CLEAN[name]) for name in "xytp"], names=[*"xytp"])


@pytest.mark.parametrize(
    ("events", "options"),
    [
        (_recorded(t=CLEAN["t"] + 1_600_000_000_000_000), {"start": "first"}),
        (_recorded(t=(CLEAN["t"] + 2**60).astype(np.uint64)), {"start": 2**60}),
        (_recorded(t=CLEAN["t"] - 500), {"start": -500}),
        (_recorded(t=CLEAN["t"] / 1e6), {"unit": "s"}),
        (_recorded(t=CLEAN["t"] / 1e6 + 1.6e9), {"unit": "s", "start": "first"}),
        (_recorded(t=(CLEAN["t"] / 1e3).astype(np.float32)), {"unit": "ms"}),
        (_recorded(t=CLEAN["t"] * 1000), {"unit": "ns"}),
        (_recorded(p=2 * CLEAN["p"] - 1), {}),
        (_recorded(p=CLEAN["p"] > 0, x=CLEAN["x"].astype(np.uint8)), {}),
        ({"ts": CLEAN["t"] * 1.0, **{name: CLEAN[name] for name in "xyp"}}, {}),
        (CLEAN[::-1], {}),
    ],
)
def test_recordings_as_they_come(events, options):
    expected = sp.events.to_frames(CLEAN, (3, 2, 2), dt=1.0)
    assert expected.nonzero().tolist() == [[0, 1, 0, 2], [3, 0, 1, 0], [7, 1, 1, 1]]
    with warnings.catch_warnings(action="error"):
        for size in ((3, 2, 2), None):
            close(sp.events.to_frames(events, size, dt=1.0, **options), expected, 0)


def test_ambiguous_times_name_the_option_that_settles_them():
    for times, message in [
        (CLEAN["t"] + 1.6e15, "start="),
        (CLEAN["t"] - 1, "start="),
        (CLEAN["t"] / 1e6, "unit="),
    ]:
        with pytest.raises(ValueError, match=message):
            sp.events.to_frames(_recorded(t=times), (3, 2, 2), dt=1.0)
    for times, message in [(CLEAN["t"] // 1000, "unit="), (CLEAN["t"] + 60_000_000, "start=")]:
        with pytest.warns(UserWarning, match=message):
            sp.events.to_frames(_recorded(t=times), (3, 2, 2), dt=1.0)
    with pytest.raises(MemoryError, match="unit="):
        sp.events.to_frames(CLEAN, (1280, 720, 2), dt=1.0, unit="s")
    with pytest.raises(ValueError, match="plain table"):
        sp.events.to_frames(np.zeros((5, 4)), (3, 2, 2), dt=1.0)


def test_a_count_does_not_wrap():
    few, many = (sp.events.to_frames(np.zeros(n, EVENT), (1, 1, 1), dt=1.0) for n in (9, 40_000))
    assert sp.events.collate([(few, 0), (many, 1)])[0].flatten().tolist() == [9, 40_000]


def test_an_unflattened_shape_is_refused_and_one_that_stays_is_passed_on():
    with pytest.raises(ValueError, match=r"'1'.*the shape \(2, 3\)"):
        sp.to_nir(sp.Sequential(sp.Input(6), nn.Unflatten(1, (2, 3)), sp.LI()))
    net, x = sp.Sequential(sp.Input(6), nn.Unflatten(1, (6,)), sp.LI()), spikes(4, 2, 6).float()
    close(sp.from_nir(sp.to_nir(net))(x), net(x), 1e-5)
