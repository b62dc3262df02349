"""Hooks on the parts of a network, and what else is done to the layers of a `Sequential`."""

import copy
import pickle

import pytest
import torch
from helpers import cells, classifier, close, gradients, pairing, spikes
from torch import nn
from torch.nn.utils import parametrize, prune

import spiking as sp


@pytest.fixture(params=["reference", "auto"])
def engine(request):
    return request.param


def chain(engine="auto"):
    layers = nn.Conv2d(1, 8, 2), sp.LIF(threshold=0.2), nn.MaxPool2d(2), nn.Dropout(0.0)
    layers += nn.Flatten(), nn.Linear(32, 3), sp.LI()
    return sp.Sequential(
        sp.Input((1, 5, 5)), *layers, readout="sum", engine=engine
    ).double(), layers


@pytest.mark.parametrize("ran", [False, True])
@pytest.mark.parametrize(
    "path", [*"01234567", "1.layer", "3.layer", "4.module", "6.layer", "readout"]
)
def test_a_hook_sees_and_replaces_an_output(path, ran, engine):
    (net, _), x, seen = chain(engine), spikes(4, 2, 1, 5, 5), []
    part, expected = net.get_submodule(path), copy.deepcopy(net)(x)
    if ran:
        net(x)
    with part.register_forward_hook(lambda *arguments: seen.append(arguments)):
        close(found := net(x), expected)
        assert all(each.any() for each in gradients([found], net.parameters()))
    [(module, (given,), output)] = seen
    assert module is part
    name = f"{path[0]}.output"
    recorded = expected if path == "readout" else net.run(x, record=name)[name].flatten(0, 1)
    close(output, recorded)
    assert given.shape[0] == (4 if path == "readout" else 8)

    for register, hook in (
        (part.register_forward_hook, lambda module, inputs, output: output * 0),
        (part.register_forward_pre_hook, lambda module, inputs: inputs[0] * 0),
    ):
        with register(hook):
            close(net(x), net(x * 0))
    close(net(x), expected)
    assert len(seen) == 1


def test_a_hook_on_a_cycle_is_called_in_every_step(engine):
    net, x, seen = classifier(engine, recurrent=True), spikes(5, 2, 6), []
    expected = net.run(x, record="hidden.spikes")["hidden.spikes"]
    net.hidden.register_forward_hook(lambda m, args, kwargs, y: seen.append(y), with_kwargs=True)
    net(x)
    close(torch.stack(seen), expected)
    assert engine == "reference" or "a hook is on a cycle" in net.explain()


def test_a_hook_fires_though_nothing_reads_its_part_or_its_input_is_constant(engine):
    net, seen = (
        sp.Sequential(sp.Input(2, sp.Constant()), sp.Rate(), readout=None, engine=engine),
        [],
    )
    net[1].register_forward_hook(lambda module, inputs, output: seen.append(output.shape))
    net(torch.ones(3, 2), steps=4)
    assert seen == [(12, 2)]


def test_a_hook_within_a_model_fires(engine):
    net, seen = cells(sp.Rate(function := nn.Tanh()), engine=engine), []
    net(spikes(3, 2, 1))
    function.register_forward_hook(lambda module, inputs, output: seen.append(output))
    y = net(spikes(3, 2, 1))
    close(torch.stack(seen[-3:]), y)


def test_hooks_that_cannot_work_are_refused():
    net, x = classifier(), spikes(3, 2, 6)
    net.rule, net.box = sp.OnlineSTDP(net.fc1), sp.Assembly()
    for register, message in [
        (net.hidden.register_full_backward_hook, "'hidden'.*register_hook on its output"),
        (net.rule.register_forward_hook, "'rule'.*put the hook on a group"),
        (net.box.register_forward_pre_hook, "'box'.*put the hook on a group"),
        (net.fc2.register_forward_hook, "'fc2' returned str"),
    ]:
        with register(lambda *_: "text"), pytest.raises(sp.GraphError, match=message):
            net(x)
    assert net(x).shape == (2, 3)


def test_layers_are_real_children():
    net, layers = chain()
    found = []
    net.apply(found.append)
    assert {layer for layer in layers if isinstance(layer, nn.Module)} <= {*found}
    assert [*net.state_dict()] == [name for name, _ in net.named_parameters()]
    assert [*net.state_dict()] == ["1.weight", "1.bias", "6.weight", "6.bias"]
    assert net.load_state_dict({}, strict=False).missing_keys == [*net.state_dict()]
    assert not net.eval()[1].layer.training


def _reloaded(net):
    sp.save(net, "net.safetensors")
    return sp.load("net.safetensors")


