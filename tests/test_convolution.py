import itertools

import pytest
import torch
import torch.nn.functional as F
from helpers import agree, cells, close, gradients, pairing, spikes
from torch import nn

import spiking as sp


@pytest.mark.parametrize(
    ("layer", "shape", "kind"),
    [
        (nn.Conv1d(2, 3, 3, padding="same", dilation=2), (2, 9), sp.Conv),
        (nn.Conv2d(4, 6, (3, 2), (2, 1), (1, 0), groups=2), (4, 7, 5), sp.Conv),
        (nn.Conv3d(1, 2, 2, bias=False), (1, 3, 4, 3), sp.Conv),
        (nn.Conv2d(1, 2, 3, padding=1, padding_mode="circular"), (1, 4, 4), sp.ModuleConnection),
        (nn.MaxPool1d(3, 2, 1, 2), (2, 9), sp.Pool),
        (nn.MaxPool2d(2), (2, 5, 4), sp.Pool),
        (nn.MaxPool2d(2, ceil_mode=True), (2, 5, 4), sp.ModuleConnection),
        (nn.AvgPool1d(2), (2, 6), sp.Pool),
        (nn.AvgPool3d(2, 1, 1), (2, 3, 3, 3), sp.Pool),
        (nn.AvgPool2d(2, 1, 1, count_include_pad=False), (2, 3, 3), sp.ModuleConnection),
    ],
)
def test_a_lowered_layer_means_the_same(layer, shape, kind, engine):
    net = sp.Sequential(sp.Input(shape), layer, engine=engine).double()
    assert isinstance(net[1], kind)
    x = torch.randn(3, 2, *shape).double().requires_grad_()
    expected = torch.stack([layer(step) for step in x])
    close(net(x), expected)
    close(*(gradients([y], [x, *layer.parameters()]) for y in (net(x), expected)))


@pytest.mark.parametrize("operation", ["max", "min", "mean", "sum"])
def test_pooling_with_dilation(operation, engine):
    net = sp.Network(engine=engine)
    net.x, net.y = sp.Input((2, 5, 7)), sp.NeuronGroup((2, 3, 3), sp.Rate())
    net.pool = sp.Pool(net.x, net.y, 2, operation, stride=(1, 2), dilation=2)
    x = torch.randn(1, 3, 2, 5, 7).double()
    windows = F.unfold(x[0], 2, dilation=2, stride=(1, 2)).view(3, 2, 4, 3, 3)
    reduce = getattr(torch, {"max": "amax", "min": "amin"}.get(operation, operation))
    close(net.run(x, record="y.r")["y.r"][0], reduce(windows, 2))


def test_a_spiking_cnn_with_a_residual_and_a_recurrent_convolution():
    layers = nn.Conv2d(1, 3, 3, padding=1), sp.LIF(threshold=0.3), nn.MaxPool2d(2)
    net = sp.Sequential(sp.Input((1, 6, 6)), *layers, nn.Conv2d(3, 3, 1), sp.LIF(threshold=0.3))
    net.skip = sp.Pool(net[2], net[5], 2, "mean", delay=1)
    x = spikes(8, 2, 1, 6, 6)
    assert agree(net.double(), x)["gradient 1.bias"].all()
    net.loop = sp.Conv(net[5], net[5], 3, padding="same").double()
    assert agree(net, x)["gradient loop.weight"].any()


def test_a_mismatch_names_both_groups_and_the_shape_that_would_fit():
    net = cells(sp.LIF(), (1, 4, 6))
    net.maps = sp.NeuronGroup((5, 4, 2), sp.LIF())
    assert sp.Conv(net.input, net.maps, (1, 3), stride=(1, 2)).weight.shape == (5, 1, 1, 3)
    with pytest.raises(
        sp.GraphError, match=r"'input' \(1, 4, 6\) to 'maps'.*\(5, 4, 4\) would fit"
    ):
        sp.Conv(net.input, net.maps, (1, 3))
    with pytest.raises(sp.GraphError, match=r"'input'.*'maps' \(5, 4, 2\).*\(1, 2, 3\) would fit"):
        sp.Pool(net.input, net.maps, 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: sp.Conv(x, x, 9), "larger than"),
        (lambda x: sp.Conv(x, x, (1, 1, 1)), "or 2 of them"),
        (lambda x: sp.Conv(x, x, 1, groups=3), "must divide"),
        (lambda x: sp.Conv(x, x, 1, stride=2, padding="same"), "stride of 1"),
        (lambda x: sp.Conv(x, x, 1, padding="full"), "padding must be"),
        (lambda x: sp.Conv(sp.Input(4), x, 1), "axes of space"),
        (lambda x: sp.Pool(x, x, 1, "median"), "must be one of"),
        (lambda x: sp.Pool(x, x, 1, padding=1), "at most half"),
    ],
)
def test_bad_windows(make, message):
    with pytest.raises(ValueError, match=message):
        make(sp.Input((2, 4, 4)))


