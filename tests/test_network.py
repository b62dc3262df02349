"""Building networks and calling them."""

import numpy as np
import pytest
import torch
from helpers import agree, cells, classifier, close, column, spikes

import spiking as sp


class Column(sp.Assembly):
    def __init__(self):
        super().__init__()
        self.exc, self.inh = sp.NeuronGroup(4, sp.LIF()), sp.NeuronGroup(2, sp.LIF())
        self.up = sp.Dense(self.exc, self.inh, 0.5)
        self.down = sp.Dense(self.inh, self.exc, 0.5, target="inh")


def test_nested_assemblies_name_their_variables_by_path():
    net = sp.Network()
    net.input, net.column = sp.Input(3), Column()
    net.more = torch.nn.ModuleList([Column()])
    net.alias = net.column.exc
    net.drive = sp.Dense(net.input, net.column.exc, 0.4)
    assert {"column.up.weight", "more.0.down.weight", "drive.weight"} <= net.state_dict().keys()
    found = agree(net.double(), spikes(9, 2, 3), record=["column.exc.v", "column.inh.spikes"])
    assert found["record column.inh.spikes"].sum() > 0


def test_the_order_of_declaration_does_not_matter(engine):
    def build(order):
        parts = {
            "x": sp.Input(4),
            "a": sp.NeuronGroup(4, sp.LIF()),
            "b": sp.NeuronGroup(4, sp.IF()),
        }
        for k, (pre, post) in enumerate(["xa", "ab", "ba", "xb"]):
            parts[pre + post] = sp.Dense(parts[pre], parts[post], weights[k])
        net = sp.Network(engine=engine)
        for name in order(parts):
            setattr(net, name, parts[name])
        return net.run(x, record="b.v")["b.v"]

    weights, x = torch.randn(4, 4, 4).double(), spikes(12, 2, 4)
    assert torch.equal(build(list), build(reversed))


@pytest.mark.parametrize(("delay", "arrival"), [(None, 1), (0, 1), (0.1, 2), (0.3, 4), (1.0, 11)])
def test_a_spike_arrives_after_its_delay(delay, arrival, engine):
    net = cells(sp.Rate(), engine=engine, delay=delay, dt=0.1)
    assert net(column(0, 1, *[0] * 12)).flatten().nonzero().tolist() == [[arrival]]


def test_a_cycle_takes_one_step_and_needs_one(engine):
    net = cells(sp.Rate(), engine=engine)
    net.loop = sp.Dense(net.cells, net.cells, 0.5, target="inh").double()
    close(net(column(1, 0, 0)), column(1, -0.5, 0.25))
    net.loop.delay = 0
    with pytest.raises(sp.GraphError, match=r"no delay: loop \(cells -> cells\)"):
        net(column(1))


def test_it_compiles_again_after_a_change_and_leaves_the_weights_alone():
    net, x = classifier(), spikes(5, 2, 6)
    weight, before = net.fc1.weight.clone(), net(x)
    compiled = net.compiled_form()
    net.eval()(x)
    assert net.compiled_form() is compiled
    net.skip = sp.Dense(net.input, net.out, 1.0)
    assert not torch.equal(net(x), before)
    del net.skip
    close(net(x), before)
    assert torch.equal(net.fc1.weight, weight)


def test_readouts(engine):
    net = cells(sp.IF(), 2, engine=engine, dt=0.5)
    for kind in ("sum", "mean", "max", "last", "first_spike"):
        setattr(net, kind, sp.Readout(net.cells, kind))
    x = torch.tensor([[0, 0], [1, 0], [1, 0], [0, 0]]).double()[:, None]
    expected = {"sum": 2, "mean": 0.5, "max": 1, "last": 0}
    expected = {kind: [[value, 0]] for kind, value in expected.items()} | {
        "first_spike": [[0.5, 2]]
    }
    close(net(x), {"readout": x, **{k: torch.tensor(v).double() for k, v in expected.items()}})


