"""`Block` and `Recurrent`, against a plain PyTorch loop."""

import copy
import pickle
from collections import OrderedDict

import pytest
import torch
from helpers import close, gradients, spikes
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

import spiking as sp
from spiking.backend.cpu.launch import convolution
from spiking.network import numbered


def plain_loop(block, x):
    """What a block of LIFs means, without the package's graph."""
    for layer in block:
        if not isinstance(layer, sp.NeuronGroup):
            x = layer(x.flatten(0, 1)).unflatten(0, x.shape[:2])
            continue
        tau = torch.as_tensor(layer.tau, dtype=x.dtype)
        decay = torch.exp(-1 / tau).reshape(-1, *[1] * (x.ndim - 3))
        v, fired, history = 0, torch.zeros_like(x[0]), []
        for current in x:
            v = v * decay + current + (layer.feedback(fired) if hasattr(layer, "feedback") else 0)
            fired = layer.surrogate(v - layer.threshold)
            v = v * (1 - fired.detach())
            history.append(fired)
        x = torch.stack(history)
    return x


def outcome(module, x, call=None):
    y = module(x) if call is None else call(module, x)
    wanted = [each for each in (x, *module.parameters()) if each.requires_grad]
    return [y, *gradients([y], wanted), *module.buffers()]


def like_the_loop(block, x, twin=None):
    twin = twin or copy.deepcopy(block)
    found = outcome(block, x)
    close(found, outcome(twin, x, plain_loop))
    return found[0]


def lif(tau=2.0):
    return sp.LIF(tau, threshold=0.41)


def conv_block(**options):
    layers = nn.Conv2d(2, 8, 3, padding=1), nn.BatchNorm2d(8), lif(sp.Learnable(2.0))
    return sp.Block(*layers, nn.MaxPool2d(2), **options).double()


def images(steps=3, batch=2, size=4):
    return torch.randn(steps, batch, 2, size, size, dtype=torch.float64)


