"""`Stream` against runs of one step on the reference engine."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import classifier, close, seed, spikes
from hypothesis import given, settings
from hypothesis import strategies as st
from test_random_graphs import networks, plastic_networks
from torch import nn
from torch.nn.utils import parametrizations, prune

import spiking as sp


class Runs:
    """What a stream of a network means."""

    def __init__(self, net):
        self.module, self.state = copy.deepcopy(net), None
        self.module.engine = "reference"

    @torch.no_grad()
    def __call__(self, frame):
        net = self.module
        result = net.run(frame if net.input.encoder else frame[None], steps=1, state=self.state)
        self.state = result.state
        return result.output[0] if net.readout.kind == "trace" else result.output


def follow(stream, runs, frames, tolerance=1e-9):
    found = []
    for k, frame in enumerate(frames):
        seed(k)
        found.append(stream(frame))
        seed(k)
        close(found[-1], runs(frame), tolerance)
    close(dict(stream.state), dict(runs.state), tolerance)
    close(stream.module.state_dict(), runs.module.state_dict(), tolerance)
    assert stream.state.step == runs.state.step
    return torch.stack(found)


@settings(max_examples=settings().max_examples * 2 // 3)
@given(networks() | plastic_networks(), st.integers(1, 3), st.booleans())
def test_any_network_streams(net, batch, training):
    stream, runs = sp.Stream(net.train(training)), Runs(net)
    for _ in range(2):
        follow(stream, runs, spikes(7, batch, *net.input.shape) * 1.5)


@pytest.mark.parametrize("extra", [None, "unread mask", "first step is a run"])
def test_random_numbers_of_every_kind_are_drawn_as_in_runs(extra):
    net = sp.Network()
    net.input = sp.Input(6)
    if extra == "unread mask":
        net.idle = sp.NeuronGroup(6, sp.Rate())
        net.unread = sp.ModuleConnection(net.input, net.idle, sp.Dropout(0.4, "run"))
    layers = sp.Dropout(0.4, "step"), sp.Dropout(0.4, "run"), sp.Dropout(0.4, "step")
    before = net.input
    for k, layer in enumerate(layers):
        net.add_module(f"cells{k}", group := sp.NeuronGroup(6, sp.LI()))
        net.add_module(f"link{k}", sp.ModuleConnection(before, group, layer))
        before = group
    before.set(v=sp.NormalStart())
    if extra == "first step is a run":
        net.fc = sp.Dense(net.input, before)
        net.norm = sp.L1Normalize(net.fc, every=1.0)
    net.readout = sp.Readout(before, "trace")
    follow(sp.Stream(net.double()), Runs(net), torch.rand(4, 2, 6).double())


def test_outputs_and_states_that_are_kept_stay_right(engine):
    net, x = classifier(engine, recurrent=True, delay=3.0), spikes(12, 2, 6)
    net.readout.kind = "trace"
    stream = sp.Stream(net)
    first = torch.stack([stream(frame) for frame in x[:5]])
    state = stream.state
    rest = torch.stack([stream(frame) for frame in x[5:]])
    close(torch.cat([first, rest]), net(x))
    close(net(x[5:], state=state), rest)
    assert not rest.requires_grad
    stream.state = state
    close(stream(x[5].clone().requires_grad_()), rest[0])
    for twin in (copy.deepcopy(stream), pickle.loads(pickle.dumps(stream))):
        close(twin(x[6].numpy()), rest[1])


def optimise(net, **options):
    optimiser = torch.optim.Adam(net.parameters(), 0.3, **options)
    for x in net.parameters():
        x.grad = torch.ones_like(x)
    optimiser.step()


CHANGES = {
    "in place": lambda net: net.fc1.weight.detach().mul_(2),
    "other memory": lambda net: setattr(net.fc1.weight, "data", 2 * net.fc1.weight.data),
    "new parameter": lambda net: setattr(net.fc1, "weight", nn.Parameter(2 * net.fc1.weight)),
    "loaded": lambda net: net.load_state_dict({k: 2 * x for k, x in net.state_dict().items()}),
    "optimiser": optimise,
    "fused optimiser": lambda net: optimise(net, fused=True),
    "constant": lambda net: setattr(net.hidden, "threshold", 2.0),
    "hook": lambda net: net.hidden.register_forward_hook(lambda part, x, y: 1 - y),
    "hook on the readout": lambda net: net.readout.register_forward_hook(lambda part, x, y: -y),
    "structure": lambda net: setattr(net, "skip", sp.Dense(net.input, net.out, 0.5).double()),
    "rule": lambda net: setattr(net, "rule", sp.OnlineSTDP(net.fc1, a_post=0.2)),
    "pruned": lambda net: prune.l1_unstructured(net.fc1, "weight", 0.5),
    "pruned in evaluation": lambda net: prune.l1_unstructured(net.eval().fc1, "weight", 0.5),
    "parametrized": lambda net: parametrizations.spectral_norm(net.fc2),
}


@pytest.mark.parametrize("change", CHANGES)
def test_changes_between_steps_take_effect(change):
    net, x = classifier(), spikes(8, 2, 6, rate=0.6)
    stream, runs, unchanged = sp.Stream(net), Runs(net), Runs(net)
    follow(stream, runs, x)
    for each in (net, runs.module):
        seed(0)
        CHANGES[change](each)
    assert not torch.allclose(follow(stream, runs, x)[-1], [*map(unchanged, [*x, *x])][-1])


def test_an_edit_through_data_needs_a_refresh():
    net, x = classifier(), spikes(8, 2, 6)
    stream, runs = sp.Stream(net), Runs(net)
    follow(stream, runs, x)
    for each in (net, runs.module):
        each.fc1.weight.data[0, 0] = torch.nan
    stream.refresh()
    assert follow(stream, runs, 0 * x).isnan().any()


@pytest.mark.parametrize("every", ["step", "run", 3])
@pytest.mark.parametrize("masked", [False, True])
def test_learning_is_seen_by_all(every, masked):
    net = classifier(mask=spikes(9, 6, rate=0.7) if masked else None)
    net.rule, net.norm = sp.OnlineSTDP(net.fc1), sp.L1Normalize(net.fc1, 4.0, every=every)
    x, stream, runs = spikes(8, 1, 6), sp.Stream(net), Runs(net)
    other, other_runs = sp.Stream(net), copy.copy(runs)
    for training in (True, False, True):
        for each in (net, runs.module):
            each.train(training)
        follow(stream, runs, x)
        follow(other, other_runs, x)
        close(net(x), runs.module(x))
        stream.reset()
        runs.state = None


def test_samples_are_reset_by_a_mask(engine):
    net = classifier(engine, recurrent=True, delay=sp.random.uniform(1, 4))
    net.hidden.v, net.rec.delay = sp.random.uniform(), 3.0
    net, x = net.double(), spikes(6, 3, 6, rate=0.6)
    stream, going_on, fresh = sp.Stream(net), Runs(net), Runs(net)
    stream.reset([True, False, False])
    follow(stream, going_on, x)
    stream.reset(np.array([False, True, False]))
    for frame in x:
        close(
            stream(frame), torch.where(torch.arange(3)[:, None] == 1, fresh(frame), going_on(frame))
        )
    assert stream.state.step == 12

    with pytest.raises(ValueError, match="a mask, with a bool for each sample"):
        stream.reset([0, 2])
    with pytest.raises(ValueError, match="for 2 samples, but there are 3"):
        stream.reset([True, True])
    with pytest.raises(ValueError, match=r"batch size.*reset\(\)"):
        stream(x[0, :2])
    with pytest.raises(ValueError, match=r"takes \[batch, 6\], not \[1, 3, 6\]"):
        stream(x[:1])
    assert stream.state.step == 12
    stream.reset()
    follow(stream, Runs(net), x[:, :2])


@pytest.mark.parametrize("encoder", [sp.Poisson(500), sp.Constant(), sp.Latency(4.0)])
def test_encoders_and_noise_are_new_in_each_step(encoder):
    net = classifier()
    net.input.encoder, net.noise = encoder, sp.NeuronGroup(9, sp.Noise())
    net.wire = sp.Wire(net.noise, net.hidden)
    follow(sp.Stream(net), Runs(net), torch.rand(9, 2, 6).double())


def test_several_inputs_and_readouts_or_none():
    net = sp.Network()
    net.clock, net.cells = sp.SpikeTimes(1, [[1, 3]]), sp.NeuronGroup(1, sp.IF(threshold=2))
    net.wire = sp.Wire(net.clock, net.cells)
    net.fired, net.ticks = sp.Readout(net.cells, "trace"), sp.Readout(net.clock, "max")
    stream = sp.Stream(net, batch_size=2)
    found = [stream() for _ in range(5)]
    assert [x["fired"].tolist() for x in found] == [[[y]] * 2 for y in (0, 0, 0, 1, 0)]
    assert [x["ticks"][0].item() for x in found] == [0, 1, 0, 1, 0]

    net.a, net.b = sp.Input(1), sp.Input(1)
    net.from_a, net.from_b = sp.Wire(net.a, net.cells), sp.Wire(net.b, net.cells)
    assert stream({"a": torch.ones(2, 1), "b": [[1], [0]]})["fired"].tolist() == [[1], [0]]
    with pytest.raises(ValueError, match="a dict with exactly these keys"):
        stream(torch.ones(2, 1))


def test_modes_of_pytorch_may_change_between_steps():
    net, x = classifier(recurrent=True).float(), spikes(4, 2, 6).float()
    stream, runs = sp.Stream(net), Runs(net)
    with torch.inference_mode():
        follow(stream, runs, x, 1e-5)
    follow(stream, runs, x, 1e-5)
    stream.reset([True, False])
    with torch.autocast("cpu"):
        assert stream(x[0]).isfinite().all()
    assert sp.Stream(net.bfloat16())(x[0]).dtype is torch.bfloat16


def test_a_long_stream_loses_no_small_changes():
    net = sp.Sequential(sp.Input(1), sp.LI(tau=1e9), readout="last")
    stream, frame = sp.Stream(net), torch.full((1, 1), 0.01)
    stream(torch.full((1, 1), 1e6))
    for _ in range(5000):
        y = stream(frame)
    assert abs(y.item() - 1_000_045) < 0.2


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        conv = nn.Conv2d(2, 8, 3, padding=1)
        self.stem = sp.Block(conv, nn.BatchNorm2d(8), sp.LIF(threshold=0.3), nn.MaxPool2d(2))
        self.twice = sp.Block(sp.LIF(threshold=1.2))
        loop = sp.Recurrent(sp.ALIF(), nn.Linear(5, 5))
        self.head = sp.Block(nn.Flatten(), nn.Linear(72, 5), sp.Block(loop), sp.LI())
        self.plastic = sp.Sequential(sp.Input(5), nn.Linear(5, 4), sp.LIF(threshold=0.1))
        self.plastic.rule = sp.OnlineSTDP(self.plastic[1])

    def forward(self, x):
        x = self.stem(x)
        y = self.head(x + self.twice(self.twice(x)))
        return {"y": y, "more": (self.plastic(y), y.mean(0))}


@pytest.mark.parametrize("training", [False, True])
def test_a_module_with_blocks_streams(training):
    model, x = Model().double().train(training), spikes(12, 3, 2, 6, 6)
    twin, state = copy.deepcopy(model), None
    stream = sp.Stream(model)
    for k, frame in enumerate(x):
        with torch.no_grad():
            result = sp.run(twin, frame[None], state)
        y, (plastic, mean), state = result.output["y"], result.output["more"], result.state
        close(stream(frame), {"y": y[0], "more": (plastic[0], mean)})
        for each in (model, twin):
            if k == 3:
                each.stem[2].tau = 3.0
            if k == 5:
                each.head[1].weight.detach().neg_()
            if k == 7:
                each.head.append(sp.LI())
        if k == 9:
            stream.state = state
    close(dict(stream.state), dict(state))
    close(model.state_dict(), twin.state_dict())
    assert state["head.3.v"].any()

    stream.reset([True, False, False])
    assert [bool(v.any()) for v in stream.state["stem.2.v"]] == [False, True, True]
    stream.reset()
    assert not stream.state
    assert stream(x[0, :2])["y"].shape == (2, 5)
    with pytest.raises(ValueError, match="no state variable of this module"):
        stream.state = sp.State({"nowhere.v": x})


def test_a_module_may_take_several_steps_for_a_frame():
    class Repeats(nn.Module):
        def __init__(self):
            super().__init__()
            self.block = sp.Block(sp.LI())

        def forward(self, x):
            return self.block(x.expand(4, -1, -1)).sum(0)

    model, x = Repeats(), torch.rand(3, 2, 5)
    stream = sp.Stream(model)
    expected = model.block(x.repeat_interleave(4, 0)).view(3, 4, 2, 5).sum(1)
    close(torch.stack([*map(stream, x)]), expected, 1e-6)
