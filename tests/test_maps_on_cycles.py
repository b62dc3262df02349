"""Convolution, pooling and work along single axes, within a kernel's time loop."""

import pytest
import torch
from helpers import agree, cells, spikes
from hypothesis import given
from hypothesis import strategies as st

import spiking as sp
from spiking.backend.graph.windows import conv_shape, pool_shape


@st.composite
def loops(draw, largest=17):
    """Maps that feed others through a window, and get those back through a `Dense`."""
    torch.manual_seed(draw(st.integers(0, 1000)))
    axes, channels = draw(st.integers(1, 3)), [n for n in (1, 2, 8, 18) if n <= largest + 1]
    shape = (
        draw(st.sampled_from(channels)),
        *[draw(st.integers(3, 7 - axes)) for _ in range(axes)],
    )
    net = cells(sp.LIF(threshold=0.5), shape, readout="sum")
    window = {"stride": draw(st.integers(1, 2)), "padding": draw(st.integers(0, 1))}
    window["dilation"] = draw(st.integers(1, 2))
    if draw(st.booleans()):
        filters = draw(st.sampled_from(channels))
        window["groups"] = draw(st.sampled_from([1, 2 - (filters % 2 or shape[0] % 2)]))
        if window["stride"] == 1 and draw(st.booleans()):
            window["padding"] = "same"
        weight = (filters, shape[0] // window["groups"], *[2] * axes)
        net.far = sp.NeuronGroup(
            conv_shape(net.cells.output_shape, weight, **window)[1:], sp.IF(threshold=0.5)
        )
        net.link = sp.Conv(net.cells, net.far, 2, bias=draw(st.booleans()), **window)
    else:
        operation = draw(st.sampled_from(["max", "min", "mean", "sum"]))
        coarse = pool_shape(net.cells.output_shape, kernel_size=2, **window)[1:]
        net.far = sp.NeuronGroup(coarse, sp.IF(threshold=0.5))
        net.link = sp.Pool(net.cells, net.far, 2, operation, **window)
    net.back = sp.Dense(net.far, net.cells)
    if kind := draw(st.sampled_from([None, sp.LateralInhibition, sp.WinnerTakeAll])):
        net.competition = kind(net.far, 0.1, axis=draw(st.integers(0, axes)))
    return net.double()


def check_gradients(net, steps=5):
    x = (torch.rand(steps, 2, *net.input.shape).double() ** 4).requires_grad_()
    agree(net, x, record="far.v")


def check_learning(net, rule, steps=5):
    if isinstance(net.link, sp.Conv):
        net.winners = sp.KWinners(net.far, 3, radius=1)
        net.rule = (
            sp.OrderSTDP(net.link, winners=net.winners, w_min=-1.0)
            if rule
            else sp.OnlineSTDP(net.link)
        )
        net.norm = sp.L1Normalize(net.link, 2.0, every="step")
    with torch.no_grad():
        agree(net.double(), spikes(steps, 2, *net.input.shape, rate=0.15))


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@given(loops())
def test_random_windows_agree_in_values_and_gradients(net):
    check_gradients(net)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@given(loops(), st.booleans())
def test_random_kernels_learn_alike(net, rule):
    check_learning(net, rule)


@pytest.mark.parametrize("rate", [0.02, 0.6])
def test_a_recurrent_convolution_in_a_block_is_fused(rate):
    feedback = torch.nn.Conv2d(16, 16, 3, padding=1, bias=False)
    net = sp.Sequential(sp.Input((16, 9, 9)), sp.Recurrent(sp.LIF(), feedback)).double()
    assert "stepped" not in net.explain()
    assert agree(net, spikes(6, 5, 16, 9, 9, rate=rate))["gradient 1.feedback.weight"].any()


def test_a_kernel_that_is_not_finite_shows_without_a_spike():
    net = cells(sp.LIF(), (8, 4, 4))
    net.loop = sp.Conv(net.cells, net.cells, 1)
    net.loop.weight.detach()[2, 3] = torch.inf
    assert agree(net.double(), torch.zeros(2, 1, 8, 4, 4))["state cells.v"][0, 2].isnan().all()


def test_a_gradient_through_a_plastic_kernel_is_stepped():
    net = cells(sp.LIF(), (2, 3, 3))
    net.loop = sp.Conv(net.cells, net.cells, 3, padding=1)
    net.rule = sp.OnlineSTDP(net.loop)
    x = (2 * spikes(5, 2, 2, 3, 3)).requires_grad_()
    assert agree(net.double(), x, engine="auto")["gradient x"].any()
    with pytest.raises(sp.FusionError, match="weights that change"):
        agree(net, x)


@pytest.mark.parametrize("channels", [8, 11, 32, 37])
@pytest.mark.parametrize(("shape", "axis"), [((3, 4), 0), ((5,), -1)])
def test_competition_along_the_innermost_axis(channels, shape, axis):
    """Short rows are written out and long ones are loops; either may end within a vector."""
    shape = (channels, *shape) if axis == 0 else (*shape, channels)
    net = cells(sp.LIF(), shape)
    net.competition = sp.WinnerTakeAll(net.cells, 0.2, axis=axis)
    if axis == 0:
        net.loop = sp.Conv(net.cells, net.cells, 1)
    x = (2 * torch.rand(6, 3, *shape).double()).round(decimals=1).requires_grad_()
    assert agree(net.double(), x)["output "].sum(2 if axis == 0 else -1).max() == 1
