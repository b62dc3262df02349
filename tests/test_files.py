"""Saving and loading."""

import errno
import json
import os
import sys
import warnings
from pathlib import Path

import pytest
import safetensors.torch
import torch
from helpers import classifier, close, everything, spikes
from hypothesis import given, settings
from hypothesis import strategies as st
from test_devices import CASES, everything_around
from test_random_graphs import networks, plastic_networks
from torch import nn
from torch.nn.utils import parametrize, prune

import spiking as sp
from spiking.io import files

VERSION_1 = Path(__file__).parent / "vectors" / "version_1.safetensors"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "net.safetensors"


def same(a, b, x, **options):
    """In structure, tensors, results, gradients and what they learn."""
    assert a.explain() == b.explain()
    assert [(k, p.requires_grad) for k, p in a.named_parameters()] == [
        (k, p.requires_grad) for k, p in b.named_parameters()
    ]
    results = []
    for net in (a, b):
        torch.manual_seed(0)
        results.append(everything(net, x, **options))
    close(*results, 0)


def round_trip(net, path, x, **options):
    net.engine = "reference"
    sp.save(net, path)
    loaded = sp.load(path, classes=options.pop("classes", ()))
    same(net, loaded, x, **options)
    return loaded


@settings(max_examples=25)
@given(networks() | plastic_networks(), st.booleans())
def test_random_networks(path, net, training):
    x = spikes(4, 2, *net.input.shape)[0 if net.input.encoder else ...]
    lambdas = [part for part in net.children() if getattr(part, "window", None)]
    for rule in lambdas:
        rule.window = torch.sin
    round_trip(net.train(training), path, x, steps=4)


@pytest.mark.parametrize(("link", "rule"), CASES[::2])
def test_every_kind_of_part(link, rule, path):
    round_trip(everything_around(link, rule), path, torch.rand(2, 2, 4, 4), steps=4)


class Column(sp.Assembly):
    def __init__(self, size):
        super().__init__()
        self.cells = sp.NeuronGroup(
            size, sp.ALIF(), positions=sp.spatial.free(sp.random.normal(), [9, 9], True)
        )
        self.cells.set(v=sp.random.uniform(), a=0.25)


def assorted():
    net = sp.Network(0.5, batch_first=True)
    net.input = sp.Input(4)
    net.columns = nn.ModuleList([Column(4), Column(4)])
    net.first = a = net.columns[0].cells
    b = net.columns[1].cells
    net.fc = sp.Dense(net.input, a)
    net.tied = sp.Dense(a, b, net.fc.weight, target="inh")
    net.twin = sp.SharedProjection(net.input, b, psp="w*exp(pre.r)").copy(net.fc)
    net.block = sp.ModuleConnection(a, b, nn.Sequential(nn.Linear(4, 4), nn.ReLU()).eval())
    net.loop = sp.Sparse(b, b, p=0.6, delay=0.5 + sp.spatial.distance)
    net.rule = sp.TripletSTDP(net.loop, w_max=float("inf"))
    net.maps = sp.NeuronGroup((2, 2), sp.Rate(torch.tanh))
    net.bank = sp.SharedProjection(b, net.maps).convolve(
        [[1.0], [1.0, 2.0, 3.0]], multiple=True, subsampling=[[0], [3]]
    )
    net.readout = sp.Readout(net.maps, "sum")
    net.note = {"epoch": 3}
    return net


def test_sharing_aliases_positions_and_containers(path):
    net = assorted()
    loaded = round_trip(net, path, torch.rand(2, 9, 4))
    assert loaded.tied.weight is loaded.fc.weight is loaded.twin.weight
    assert loaded.first is loaded.columns[0].cells
    assert loaded.note == {"epoch": 3}
    close(loaded.first.space.coordinates, net.first.space.coordinates, 0)
    assert loaded.first.space[1:] == net.first.space[1:]

    sp.save(net, path)
    other = sp.load(path, into=assorted())
    other.engine = "reference"
    close(other.first.positions, net.first.positions, 0)
    same(net, other, torch.rand(2, 9, 4))