@st.composite
def blocks(draw):
    """Some layers, and their axes of space."""
    axes, channels, layers = draw(st.sampled_from([0, 1, 2, 2, 2])), 3, []

    def choose(*options):
        return draw(st.sampled_from(options))

    for _ in range(choose(1, 2)):
        before, channels = channels, choose(4, 8, 19)
        options = {"bias": choose(True, False)}
        if axes:
            conv = getattr(nn, f"Conv{axes}d")
            size = choose(1, 2, 3)
            layers.append(conv(before, channels, size, choose(1, 1, 2), size // 2, **options))
        else:
            layers.append(nn.Linear(before, channels, **options))
        if options := choose(
            {"eps": 1e-3}, {"momentum": None}, {"affine": False}, {"track_running_stats": False}, {}
        ):
            layers.append(getattr(nn, f"BatchNorm{max(axes, 1)}d")(channels, **options))
        model = lif(choose(2.0, sp.Learnable(3.0), sp.Learnable(torch.rand(channels) + 2)))
        if choose(False, False, False, True):
            feedback = conv(channels, channels, 1) if axes else nn.Linear(channels, channels)
            model = sp.Recurrent(model, feedback)
        layers += choose([model], [model], [model], [])
        if axes and (kind := choose("Max", "Avg", "")):
            layers.append(getattr(nn, f"{kind}Pool{axes}d")(*choose((2,), (3, 2, 1))))
    return sp.Block(*layers).double(), axes


def check_random_block(block, axes, seed, sizes=((3, 2, 16), (4, 3, 19), (2, 2, 16))):
    torch.manual_seed(seed)
    for each in block.parameters():
        each.data += torch.randn_like(each) / 10
    twin = copy.deepcopy(block)
    for k, (steps, batch, size) in enumerate(sizes):
        x = torch.randn(steps, batch, 3, *[size] * axes, dtype=torch.float64)
        like_the_loop(block.train(k < 2), x.requires_grad_(bool(seed % 2)), twin.train(k < 2))


@settings(max_examples=2 * settings().max_examples)
@given(blocks(), st.integers(0, 99))
def test_random_blocks_agree_at_changing_shapes(drawn, seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(convolution, "_SMALLEST", 0)
        check_random_block(*drawn, seed)


def test_it_has_the_children_and_keys_of_a_sequential(engine):
    conv, rnn = (
        nn.Conv2d(2, 4, 1),
        sp.Recurrent(lif(sp.Learnable(2.0)), nn.Conv2d(4, 4, 1, bias=False)),
    )
    block = sp.Block(conv, rnn, engine="auto" if engine == "fused" else engine).double()
    keys, optimiser = (
        ["0.weight", "0.bias", "1.tau", "1.feedback.weight"],
        torch.optim.SGD(block.parameters(), 0.1),
    )
    assert (block[0], block[1], len(block), [*block.state_dict()]) == (conv, rnn, 2, keys)
    like_the_loop(block, images())
    block(images()).sum().backward()
    optimiser.step()
    assert [*block.state_dict()] == keys
    assert rnn.tau != 2
    like_the_loop(block, images())


def test_it_can_be_named_sliced_and_extended():
    block = sp.Block(OrderedDict(fc=nn.Linear(3, 4), cells=lif()), dt=0.5).double()
    x = torch.randn(5, 2, 3).double()
    assert block.fc is block["fc"]
    close(block[1:](block[:1](x)), block(x))
    assert sp.run(block, x, record="cells.v")["cells.v"].shape == (5, 2, 4)
    longer = (block + sp.Block(nn.Linear(4, 2))).append(lif()).insert(0, lif()).double()
    assert longer.dt == 0.5
    assert longer(x).shape == (5, 2, 2)
    close(sp.Block()(x), x)


def _resize(block):
    block[0].weight, block[0].bias = nn.Parameter(torch.randn(8, 2, 1, 1).double()), None


CHANGES = {
    "prune": lambda b: prune.l1_unstructured(b[0], "weight", 0.5),
    "prune the norm": lambda b: prune.random_unstructured(b[1], "weight", 0.5),
    "weight norm": lambda b: parametrizations.weight_norm(b[0]),
    "spectral norm": lambda b: parametrizations.spectral_norm(b[0]),
    "parametrize tau": lambda b: parametrize.register_parametrization(b[2], "tau", nn.Softplus()),
    "apply": lambda b: b.apply(lambda m: hasattr(m, "bias") and nn.init.ones_(m.bias)),
    "threshold": lambda b: setattr(b[2], "threshold", 0.9),
    "stride": lambda b: setattr(b[0], "stride", (2, 2)),
    "eps": lambda b: setattr(b[1].eval(), "eps", 0.5),
    "freeze": lambda b: b[:2].requires_grad_(False),
    "freeze the weights": lambda b: b[0].requires_grad_(False),
    "resize": _resize,
    "replace": lambda b: b.__setitem__(3, nn.AvgPool2d(4)),
    "replace the neurons": lambda b: b.__setitem__(2, lif(7.0)),
    "delete": lambda b: b.__delitem__(1),
    "hook": lambda b: b[0].register_forward_hook(lambda m, x, y: y.abs()),
    "hook the norm": lambda b: b[1].register_forward_pre_hook(lambda m, x: -x[0]),
}


@pytest.mark.parametrize("ran", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_what_is_done_to_a_layer_takes_effect(change, ran):
    x, pair = images(), []
    for _ in range(2):
        torch.manual_seed(1)
        block = conv_block()
        if ran:
            block(x)
        CHANGES[change](block)
        pair.append(block)
    for _ in range(2):
        like_the_loop(pair[0], x, pair[1])


def test_pruned_layers_stay_compiled():
    block = conv_block()
    prune.l1_unstructured(block[0], "weight", 0.5)
    assert "conv([input].spikes, 0.weight)" in sp.explain(block, images())


def test_hooks_see_the_users_layer_once_a_call():
    block, seen = conv_block(), []
    for layer in block:
        layer.register_forward_hook(lambda m, x, y: seen.append((m, len(y))))
    block(images(steps=3, batch=2))
    assert seen == [(layer, 6) for layer in block]


def test_a_hook_on_a_feedback_sees_every_step():
    block, seen = sp.Block(sp.Recurrent(lif(), nn.Linear(3, 3))), []
    block[0].feedback.register_forward_hook(lambda *_: seen.append(None))
    block(torch.rand(4, 2, 3))
    assert len(seen) == 4


def test_functional_call_and_func_leave_nothing_behind():
    block, x = conv_block().eval(), images()
    others = {name: each.detach() * 2 for name, each in block.named_parameters()}
    twin = copy.deepcopy(block)
    twin.load_state_dict(others, strict=False)
    close(torch.func.functional_call(block, others, x), twin(x))
    found = torch.func.grad(lambda given: torch.func.functional_call(block, given, x).sum())(others)
    close([*found.values()], [*torch.autograd.grad(twin(x).sum(), [*twin.parameters()])])
    like_the_loop(block, x)


def test_an_older_pytorch_compiles_around_it(monkeypatch):
    monkeypatch.setattr(numbered, "HAS_OPERATOR", False)
    model, x = nn.Sequential(nn.Tanh(), conv_block(), nn.Tanh()), images()
    twin = copy.deepcopy(model)
    close(outcome(torch.compile(model, backend="aot_eager"), x), outcome(twin, x))


def test_copies_and_casts():
    block, x = conv_block(), images()
    block(x).sum().backward()
    for twin in (copy.deepcopy(block), pickle.loads(pickle.dumps(block))):
        twin[0].weight.data.neg_()
        like_the_loop(twin, x)
    like_the_loop(block, x)
    assert block.float()(x.float()).dtype == torch.float32
    assert sp.Block(lif())(x.bfloat16()).dtype == torch.bfloat16
    assert sp.Block(lif())(x > 0).dtype == torch.float32
    assert block.to("meta")(x.float().to("meta")).shape == (3, 2, 8, 2, 2)


def test_a_first_call_without_gradients_or_under_autocast_does_no_harm():
    block, x = conv_block().float(), images().float()
    with torch.inference_mode():
        block(x)
    with torch.autocast("cpu"):
        block(images(size=6).float()).sum().backward()
    assert all(
        each.grad.isfinite().all() and each.grad.dtype == x.dtype for each in block.parameters()
    )
    like_the_loop(block.double(), x.double())


def test_the_result_has_the_order_of_the_input_or_the_weights_and_may_be_changed():
    block, x = conv_block(), images()
    assert block(x).is_contiguous()
    assert block(x.movedim(2, -1).contiguous().movedim(-1, 2)).movedim(2, -1).is_contiguous()
    expected = gradients([block(x) + 1], block.parameters())
    y = block.to(memory_format=torch.channels_last)(x)
    assert y.movedim(2, -1).is_contiguous()
    y += 1
    close(gradients([y], block.parameters()), expected)


def test_a_linear_map_of_every_token_is_a_product():
    block = sp.Block(nn.Linear(40, 300), lif()).double()
    x = spikes(6, 4, 50, 40, rate=0.1).requires_grad_()
    assert like_the_loop(block, x).any()
    assert "mat_mult_weight" in sp.explain(block)


def test_linear_and_convolutional_feedback_are_fused():
    block = sp.Block(nn.Linear(3, 5), sp.Recurrent(lif(), nn.Linear(5, 5)), engine="fused")
    assert like_the_loop(block.double(), torch.randn(9, 2, 3).double()).any()
    block = sp.Block(sp.Recurrent(lif(), nn.Conv2d(2, 2, 1)), engine="fused")
    assert like_the_loop(block.double(), images()).any()


def test_recurrent_in_a_sequential(tmp_path):
    rnn = sp.Recurrent(lif(sp.Learnable(2.0, per_neuron=True)), feedback := nn.Linear(5, 5))
    net = sp.Sequential(sp.Input(3), first := nn.Linear(3, 5), rnn, engine="fused").double()
    x, twin = torch.randn(9, 2, 3).double(), sp.Block(first, sp.Recurrent(lif(), feedback))
    assert net[2] is rnn
    assert rnn.tau.shape == (5,)
    close(net(x), plain_loop(twin, x))
    sp.save(net, tmp_path / "net")
    close(sp.load(tmp_path / "net")(x), net(x))
    close(pickle.loads(pickle.dumps(net))(x), net(x))
    assert [*net.state_dict()] == [
        "1.weight",
        "1.bias",
        "2.tau",
        "2.feedback.weight",
        "2.feedback.bias",
    ]
    with pytest.raises(ValueError, match="part of a Sequential already"):
        sp.Sequential(sp.Input(5), rnn)


def test_layers_that_hold_blocks_are_given_the_sequence():
    inner, x = sp.Block(nn.Conv2d(8, 8, 1), lif()).double(), images()
    first, last = conv_block().eval(), nn.Flatten()
    nested = sp.Block(*first, nn.Sequential(inner), inner, last)
    close(nested(x), inner(inner(first(x))).flatten(2))


@pytest.mark.parametrize(
    ("layers", "shape", "message"),
    [
        ([nn.Linear(3, 4)], (2, 3), r"\[time, batch, ...\], not \[2, 3\].*x.expand"),
        ([nn.Conv2d(2, 4, 1)], (5, 2, 4, 4), "channels and 2 axes of space.*time axis is missing"),
        ([nn.MaxPool2d(2)], (5, 2, 4, 4), "channels and 2 axes of space"),
        ([nn.BatchNorm2d(2)], (5, 2, 4, 4), "layer '0'.*time axis is missing"),
        ([lif(), nn.Linear(3, 4)], (5, 2, 7), r"layer '1'.*Linear\(7, 4\) would fit"),
        ([lif(torch.ones(3))], (5, 2, 7), r"tau has shape \(3,\)"),
        ([sp.Recurrent(lif(), nn.Linear(7, 3))], (5, 2, 7), "must give the neurons' shape"),
        ([nn.BatchNorm1d(3), lif()], (1, 1, 3), "more than one value"),
        ([lif()], (0, 2, 3), "empty"),
    ],
)
def test_wrong_shapes_are_named(layers, shape, message):
    with pytest.raises(ValueError, match=message):
        sp.Block(*layers)(torch.rand(shape))


def test_wrong_layers_are_named():
    for layer in (sp.Input(3), torch.relu, sp.LIF):
        with pytest.raises(TypeError, match="layer '0' must be"):
            sp.Block(layer)
    for model in (lif(sp.Learnable(2.0, per_neuron=True)), lif(sp.random.uniform(1, 2))):
        with pytest.raises(ValueError, match=r"tau .* give it as a tensor"):
            sp.Block(sp.Recurrent(model, nn.Identity()))
    with pytest.raises(ValueError, match="use a Sequential"):
        sp.Block(sp.HomeostaticLIF())
    with pytest.raises(TypeError, match="cannot hold a Block"):
        sp.Sequential(sp.Input(3), nn.Sequential(sp.Block(lif())))
    with pytest.raises(TypeError, match="within its Block"):
        sp.Block(lif())[0](torch.rand(2, 2, 2))
