"""NIR, and event data."""

import nir
import numpy as np
import pytest
import torch
from helpers import cells, classifier, close, spikes
from torch import nn

import spiking as sp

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
            "loop": nir.Linear(np.array([[0, 0], [1.0, 0]])),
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
    close(net(torch.tensor([[[0.5, 0]], [[0, 0]], [[0, 0]]]))[:, 0], [[1, 0], [0, 1], [0, 0]])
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
    with pytest.raises(ValueError, match=r"'threshold' \(Threshold\)"):
        sp.from_nir(nir.NIRGraph.from_list(nir.Threshold(np.ones(2))), dt=1.0)


def test_frames_count_every_event_from_time_zero():
    events = np.array([(2, 0, 300, 1), (0, 1, 100, 0), (0, 1, 199, 0)], EVENT)
    frames = sp.events.to_frames(events, (3, 2, 2), dt=0.1)
    assert frames.shape == (4, 2, 2, 3)
    assert (frames[1, 0, 1, 0], frames[3, 1, 0, 2], frames.sum()) == (2, 1, 3)
    assert sp.events.to_frames(events[["x", "t", "p"]], (3, 1, 2), dt=1.0).shape == (1, 2, 3)
    assert sp.events.to_frames(events[:0], (3, 2, 2), dt=1.0).shape == (1, 2, 2, 3)
    with pytest.raises(ValueError, match="x goes from 0 to 2"):
        sp.events.to_frames(events, (2, 3, 2), dt=1.0)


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