def test_a_readout_covers_one_run(engine):
    net = cells(sp.IF(), engine=engine, readout="sum")
    assert net(column(1, 1), state=net.run(column(1, 1, 1)).state) == 2


def test_several_inputs_and_none(engine):
    net = sp.Network(engine=engine)
    net.cells = sp.NeuronGroup(1, sp.LIF(v_rest=2.0))
    net.readout = sp.Readout(net.cells, "trace")
    assert net.double()(steps=7).shape == net(duration=7.0).shape == (7, 1, 1)
    assert net(steps=7, batch_size=3).sum() == 3
    net.a, net.b = sp.Input(1), sp.Input(1, sp.Constant())
    net.from_a, net.from_b = sp.Dense(net.a, net.cells, 1.0), sp.Dense(net.b, net.cells, 2.0)
    net.cells.set(v_rest=0.0)
    close(net.double()({"a": column(0, 0.5), "b": torch.tensor([[0.25]])}), column(0, 1))


def test_batch_first(engine):
    net, x = classifier(engine), spikes(5, 2, 6)
    expected = net.run(x, record="hidden.v")
    net.batch_first = True
    found = net.run(x.transpose(0, 1), record="hidden.v")
    close(found.output, expected.output)
    close(found["hidden.v"], expected["hidden.v"].transpose(0, 1))


def test_inputs_are_taken_as_they_come(engine):
    net, x = classifier(engine), spikes(5, 2, 6)
    strided = torch.stack([x, x], -1)[..., 0]
    backwards = np.ascontiguousarray(x.numpy()[::-1])[::-1]
    for given in (
        x.bool(),
        x.byte(),
        x.long(),
        x.float(),
        x.numpy(),
        backwards,
        strided,
        x.tolist(),
    ):
        close(net(given), net(x))
    close(net(x[:1].expand(5, 2, 6)), net(x[:1].repeat(5, 1, 1)))


def test_a_long_run_in_chunks_equals_one_piece(engine, monkeypatch):
    net, x = classifier(engine, delay=4, recurrent=True), spikes(23, 2, 6)
    whole = net.run(x, record="hidden.v")
    monkeypatch.setattr("spiking.backend.run.chunks._CHUNK", 50)
    with torch.no_grad():
        pieces = net.run(x, record="hidden.v")
    close(pieces.output, whole.output)
    close(dict(pieces), dict(whole))
    close(dict(pieces.state), dict(whole.state))


def test_gradients_pass_through_a_state_unless_it_is_detached(engine):
    net, x = classifier(engine), spikes(6, 2, 6).requires_grad_()
    for cut in (False, True):
        state = net.run(x[:3]).state
        [found] = torch.autograd.grad(net(x[3:], state=state.detach() if cut else state).sum(), x)
        assert bool(found[:3].any()) != cut


def test_inference_mode_does_not_spoil_training(engine):
    net, x = classifier(engine), spikes(6, 2, 6)
    with torch.inference_mode():
        expected = net(x)
    net(x).sum().backward()
    close(net(x), expected)
    assert net.fc1.weight.grad.any()


def test_second_derivatives_need_the_reference_engine():
    net, x = classifier("fused"), spikes(6, 2, 6)
    with pytest.raises(RuntimeError, match='engine = "reference"'):
        torch.autograd.grad(net(x).sum(), net.fc1.weight, create_graph=True)
    net.engine = "reference"
    [slope] = torch.autograd.grad(net(x).sum(), net.fc1.weight, create_graph=True)
    assert torch.autograd.grad(slope.square().sum(), net.fc1.weight)[0].any()


def test_functional_call_and_parametrisations(engine):
    net, x = classifier(engine), spikes(6, 2, 6)
    doubled = torch.func.functional_call(net, {"fc2.weight": 2 * net.fc2.weight}, x)
    close(doubled, 2 * net(x))
    torch.nn.utils.parametrize.register_parametrization(net.fc2, "weight", torch.nn.Threshold(9, 0))
    assert not net(x).any()


