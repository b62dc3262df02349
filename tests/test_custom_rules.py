"""Users' learning rules: with a Python callback, and made of operations alone."""

import copy
import math
from functools import partial

import pytest
import torch
from helpers import agree, classifier, close, spikes

import spiking as sp


class Operations(sp.Learner):
    """Nearest-spike STDP as a list of operations, up to the change `dw`."""

    def build(self, backend):
        for link in self.trainable_connections:
            source, target = link.pre_assembly, link.post_assembly
            fired = {
                "x": link.get_input_name(source, target),
                "y": link.get_target_output_name(target),
            }
            weight, x, y, dw = (
                link.get_weight_name(source, target),
                *(f"{link.path}_{n}" for n in ("x", "y", "dw")),
            )
            constants = {"one": 1.0, "decay": math.exp(-backend.dt / 20), "up": 0.05, "down": 0.01}
            for name, value in constants.items():
                backend.add_variable(name, (), value=value)
            for trace, spike in zip((x, y), fired.values(), strict=True):
                backend.add_variable(trace, backend._variables[spike].shape, value=0.0)
                backend.add_operation(["faded", "var_mult", trace, "decay"])
                backend.add_operation(["quiet", "minus", "one", spike])
                backend.add_operation([trace, "var_linear", "quiet", "faded", spike])
            backend.add_variable(dw, backend._variables[weight].shape, value=0.0)
            backend.add_operation(["pairs", "mat_mult_pre", fired["y"], x + "[updated]"])
            backend.add_operation(["gain", "var_mult", "up", "pairs"])
            backend.add_operation(["pairs", "mat_mult_pre", y + "[updated]", fired["x"]])
            backend.add_operation(["loss", "var_mult", "down", "pairs"])
            backend.add_operation([dw, "minus", "gain", "loss"])
            self.finish(backend, dw, weight)


class WithCallback(Operations):
    def finish(self, backend, dw, weight):
        backend.register_standalone(None, self.update, [dw, weight])

    def update(self, dw, weight):
        weight += dw
        weight[...] = 3 * weight / weight.abs().sum(1, keepdim=True)
        weight.clamp_(0, 1)


class OnlyAdds(WithCallback):
    def update(self, dw, weight):
        weight += dw


class Fusable(Operations):
    def finish(self, backend, dw, weight):
        backend.add_operation(["moved", "add", weight, dw + "[updated]"])
        backend.add_operation([weight, "clamp_max", "moved", 0.9])


def trained(engine, rule, normalise):
    torch.manual_seed(0)
    net = classifier(engine, weight=torch.rand(9, 6))
    net.rec = sp.Dense(net.hidden, net.hidden, torch.rand(9, 9), target="inh").double()
    net.rule = rule([net.fc1, net.rec])
    for link in [net.fc1, net.rec] * normalise:
        setattr(net, f"norm_{link.path}", sp.L1Normalize(link, 3.0, every="step", clamp=(0, 1)))
    output = net(spikes(60, 2, 6))
    output.sum().backward()
    assert net.fc1.weight.grad is None
    return {"output": output, "gradient": net.fc2.weight.grad, **net.state_dict()}


@pytest.mark.parametrize("engine", ["reference", "auto"])
def test_a_rule_with_a_callback_equals_online_stdp_with_normalisation(engine):
    built_in = trained("fused", lambda links: sp.OnlineSTDP(links, a_post=0.05, a_pre=0.01), True)
    close(trained(engine, WithCallback, False), built_in)
    close(trained(engine, OnlyAdds, True), built_in)


def test_a_callback_is_stepped_and_only_in_training():
    net = classifier()
    net.rule = WithCallback(net.fc1)
    assert "because in 'rule', the standalone function 'update'" in net.explain()
    assert "out, readout: fused" in net.explain()
    before = net.fc1.weight.clone()
    assert "stepped" not in net.eval().explain()
    net(spikes(5, 2, 6))
    assert torch.equal(net.fc1.weight, before)


def test_a_rule_of_operations_is_event_driven_and_never_builds_dw():
    net = classifier(weight=torch.rand(9, 6))
    net.rule = Fusable(net.fc1)
    assert "only the synapses of neurons that fire are updated" in net.explain()
    assert "state fc1_dw" not in agree(net, spikes(30, 2, 6))
    assert agree(net, spikes(30, 2, 6), record="fc1_dw")["record fc1_dw"].shape == (30, 9, 6)


