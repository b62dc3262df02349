"""Every kind of part, through PyTorch's own tools, before and after a first run.

A tool must act as it does on a plain module, or be refused with the way to do it.
"""

import copy
import pickle

import pytest
import torch
from helpers import close, gradients, seed, spikes
from torch import nn
from torch.autograd import forward_ad
from torch.func import functional_call, grad, jacfwd, jacrev, vmap
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.utils import parametrizations, parametrize, prune
from torch.optim import swa_utils

import spiking as sp

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
SHAPE = (2, 3, 3)


def wired(link, model=None):
    net = sp.Network()
    net.input = sp.Input(SHAPE)
    net.cells = sp.NeuronGroup(SHAPE, model or sp.LIF(threshold=0.3))
    net.link = link(net.input, net.cells)
    net.readout = sp.Readout(net.cells, "trace")
    return net


def chained(*layers):
    return sp.Sequential(sp.Input(SHAPE), *layers, sp.LIF(threshold=0.2))


def _copied():
    net = wired(sp.Dense)
    net.twin = sp.SharedProjection(net.input, net.cells).copy(net.link)
    return net


def _recurrent():
    net = wired(sp.OneToOne)
    net.loop = sp.Dense(net.cells, net.cells)
    return net


def _varied(low):
    return sp.Learnable(low + torch.rand(SHAPE) / 4)


def _linear():
    return chained(nn.Flatten(), nn.Linear(18, 7))


def _conv():
    return chained(nn.Conv2d(2, 4, 2))


#: How to make a network, and the path of a tensor in it.
PARTS = {
    "Dense": (lambda: wired(sp.Dense), "link.weight"),
    "masked": (
        lambda: wired(lambda *x: sp.Dense(*x, mask=spikes(18, 18, rate=0.6))),
        "link.weight",
    ),
    "bias": (lambda: wired(lambda *x: sp.Dense(*x, bias=sp.random.uniform())), "link.bias"),
    "recurrent": (_recurrent, "loop.weight"),
    "Sparse": (lambda: wired(lambda *x: sp.Sparse(*x, indegree=9)), "link.weight"),
    "delayed": (
        lambda: wired(lambda *x: sp.Dense(*x, delay=sp.random.uniform(0, 2))),
        "link.weight",
    ),
    "delay": (
        lambda: wired(lambda *x: sp.Dense(*x, delay=sp.Learnable(sp.random.uniform(0, 2)))),
        "link.delay",
    ),
    "OneToOne": (lambda: wired(lambda *x: sp.OneToOne(*x, sp.random.uniform())), "link.weight"),
    "Conv": (lambda: wired(lambda *x: sp.Conv(*x, 3, padding=1)), "link.weight"),
    "kernel": (
        lambda: wired(lambda *x: sp.SharedProjection(*x).convolve(torch.rand(1, 3, 3))),
        "link.weight",
    ),
    "psp": (
        lambda: wired(
            lambda *x: sp.SharedProjection(*x, psp="w*tanh(pre.r)").convolve(torch.rand(1, 3, 3))
        ),
        "link.weight",
    ),
    "copy": (_copied, "link.weight"),
    "module": (
        lambda: wired(lambda *x: sp.ModuleConnection(*x, nn.Linear(3, 3))),
        "link.module.weight",
    ),
    "threshold": (lambda: wired(sp.Dense, sp.LIF(threshold=_varied(0.2))), "cells.threshold"),
    "model's module": (lambda: wired(sp.Dense, sp.Rate(_Scale())), "cells.function.weight"),
    "Linear": (_linear, "2.layer.weight"),
    "Linear's connection": (_linear, "2.weight"),
    "Conv2d": (_conv, "1.layer.weight"),
    "Conv2d's connection": (_conv, "1.weight"),
}


class _Scale(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.rand(3, 3))

    def forward(self, x):
        return x * self.weight


def made(part):
    seed(1)
    make, path = PARTS[part]
    net, (owner, _, name) = make().double(), path.rpartition(".")
    return net, net.get_submodule(owner), name


def _parametrized(module, name):
    parametrize.register_parametrization(module, name, nn.Softplus(3.0))


def _replaced(module, name):
    setattr(module, name, nn.Parameter(getattr(module, name).detach() * 0.5))


def _pruned(module, name):
    prune.l1_unstructured(module, name, 0.4)


def _undone(tool, undo):
    return lambda module, name: (tool(module, name), undo(module, name))