def test_default_weights_keep_a_deep_network_active():
    net = sp.Network()
    net.input = last = sp.Input(300)
    net.layers = torch.nn.ModuleList()
    for _ in range(10):
        group = sp.NeuronGroup(300, sp.LIF())
        net.layers.extend([group, sp.Dense(last, group)])
        last = group
    net.readout = sp.Readout(last, "mean")
    for rate in (0.02, 0.5):
        assert 0.02 < net(spikes(50, 4, 300, rate=rate)).mean() < 0.3


def test_explain():
    with torch.no_grad():
        text = classifier(recurrent=True).explain()
    assert "rec = Dense(hidden -> hidden), 1 step late" in text
    assert "fc1: one call over all steps" in text
    assert "hidden.spikes = spike(" in text
    assert text.count("fused") == 2
    assert "no kernels for meta devices" in classifier().to("meta").explain()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: net(torch.ones(2, 6)), "give the Input an encoder"),
        (
            lambda net: net(torch.ones(2, 2, 5)),
            r"'input' takes \[time, batch, 6\], not \[2, 2, 5\]",
        ),
        (lambda net: net(torch.ones(0, 2, 6)), "the run is empty"),
        (lambda net: net(torch.ones(2, 0, 6)), "the run is empty"),
        (lambda net: net(torch.ones(2, 2, 6), steps=3), "2 for the input 'input', 3 for steps="),
        (lambda net: net(steps=3), r"has the inputs \['input'\]"),
        (lambda net: net({"inptu": torch.ones(2, 2, 6)}), "got the keys"),
        (lambda net: net("digits"), "needs a tensor"),
        (lambda net: net.run(torch.ones(2, 2, 6), record=["hidden.V"]), "did you mean 'hidden.v'"),
        (lambda net: net.run(torch.ones(2, 2, 6))["hidden.v"], "was not recorded"),
        (lambda net: net(torch.ones(2, 2, 6), state={}), "must be a State"),
        (
            lambda net: net(torch.ones(2, 2, 6), state=sp.State({"v": torch.ones(1)})),
            "no state var",
        ),
        (
            lambda net: net(torch.ones(1, 1, 6), state=sp.State({"out.v": torch.ones(1, 4)})),
            "shape",
        ),
        (lambda net: setattr(net, "engine", "fast"), "'auto', 'fused', 'reference'"),
        (lambda net: sp.Network(dt=0), "dt must be"),
        (lambda net: sp.Dense(net.input, net.out, delay=-1), "delay must be"),
        (lambda net: sp.Dense(net.input, net.out, torch.ones(6, 3)), r"'input'.*'out'.*\(3, 6\)"),
        (lambda net: sp.Dense(net.input, net.out, mask=torch.rand(3, 6)), "only 0 and 1"),
        (lambda net: sp.Dense(net.input, sp.LIF()), "post must be a NeuronGroup"),
        (lambda net: sp.Readout(net.out, "median"), "kind must be one of"),
        (lambda net: setattr(net, "groups", [sp.Input(3)]), "ModuleList"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        call(classifier())


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda net: sp.Dense(sp.Input(2), net.out), "not in the network"),
        (lambda net: sp.Dense(net.out, net.input), "ends at the input"),
        (lambda net: sp.Readout(net.out, "first_spike"), "has none"),
        (
            lambda net: sp.ModuleConnection(net.input, net.out, torch.nn.Linear(6, 4).double()),
            r"'input' \(6,\) to 'out' \(3,\).*would fit",
        ),
    ],
)
def test_bad_structures(part, message):
    net = classifier()
    net.extra = part(net)
    with pytest.raises(sp.GraphError, match=message):
        net(spikes(2, 2, 6))