def test_sequential_and_diehl_cook_keep_their_classes(path):
    layers = (
        nn.Conv2d(1, 2, 3),
        nn.BatchNorm2d(2),
        sp.LIF(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Dropout(),
    )
    chain = sp.Sequential(sp.Input((1, 6, 6)), *layers, nn.Linear(8, 3), sp.LI()).bfloat16()
    assert round_trip(chain, path, torch.rand(3, 2, 1, 6, 6))[1].weight.dtype == torch.bfloat16
    assert type(round_trip(sp.DiehlCook(9, 4), path, torch.rand(1, 9), steps=9)) is sp.DiehlCook


def test_the_version_1_file_still_opens():
    net, state = sp.load(VERSION_1), sp.load_state(VERSION_1)
    x = torch.linspace(0, 1, 72).view(2, 9, 4)
    close(net(x, state=state), net.expected, 1e-5)


@pytest.mark.parametrize("plastic", [False, True])
def test_carrying_on_equals_never_having_stopped(plastic, path, engine):
    net, x = classifier(engine, recurrent=True, delay=sp.random.uniform(2, 5)), spikes(20, 2, 6)
    if plastic:
        net.requires_grad_(False).rule = sp.OnlineSTDP(net.fc1)
        net.norm = sp.L1Normalize(net.fc1, 5.0, every=7.0)
    state = net.run(x[:10]).state.detach()
    assert state["fc1.in_flight"].any()
    sp.save(net, path, state)
    close(
        everything(sp.load(path), x[10:], state=sp.load_state(path)),
        everything(net, x[10:], state=state),
        0,
    )


class Leaky(sp.NeuronModel):
    keep: sp.Value = 0.5

    def step(self, s, dt):
        s.v = self.keep * s.v + s.input


def squash(x):
    return x / (1 + x.abs())


def test_a_users_classes_come_back_only_when_they_are_given(path):
    def build(function):
        return sp.Sequential(sp.Input(3), Leaky(sp.Learnable(torch.rand(3))), sp.Rate(function))

    round_trip(build(squash), path, torch.rand(4, 2, 3), classes=[Leaky, squash])
    with pytest.raises(sp.FileError, match=r"in '1', there is a Leaky.*classes=\[Leaky\]"):
        sp.load(path)
    sp.save(net := build(lambda x: x), path)
    with pytest.raises(sp.FileError, match=r"lambda.*into="):
        sp.load(path, classes=[Leaky])
    close(sp.load(path, into=build(abs)).state_dict(), net.state_dict(), 0)
    assert sp.load_state(path) is None


def test_another_network_is_refused_and_left_alone(path):
    sp.save(classifier(), path)
    other = classifier()
    other.fc2 = sp.Dense(other.input, other.out)
    before = {k: v.clone() for k, v in other.state_dict().items()}
    with pytest.raises(sp.FileError, match=r"'fc2.weight' has shape \(3, 9\)"):
        sp.load(path, into=other)
    close(other.state_dict(), before, 0)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    sp.save(classifier(), path := tmp_path / "net")
    before = path.read_bytes()

    def full(descriptor):
        assert path.read_bytes() == before  # So a kill at this point is safe too.
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"nothing was saved.*net"):
        sp.save(classifier(), path)
    assert path.read_bytes() == before
    assert os.listdir(tmp_path) == ["net"]


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(0, 255))
def test_damage_only_ever_gives_the_clear_error(path, place, flipped):
    content = bytearray(VERSION_1.read_bytes())
    content[place % len(content)] ^= flipped
    path.write_bytes(content if flipped else content[: place % len(content)])
    with pytest.raises(sp.FileError, match=path.name):
        sp.load(path)


def rewritten(path, change, **fields):
    """A file of `classifier` whose structure has been changed, with a checksum to match."""
    sp.save(classifier(), path)
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = safetensors.torch.load(path.read_bytes())
    metadata["structure"] = change(metadata["structure"])
    metadata["sha256"] = files._digest(metadata["structure"], tensors)
    path.write_bytes(safetensors.torch.save(tensors, metadata | fields))
    return path


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('{"tuple":[6]}', '{"tuple":[1000000,1000000]}', "absurd shape"),
        ('{"tuple":[9]}', '{"tuple":[1000000000]}', "must have shape"),
        ('{"tuple":[6]}', "[" * 200 + "]" * 200, "nested too deeply"),
        ('{"tuple":[6]}', "[" * 10**6 + "]" * 10**6, "nested too deeply"),
        ('"pre":{"part":"input"}', '"pre":{"part":"fc1"}', "circle|too deeply"),
        ("spiking.LIF", "this.s", "not built in"),
    ],
    ids=["size", "weights", "nesting", "more nesting", "circle", "import"],
)
def test_nonsense_is_refused_at_once(old, new, message, path):
    with pytest.raises(sp.FileError, match=message):
        sp.load(rewritten(path, lambda text: text.replace(old, new)))
    assert "this" not in sys.modules