def _old_norms_removed(module, name):
    nn.utils.remove_weight_norm(nn.utils.weight_norm(module, name, None), name)
    [hook] = nn.utils.spectral_norm(module, name)._forward_pre_hooks.values()
    hook(module, ())  # Before its first iteration, the norm may be negative.
    nn.utils.remove_spectral_norm(module, name)


TOOLS = {
    "prune": _pruned,
    "prune twice": _undone(_pruned, _pruned),
    "prune for good": _undone(_pruned, prune.remove),
    "parametrize": _parametrized,
    "parametrize for good": _undone(_parametrized, parametrize.remove_parametrizations),
    "weight norm": lambda module, name: parametrizations.weight_norm(module, name, None),
    "spectral norm": parametrizations.spectral_norm,
    "old weight norm": lambda module, name: nn.utils.weight_norm(module, name, None),
    "old spectral norm": nn.utils.spectral_norm,
    "old norms removed": _old_norms_removed,
    "replace": _replaced,
}


class Plain(nn.Module):
    """A plain module with one tensor, which it returns."""

    def __init__(self, name, tensor):
        super().__init__()
        self.name = name
        setattr(self, name, nn.Parameter(tensor.detach().clone()))

    def forward(self):
        return getattr(self, self.name)


@pytest.mark.parametrize("ran", [False, True], ids=["fresh", "after a run"])
@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("part", PARTS)
def test_a_tool_acts_as_on_a_plain_module(part, tool, ran):
    """The network must equal an untouched twin that is given the plain module's tensor."""
    (net, owner, name), (twin, twin_owner, _) = made(part), made(part)
    net.engine, twin.engine = "auto" if ran else "reference", "reference"
    x, plain = spikes(4, 2, *SHAPE, rate=0.5), Plain(name, getattr(owner, name))
    given = getattr(twin_owner, name)
    others = [p for p in net.parameters() if p is not getattr(owner, name)]
    if ran:
        net(x)
    for each in (owner, plain):
        seed(2)
        TOOLS[tool](each, name)
    sources = [p for p in net.parameters() if not any(p is other for other in others)]
    if part == "model's module" and "spectral" in tool:  # It is called in every step.
        net.eval(), plain.eval()

    for _ in range(2):  # The second run must follow an optimiser's step.
        tensor = plain()
        given.detach().copy_(tensor.detach())
        found, expected = net(x), twin(x)
        close(found, expected)
        slopes = torch.autograd.grad(tensor, [*plain.parameters()], gradients([expected], [given]))
        close(gradients([found], sources), [*slopes])
        assert any(slope.any() for slope in slopes)
        for p in (*sources, *plain.parameters()):
            p.detach().mul_(0.9)
    if tool != "old norms removed":  # PyTorch leaves a hook behind that breaks loading.
        net.load_state_dict(net.state_dict(), strict=True)
    close(net.eval()(x), net(x))


@pytest.mark.parametrize("part", PARTS)
def test_a_derived_tensor_does_not_make_every_run_compile(part):
    net, owner, name = made(part)
    _pruned(owner, name)
    net(spikes(2, 1, *SHAPE))
    compiled = net.compiled_form()
    net(spikes(2, 1, *SHAPE))
    assert net.compiled_form() is compiled


@pytest.mark.parametrize("ran", [False, True], ids=["fresh", "after a run"])
@pytest.mark.parametrize("part", PARTS)
def test_freezing(part, ran):
    (net, owner, name), x = made(part), spikes(4, 2, *SHAPE, rate=0.5).requires_grad_()
    if ran:
        net(x).sum().backward()
    net.zero_grad()
    tensor = getattr(owner, name).requires_grad_(False)
    net(x).sum().backward()
    assert tensor.grad is None
    tensor.requires_grad_()
    net(x).sum().backward()
    assert tensor.grad.any()


AVERAGES = {"swa": {}, "ema": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)}}


@pytest.mark.parametrize("average", AVERAGES)
@pytest.mark.parametrize("part", PARTS)
def test_weight_averaging_with_buffers(part, average):
    (net, _, _), x = made(part), spikes(4, 2, *SHAPE, rate=0.5)
    net(x)
    averaged = swa_utils.AveragedModel(net, "cpu", use_buffers=True, **AVERAGES[average])
    expected = copy.deepcopy(net)
    averaged.update_parameters(net)
    averaged(x)
    for p, mean in zip(net.parameters(), expected.parameters(), strict=True):
        p.detach().mul_(0.5)
        mean.detach().mul_(0.75 if average == "swa" else 0.95)
    averaged.update_parameters(net)
    close(averaged.module.state_dict(), expected.state_dict())
    close(averaged(x), expected(x))
    assert all(
        type(x) is torch.Tensor for x in pickle.loads(pickle.dumps(averaged.state_dict())).values()
    )


