"""The CPU engine's own machinery: products, threads and memory."""

from unittest.mock import Mock

import pytest
import torch
from helpers import agree, cells, classifier, close, gradients, spikes
from hypothesis import given, settings
from hypothesis import strategies as st

import spiking as sp
from spiking.backend.cache import cache_folder
from spiking.backend.cpu.compiler import loading
from spiking.backend.cpu.launch import convolution, copies, products, threads, workspace
from spiking.backend.graph.operations import OPERATIONS
from spiking.backend.run import fused

SIZES = st.sampled_from([1, 2, 15, 16, 17, 63, 64, 65, 130, 300, 1100])
DENSITIES = st.sampled_from([0, 0.02, 0.3, 1])


@settings(max_examples=60)
@given(
    st.integers(1, 17),
    st.sampled_from([1, 3, 70]),
    SIZES,
    SIZES,
    DENSITIES,
    DENSITIES,
    st.booleans(),
)
def test_event_driven_products_equal_dense_ones(
    steps, batch, inputs, outputs, density, steady, single
):
    dtype, tolerance = (torch.float32, 1e-3) if single else (torch.float64, 1e-9)
    x = torch.randn(steps, batch, inputs) * (torch.rand(steps, batch, inputs) < density)
    x = torch.where(torch.rand(batch, inputs) < steady, x[0], x).to(dtype)
    weight = torch.randn(outputs, inputs, dtype=dtype)
    close(copies.transpose(weight), weight.T, 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(products, "_PER_CALL", -1e18)
        assert products.find_events(x, outputs)
        found = products.linear(x.requires_grad_(), weight.requires_grad_())
    close(found, x @ weight.T, tolerance)
    close(*(gradients([y], [x, weight]) for y in (found, x @ weight.T)), tolerance)


def test_the_measured_density_chooses_the_form():
    assert products.find_events(spikes(20, 100, 500, rate=0.05), 500)
    assert not products.find_events(spikes(20, 100, 500, rate=0.9), 500)


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize(("batch", "size"), [(1, 9001), (37, 301)])
def test_threads_share_out_samples_and_neurons(batch, size, openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    net = cells(sp.LIF(sp.Learnable(5.0, per_neuron=True)), size)
    assert agree(net, torch.rand(8, batch, size).double())["gradient cells.tau"].all()


def test_a_wide_recurrent_network():
    net = sp.Sequential(sp.Input(150), torch.nn.Linear(150, 200), sp.LIF(threshold=0.3))
    net.rec = sp.Dense(net[2], net[2], delay=2)
    assert agree(net.double(), spikes(40, 11, 150, rate=0.1))["output "].mean() > 0.01


def test_new_sizes_and_values_need_no_new_kernel():
    classifier("fused")(spikes(5, 2, 6)).sum().backward()
    known = len(loading._loaded)
    model = sp.LIF(3.0, threshold=0.4, v_rest=0.1, v_reset=-1, surrogate=sp.STBP(0.2))
    layers = [x for n in (30, 31, 32) for x in (torch.nn.Linear(n, n + 1, bias=False), model)]
    net = sp.Sequential(sp.Input(30), *layers[:-1], sp.LI(2.0), readout="mean", dt=0.5)
    net.double()(spikes(9, 7, 30)).sum().backward()
    assert len(loading._loaded) == known


def test_no_text_of_a_users_reaches_a_kernel():
    net = cells(sp.LI())
    setattr(net, "x'); raise SystemExit #\n", sp.NeuronGroup(2, sp.IF()))
    net(spikes(2, 2, 1))
    sources = [file.read_text() for file in cache_folder().glob("kernel_*.py")]
    assert sources
    assert not any("SystemExit" in source or "cells" in source for source in sources)


def test_kernels_leave_subnormal_numbers_to_pytorch():
    cells(sp.LI())(spikes(2, 2, 1))
    assert torch.tensor(1e-30) * 1e-10 > 0


def test_memory_is_reused_only_after_its_last_tensor_has_died():
    sp.empty_cache()
    first = workspace.empty([10**6], torch.float32)
    address, view = first.data_ptr(), first[5:]
    del first
    other = workspace.empty([10**6], torch.float32)
    assert other.data_ptr() != address
    del view
    assert workspace.empty([10**6], torch.float32).data_ptr() == address


def _same_as_pytorch(fast, plain, *tensors, **options):
    found = []
    for function in (fast, plain):
        inputs = [x.detach().requires_grad_() for x in tensors]
        y = function(*inputs, **options)
        found.append([y, *gradients([y], inputs)])
    close(*found)
    return found[0][0]


@pytest.mark.parametrize(
    ("shape", "filters", "options"),
    [
        ((3, 40), (9, 3, 4), {"stride": 3, "padding": 2}),
        ((1, 9, 11), (19, 1, 3, 3), {"padding": "same", "dilation": 2}),
        ((5, 9, 8), (8, 5, 2, 3), {"stride": (2, 1), "padding": (0, 2)}),
        ((2, 4, 5, 6), (12, 2, 2, 3, 1), {"padding": "valid"}),
    ],
)
def test_event_driven_convolution(monkeypatch, shape, filters, options):
    monkeypatch.setattr(convolution, "_SMALLEST", 0)
    x, weight = (
        spikes(51, *shape, rate=0.1) * torch.randn(51, *shape),
        torch.randn(filters).double(),
    )
    y = _same_as_pytorch(convolution.conv, OPERATIONS["conv"].torch, x, weight, **options)
    assert type(y.grad_fn).__name__ == "_ConvBackward"
    weight[0] = torch.inf
    assert convolution.conv(x * 0, weight, **options)[:, 0].isnan().any()


@pytest.mark.parametrize("operation", ["max", "min", "mean", "sum"])
@pytest.mark.parametrize("options", [{}, {"stride": 1, "padding": 1}, {"dilation": 2}])
def test_pooling_in_a_kernel_breaks_ties_as_pytorch_does(operation, options):
    x = spikes(3, 5, 11, 6, 9)
    x[0, 0, 0, 0, 0] = torch.nan
    x[0, 1, 0, :3, :3], x[0, 2, 0, :3, :3] = torch.nan, -torch.inf
    shape = OPERATIONS["pool"].torch(x[0], kernel_size=(2, 3), **options).shape[1:]
    net = sp.Network()
    net.input, net.out = sp.Input(x.shape[2:]), sp.NeuronGroup(shape, sp.Rate())
    net.pool = sp.Pool(net.input, net.out, (2, 3), operation, **options)
    net.readout = sp.Readout(net.out, "trace")
    assert "pool: fused" in net.explain()
    agree(net.double(), x.requires_grad_())


def test_pooling_flattening_and_a_narrow_layer_join_the_neurons_kernel():
    layers = torch.nn.MaxPool2d(2), torch.nn.Flatten(), torch.nn.Linear(9 * 6, 5), sp.LI()
    model = sp.LIF(threshold=0.2 + torch.rand(9) / 4)
    net = sp.Sequential(sp.Input((2, 6, 4)), torch.nn.Conv2d(2, 9, 3, padding=1), model, *layers)
    assert net.explain().count("fused") == 1
    assert agree(net.double(), spikes(6, 7, 2, 6, 4))["gradient 1.weight"].all()


def test_pooling_on_a_cycle_is_fused():
    net = cells(sp.LIF(threshold=0.5), (8, 4, 4))
    net.coarse = sp.NeuronGroup((8, 2, 2), sp.LIF(threshold=0.3))
    net.down, net.up = sp.Pool(net.cells, net.coarse, 2, "mean"), sp.Dense(net.coarse, net.cells)
    assert agree(net.double(), spikes(9, 3, 8, 4, 4))["gradient up.weight"].any()


def test_a_kernel_overwrites_only_what_nothing_else_needs():
    net, x = classifier("fused"), spikes(9, 4, 6)
    agree(net, x, record=["hidden.input", "hidden.v"])
    loss = net(x).square().sum()
    weights = [*net.parameters()]
    first = torch.autograd.grad(loss, weights, retain_graph=True)
    close(torch.autograd.grad(loss, weights), first, 0)


def test_a_backward_pass_that_failed_cannot_be_repeated_on_overwritten_values(monkeypatch):
    net = cells(sp.LIF())
    loss = net(spikes(9, 4, 1).requires_grad_()).sum()
    monkeypatch.setattr(fused, "keeps_graph", lambda: False)  # An older PyTorch cannot tell.
    monkeypatch.setattr(threads, "launch", Mock(side_effect=ZeroDivisionError))
    with pytest.raises(ZeroDivisionError):
        loss.backward()
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


@pytest.mark.parametrize("encoder", [None, sp.Constant()])
def test_channels_stay_last_between_kernels_but_results_are_contiguous(monkeypatch, encoder):
    monkeypatch.setattr(convolution, "_SMALLEST", 0)
    model = sp.LIF(tau=sp.Learnable(torch.rand(8) + 5), threshold=0.2 + torch.rand(8, 6, 4) / 4)
    layers = torch.nn.Conv2d(2, 8, 3, padding=1), model, torch.nn.MaxPool2d(2)
    net = sp.Sequential(sp.Input((2, 6, 4), encoder), *layers, readout="sum").double()
    x = spikes(5, 3, 2, 6, 4, rate=0.2)[0 if encoder else ...]
    found = agree(net, x, steps=5, record="2.v", state=net.run(x, steps=5).state.detach())
    assert found["output "].sum() > 0
    assert all(x.is_contiguous() for name, x in found.items() if "gradient" not in name)