def test_newer_foreign_and_missing_files(path):
    with pytest.raises(sp.FileError, match=r"newer format version 3.*upgrade"):
        sp.load(rewritten(path, lambda text: json.dumps({}), version="3"))
    safetensors.torch.save_file({"x": torch.ones(1)}, path)
    with pytest.raises(sp.FileError, match="did not write it"):
        sp.load(path)
    torch.save({}, path)
    with pytest.raises(sp.FileError, match="no safetensors file"):
        sp.load(path)
    with pytest.raises(FileNotFoundError):
        sp.load(path.with_name("absent"))


def test_values_that_training_took_out_of_range_still_load(path):
    net = classifier(model=sp.LIF(sp.Learnable(5.0)), delay=sp.Learnable(2.0))
    net.fc1.delay.data[0, :2] = torch.tensor([-1.0, 9.0])
    net.hidden.tau.data.fill_(-1)
    sp.save(net, path)
    close(sp.load(path).state_dict(), net.state_dict(), 0)


class Fading(sp.Learner):
    def __init__(self, link, rate):
        super().__init__(link)
        self.rate = rate

    def build(self, backend):
        name = self.trainable_connections[0].get_weight_name()
        backend.write(name, backend.read(name) * self.rate)


class Scaled(sp.Network):
    def __init__(self, gain):
        super().__init__(engine="reference")
        self.gain, self.head = gain, nn.Linear(2, 1)
        self.input, self.cells = sp.Input(3), sp.NeuronGroup(2, sp.LI())
        self.fc = sp.Dense(self.input, self.cells)
        self.rule, self.readout = Fading(self.fc, 0.9), sp.Readout(self.cells)

    def forward(self, x):
        return self.gain * self.head(super().forward(x))


def test_a_users_network_and_rule_come_back(path):
    net, x = Scaled(3), torch.rand(4, 2, 3)
    sp.save(net, path)
    close(sp.load(path, classes=[Scaled, Fading])(x), net(x), 0)


class Forgetful(torch.nn.Linear):
    def __init__(self, size):
        super().__init__(size, size)


class Growing(torch.nn.Linear):
    def __init__(self, in_features):
        super().__init__(in_features + 1, 3)


class Hidden(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("_scale", torch.rand(()))

    def forward(self, x):
        return x * self._scale


def _pruned():
    net = sp.Sequential(sp.Input(3), torch.nn.Linear(3, 3))
    prune.random_unstructured(net[1].layer, "weight", 0.5)
    return net


def _parametrized():
    net = sp.Sequential(sp.Input(3), sp.LI(sp.Learnable(torch.rand(3) + 1)))
    parametrize.register_parametrization(net[1], "tau", torch.nn.Softplus())
    return net


@pytest.mark.parametrize(
    "make",
    [
        lambda: sp.Sequential(sp.Input(3), Forgetful(3)),
        lambda: sp.Sequential(sp.Input(3), Growing(2)),
        lambda: sp.Sequential(sp.Input(3), sp.Rate(lambda x: -x)),
        _pruned,
        _parametrized,
    ],
)
def test_save_says_at_once_if_only_into_will_load_it(make, tmp_path):
    net, x = make(), torch.rand(4, 2, 3)
    with pytest.warns(UserWarning, match="only load.*into="):
        sp.save(net, tmp_path / "net")
    close(sp.load(tmp_path / "net", into=make())(x), net(x), 0)


def test_save_leaves_nothing_out_in_silence(tmp_path):
    net, x = sp.Sequential(sp.Input(3), Hidden()), torch.rand(4, 2, 3)
    with warnings.catch_warnings(action="error"):
        sp.save(net, tmp_path / "net")
    close(sp.load(tmp_path / "net", classes=[Hidden])(x), net(x), 0)
    net[1].module.register_forward_hook(lambda *_: None)
    with pytest.warns(UserWarning, match="without the hooks of '1.module'"):
        sp.save(net, tmp_path / "net")