def imposed(pre, post, engine):
    net = sp.Network(engine=engine)
    net.pre, net.post = sp.Input(pre), sp.Input(post)
    return net, {"pre": spikes(12, 2, *pre), "post": spikes(12, 2, *post)}


def change_per_synapse(x):
    """What the rule does to a full matrix, [*post, *pre]."""
    net = pairing(torch.zeros(x["post"][0, 0].numel(), x["pre"][0, 0].numel()), "reference")
    net.rule = sp.ClassicSTDP(net.fc)
    net.run({side: each.flatten(2) for side, each in x.items()})
    return net.fc.weight.detach().view(*x["post"].shape[2:], *x["pre"].shape[2:])


@pytest.mark.parametrize("engine", ["reference", "auto"])
def test_convolutional_stdp_equals_a_loop_over_synapses(engine):
    net, x = imposed((2, 6, 5), (4, 3, 4), engine)
    options = {"stride": (2, 1), "padding": (1, 0), "dilation": (2, 1), "groups": 2}
    net.conv = sp.Conv(net.pre, net.post, 2, weight=0.0, **options)
    net.rule = sp.ClassicSTDP(net.conv)
    net.double().run(x)
    single, expected = change_per_synapse(x), torch.zeros(4, 1, 2, 2).double()
    for out, row, col, i, j in itertools.product(*map(range, (4, 3, 4, 2, 2))):
        if 0 <= (source := 2 * row - 1 + 2 * i) < 6:
            expected[out, 0, i, j] += single[out, row, col, out // 2, source, col + j]
    close(net.conv.weight, expected)


@pytest.mark.parametrize(
    ("post", "kernel", "options"),
    [
        ((2, 3, 2), (2, 2, 3, 3), {"multiple": True}),
        ((4, 3, 3), (3, 2), {"keep_last_dimension": True, "padding": "border"}),
        ((2, 3, 1), (3, 3, 2), {"method": "filter"}),
    ],
)
def test_stdp_on_a_shared_kernel_adds_up_its_synapses(post, kernel, options):
    net, x = imposed((4, 3, 3), post, "auto")
    net.link = sp.SharedProjection(net.pre, net.post).convolve(torch.zeros(kernel), **options)
    net.rule = sp.ClassicSTDP(net.link)
    net.double().run(x)

    # The slope of the full matrix with respect to the kernel tells which synapses share a weight.
    probe = cells(sp.Rate(), post)
    probe.input = sp.Input((4, 3, 3))
    probe.wire = sp.SharedProjection(probe.input, probe.cells).convolve(
        torch.zeros(kernel), **options
    )
    matrix = probe.double()(torch.eye(36).view(1, 36, 4, 3, 3)).reshape(36, -1).T
    (matrix * change_per_synapse(x).view_as(matrix)).sum().backward()
    close(net.link.weight, probe.wire.weight.grad)


@pytest.mark.parametrize("every", ["step", "run"])
def test_feature_maps_compete_and_are_normalised(every):
    net = sp.Sequential(sp.Input((2, 6, 6)), nn.Conv2d(2, 3, 3, bias=False), sp.HomeostaticLIF())
    nn.init.uniform_(net[1].weight)
    net.competition = sp.WinnerTakeAll(net[2], 0.5, axis=0)
    net.rule, net.norm = sp.OnlineSTDP(net[1]), sp.L1Normalize(net[1], 4.0, every=every)
    found = agree(net.double(), spikes(10, 2, 2, 6, 6), engine="auto")
    assert found["output "].sum(2).max() == 1
    assert found["output "].sum((2, 3, 4)).max() > 8
    close(found["tensor 1.weight"].abs().sum((1, 2, 3)), [4, 4, 4])