def test_averaging_keeps_every_rank():
    net = sp.Network()
    net.a, net.b = sp.Input(3000), sp.NeuronGroup(3000, sp.LI())
    net.link = sp.Sparse(net.a, net.b, indegree=2)
    ema = swa_utils.get_ema_multi_avg_fn(0.999)
    averaged = swa_utils.AveragedModel(net, multi_avg_fn=ema, use_buffers=True)
    for _ in range(5):
        averaged.update_parameters(net)
    close(averaged.module.link.targets, net.link.targets, 0)


def test_batch_norm_statistics_can_be_updated():
    net = sp.Sequential(sp.Input(3), norm := nn.BatchNorm1d(3), sp.LIF())
    swa_utils.update_bn([x := torch.rand(5, 4, 3)], net)
    close(norm.running_mean, x.mean((0, 1)), 1e-6)


@pytest.mark.parametrize("ran", [False, True], ids=["fresh", "after a run"])
@pytest.mark.parametrize("part", PARTS)
def test_torch_func(part, ran):
    (net, _, _), x = made(part), spikes(3, 2, *SHAPE, rate=0.5)
    if ran:
        net(x)
    before = dict(net.named_parameters())
    halved = {name: (p.detach() * 0.5).requires_grad_() for name, p in before.items()}

    def loss(parameters, x):
        return functional_call(net, parameters, x).square().sum()

    found = grad(loss)(halved, x)
    each = vmap(grad(loss), in_dims=(None, 1))(halved, x.unsqueeze(2))
    both = vmap(loss, in_dims=(0, None))({k: torch.stack([p, 2 * p]) for k, p in halved.items()}, x)
    slope = jacrev(loss, 1)(halved, x)
    close(jacfwd(loss, 1)(halved, x), slope)

    expected = torch.autograd.grad(loss(halved, x.requires_grad_()), [x, *halved.values()])
    close([slope, *found.values()], [*expected])
    close({name: g.sum(0) for name, g in each.items()}, found)
    close(both[1], net(x).square().sum())
    assert all(p is before[name] for name, p in net.named_parameters())


def test_forward_mode_differentiation():
    (net, _, _), x = made("recurrent"), spikes(3, 2, *SHAPE)
    direction = torch.rand_like(x)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(net(forward_ad.make_dual(x, direction)).sum()).tangent
    [slope] = torch.autograd.grad(net(x.requires_grad_()).sum(), x)
    close(tangent, (slope * direction).sum())
    net.engine = "fused"
    with pytest.raises(sp.FusionError, match=r"traced.*auto"):
        jacrev(net)(x)


def _fake(net, x):
    with torch._subclasses.FakeTensorMode(allow_non_fake_inputs=True) as mode:
        net(mode.from_tensor(x))


def _on_meta(net, x):
    with torch.device("meta"):
        net.explain()


def _failing(net, x):
    with pytest.raises(ValueError, match="takes"):
        net(x[..., 0])


TRACERS = {
    "export": lambda net, x: torch.export.export(net, (x,), strict=False).module(),
    "jit": lambda net, x: torch.jit.trace(net, x, check_trace=False),
    "make_fx": lambda net, x: make_fx(net)(x),
    "fake": _fake,
    "meta": _on_meta,
    "inference": lambda net, x: torch.inference_mode()(net)(x).sum() < 0 or None,
    "failure": _failing,
}


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("ran", [False, True], ids=["fresh", "after a run"])
@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize("part", ["recurrent", "Sparse", "delayed", "psp", "threshold", "Conv2d"])
def test_a_traced_call_leaves_nothing_behind(part, tracer, ran):
    (net, _, _), (twin, _, _) = made(part), made(part)
    example, x = spikes(2, 3, 2, *SHAPE, rate=0.5)
    if ran:
        net(x)
    traced = TRACERS[tracer](net, example)
    found, expected = net(x), twin(x)
    assert type(found) is torch.Tensor
    close(found, expected)
    close(gradients([found], net.parameters()), gradients([expected], twin.parameters()))
    if traced is not None:
        close(traced(x), expected)