@pytest.mark.parametrize(
    "again", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), _reloaded]
)
def test_a_copy_has_its_own_layers(again, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (net, _), x = chain(), spikes(4, 2, 1, 5, 5)
    twin, expected = again(net), net(x)
    close(twin(x), expected)
    close(twin[1].layer(x[0]), net[1].layer(x[0]))
    for layer in (each for each in twin.modules() if isinstance(each, nn.Linear)):
        layer.weight, layer.bias = nn.Parameter(layer.weight.detach() * 0), None
    assert not twin(x).any()
    close(net(x), expected)


def _plain_tensor(layer):
    weight = layer.weight.detach() * 2
    del layer.weight
    layer.weight = weight


CHANGES = {
    "bias": lambda layer: setattr(layer, "bias", None),
    "options": lambda layer: vars(layer).update(padding=(2, 2), dilation=(2, 2)),
    "mode": lambda layer: setattr(layer, "padding_mode", "circular"),
    "forward": lambda layer: setattr(layer, "forward", lambda x: -nn.Conv2d.forward(layer, x)),
    "plain tensor": _plain_tensor,
    "assigned state": lambda layer: layer.load_state_dict(
        {name: x * 2 for name, x in layer.state_dict().items()}, assign=True
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_to_a_layer_takes_effect(change, engine):
    layer, x = nn.Conv2d(2, 2, 3, padding=1).double(), torch.rand(3, 2, 2, 4, 4).double()
    net = sp.Sequential(sp.Input((2, 4, 4)), layer, engine=engine).double()
    before = net(x)
    CHANGES[change](layer)
    assert not net(x).allclose(before)
    close(net(x).flatten(0, 1), layer(x.flatten(0, 1)))


def test_a_layer_can_be_replaced(engine):
    net, x = sp.Sequential(sp.Input(3), nn.Linear(3, 3), engine=engine), torch.rand(4, 2, 3)
    net(x)
    net[1] = other = nn.Linear(3, 3)
    close(net(x), other(x), 1e-6)
    assert isinstance(net[1], sp.Dense)
    net[1].layer = wrapper = nn.Sequential(other, nn.Tanh())
    close(net(x), wrapper(x), 1e-6)
    with pytest.raises(sp.GraphError, match="has been replaced"):
        sp.OnlineSTDP(net[1])


def test_a_hooked_layer_has_its_connections_mask_and_learning(engine):
    net = sp.Sequential(sp.Input(4), layer := nn.Linear(4, 3), sp.LIF(threshold=0.2), engine=engine)
    net[1].mask, net.rule = spikes(3, 4, rate=0.7) > 0, sp.OnlineSTDP(net[1], a_post=0.2)
    twin, x = copy.deepcopy(net.double()), spikes(12, 2, 4)
    layer.register_forward_hook(lambda *_: None)
    close([net(x), layer.weight], [twin(x), twin[1].weight])


def test_a_parametrized_time_constant(engine):
    net, x = cells(sp.LI(sp.Learnable(1.0)), engine=engine), spikes(5, 2, 1)
    parametrize.register_parametrization(net.cells, "tau", nn.Softplus())
    tau = nn.functional.softplus(torch.tensor(1.0).double())
    close(net(x), cells(sp.LI(tau.item()))(x))
    close(net.cells.get("tau"), tau[None])
    assert "LI" in sp.summary(net)
    with pytest.raises(sp.GraphError, match="remove_parametrizations"):
        net.cells.set(tau=3.0)


@pytest.mark.parametrize("rule", [sp.OnlineSTDP, sp.RewardSTDP, sp.L1Normalize])
def test_a_rule_on_a_derived_weight_is_refused(rule):
    net = pairing(torch.rand(2, 3), "auto")
    net.rule = rule(net.fc)
    prune.random_unstructured(net.fc, "weight", 0.5)
    with pytest.raises(sp.GraphError, match=r"weight of 'fc'.*prune.remove.*mask="):
        net({"pre": spikes(2, 1, 3), "post": spikes(2, 1, 2)})


def test_one_layer_in_two_networks():
    layer, x = nn.Linear(3, 3), torch.rand(4, 2, 3)
    first, second = (sp.Sequential(sp.Input(3), layer) for _ in range(2))
    close(first(x), second(x))
    parametrize.register_parametrization(first[1], "weight", nn.Tanh())
    close(second(x), layer(x), 1e-6)
    close(first(x), nn.functional.linear(x, layer.weight.tanh(), layer.bias), 1e-6)


@pytest.mark.parametrize("name", ["delay", "sources"])
def test_an_edit_through_data_takes_effect(name, engine):
    net, x = cells(sp.LI(), 40, engine=engine), spikes(6, 2, 40)
    net.wire = sp.Sparse(net.input, net.cells, indegree=30, delay=sp.random.uniform(1, 2))
    before, tensor = net(x), getattr(net.wire, name)
    tensor.data.copy_(tensor.flip(0))
    close(net(x), copy.deepcopy(net)(x))
    assert not net(x).allclose(before)