class Arithmetic(sp.Learner):
    def __init__(self, connection, update):
        super().__init__(connection)
        self.update = update

    def build(self, backend):
        [link] = self.trainable_connections
        pre, post = backend.read(link.get_input_name()), backend.read(link.get_target_output_name())
        w = backend.read(link.get_weight_name())
        backend.write(link.get_weight_name(), self.update(w, post.apply("mat_mult_pre", pre)))


@pytest.mark.parametrize(
    ("update", "sparse"),
    [
        (lambda w, pairs: (w + 0.1 * pairs * torch.exp(-w)).clamp(0.2, 0.8), True),
        (lambda w, pairs: w.clamp(0.2, 0.8) + 0.1 * pairs, False),
        (lambda w, pairs: 0.99 * w + 0.1 * pairs, False),
        (lambda w, pairs: w + 0.1 * (pairs - 0.01), False),
        (lambda w, pairs: w + 0.1 * (pairs - pairs.mean(1, keepdim=True)), False),
    ],
)
def test_silent_synapses_are_skipped_only_if_that_changes_nothing(update, sparse):
    net = sp.Sequential(sp.Input(70), torch.nn.Linear(70, 150, bias=False), sp.LIF(threshold=9))
    torch.nn.init.uniform_(net[1].weight)
    net.rule = Arithmetic(net[1], update)
    assert ("only the synapses" in net.explain()) == sparse
    x = spikes(25, 2, 70, rate=0.2) * (torch.arange(25) % 8 == 2)[:, None, None]
    assert 0 < agree(copy.deepcopy(net).double(), x)["output "].mean() < 0.1


class Transposed(sp.Connection):
    """A user's connection, with weights of [pre, post]."""

    def __init__(self, pre, post, weight):
        super().__init__(pre, post)
        self.weight = torch.nn.Parameter(weight.T.clone())

    def build(self, backend):
        x = backend.read(self.get_input_name())
        backend.write(self.get_output_name(), x @ backend.read(self.get_weight_name()))

    def weight_row_count(self, rule):
        return self.post_assembly.size

    def pair_sums(self, backend, post, pre):
        return pre.apply("mat_mult_pre", post)

    def values_at_synapses(self, backend, x, side):
        return x.unsqueeze(2 - side)

    def weight_row_sums(self, values):
        return values.sum(0)

    def weight_row_values(self, values):
        return values


@pytest.mark.parametrize("rule", [sp.OnlineSTDP, sp.TripletSTDP, sp.RewardSTDP, sp.L1Normalize])
def test_a_users_connection_takes_the_built_in_rules(rule):
    plain, x = classifier(), spikes(30, 2, 6)
    net, start = copy.deepcopy(plain), plain.fc1.weight.detach().clone()
    net.fc1 = Transposed(net.input, net.hidden, start)
    for each in (net, plain):
        each.rule = rule(each.fc1, **({"reward": each.hidden} if rule is sp.RewardSTDP else {}))
        each(x)
    close(net.fc1.weight.T, plain.fc1.weight)
    assert not plain.fc1.weight.allclose(start)


class Hebb(sp.Learner):
    def build(self, backend):
        [link] = self.trainable_connections
        synapses = sp.Synapses.of(link, backend)
        summed = synapses.pairs(synapses.post, synapses.pre)
        if self.per_sample:
            summed = (synapses.of_post(synapses.post) * synapses.of_pre(synapses.pre)).sum(0)
        backend.write(synapses.weight, backend.read(synapses.weight) + 0.01 * summed)


@pytest.mark.parametrize(
    "connect",
    [
        sp.Dense,
        sp.OneToOne,
        partial(sp.Sparse, indegree=3),
        partial(sp.Dense, delay=sp.random.uniform(0, 3)),
        partial(sp.Conv, kernel_size=3, padding=1),
    ],
)
def test_synapses_on_every_kind_of_connection(connect):
    net, x = sp.Network(), spikes(12, 2, 2, 4)
    net.input, net.cells = sp.Input((2, 4)), sp.NeuronGroup((2, 4), sp.LIF(threshold=0.2))
    net.link = connect(net.input, net.cells)
    net.rule = Hebb(net.link)
    net.rule.per_sample = False
    found = agree(net.double(), x, engine="auto")["tensor link.weight"]
    assert (found != net.link.weight).any()
    net.rule.per_sample = True
    if isinstance(net.link, sp.Conv):
        with pytest.raises(sp.GraphError, match="a weight for each synapse"):
            net(x)
    else:
        close(agree(net, x, engine="auto")["tensor link.weight"], found)
