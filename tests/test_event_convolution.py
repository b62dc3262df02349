"""Each CPU form of a convolution against PyTorch's, whether or not it would be chosen."""

from unittest.mock import Mock

import pytest
import torch
from helpers import close, gradients
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from spiking.backend.cpu.launch import convolution, event_convolution, packing, products
from spiking.backend.cpu.launch.input_gradient import input_gradient
from spiking.backend.graph import windows
from spiking.backend.graph.geometry import Window

#: The size, kernel, stride, padding and dilation of one axis.
AXES = st.tuples(*(st.integers(*each) for each in [(1, 11), (1, 5), (1, 3), (0, 3), (1, 3)]))


def events(*shape, valued, rate=0.2, dtype=torch.float64):
    x = (torch.rand(shape) < rate).to(dtype)
    return x * torch.randn_like(x) if valued else x


@settings(max_examples=2 * settings().max_examples)
@given(
    st.lists(AXES, min_size=1, max_size=3),
    st.sampled_from([1, 5, 64, 70]),
    st.sampled_from([3, 16, 50]),
    st.booleans(),
)
@example([(40, 29, 1, 14, 1)], 5, 16, True)
@example([(9, 7, 2, 3, 1), (9, 7, 2, 3, 1)], 3, 16, False)
@example([(2, 1, 3, 1, 1)], 5, 3, False)
def test_any_window(axes, channels, filters, valued):
    space, size, stride, padding, dilation = zip(*axes, strict=True)
    assume(all(n + 2 * p > d * (k - 1) for n, k, _, p, d in axes))
    x = events(3, *space, channels, valued=valued)
    weight = torch.randn(filters, channels, *size, dtype=x.dtype, requires_grad=True)
    y = windows.conv(x.movedim(-1, 1), weight, stride=stride, padding=padding, dilation=dilation)
    window = Window.of((channels, *space), y.shape[1:], size, stride, padding, dilation)
    y = y.movedim(1, -1).contiguous()
    gradient, (packed, _) = torch.randn_like(y), packing.pack(x)
    assume(packed)
    [expected] = torch.autograd.grad(y, weight, gradient)
    for form in event_convolution.forms(window, channels, filters, x.itemsize):
        form.forward(packed, weight.detach(), found := torch.full_like(y, torch.nan))
        close(found, y)
        close(form.weight_gradient(packed, gradient).reshape(weight.shape), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 64, 65, 300_001])
def test_packing_loses_nothing(size, dtype):
    for valued in (False, True):
        x = events(size, valued=valued, dtype=dtype)
        x[size // 2 :: 1000] = torch.nan if valued and size > 1 else 0
        packed, count = packing.pack(x)
        assert (count, packed.valued) == (x.count_nonzero(), valued and size > 1)
        close(packing.unpack(packed, x.shape), x, 0)
    assert packing.pack(torch.rand(size, dtype=dtype) + 2)[0] is None


@pytest.mark.parametrize(
    ("shape", "filters", "padding"),
    [((3, 5, 3, 9), 7, 0), ((30, 70, 9, 8), 20, 1), ((2, 32, 1, 6), 33, 3)],
)
def test_winograd(shape, filters, padding):
    x = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    weight = torch.randn(filters, shape[1], 3, 3, dtype=torch.float64)
    gradient = torch.randn_like(y := torch.conv2d(x, weight, padding=padding))
    expected = torch.autograd.grad(y, x, gradient)[0].movedim(1, -1)
    window, gradient = (
        Window.of(shape[1:], y.shape[1:], 3, 1, padding),
        gradient.movedim(1, -1).contiguous(),
    )
    close(input_gradient(gradient, weight, window), expected)
    rough = input_gradient(gradient.float(), weight.float(), window)
    assert (rough - expected).norm() < 2e-6 * expected.norm()


@pytest.mark.parametrize(
    ("rate", "valued"), [(0.05, False), (0.05, True), (0.6, True), (1, False), (1, True)]
)
@pytest.mark.parametrize("weights", ["finite", "infinite", "frozen"])
def test_every_path_of_a_convolution_and_a_product(rate, valued, weights):
    cases = [
        (convolution.conv, windows.conv, (24, 32, 12, 12), (32, 32, 3, 3)),
        (products.linear, torch.nn.functional.linear, (3, 7, 101, 96), (96, 96)),
    ]
    for fast, plain, shape, weight_shape in cases:
        x = events(*shape, valued=valued, rate=rate).requires_grad_()
        weight = torch.randn(weight_shape, dtype=x.dtype)
        weight[0, 0] = torch.inf if weights == "infinite" else 1
        wanted = [x, weight.requires_grad_()] if weights != "frozen" else [x]
        found, expected = fast(x, weight), plain(x, weight)
        close(found, expected)
        close(gradients([found], wanted), gradients([expected], wanted))


def test_pytorch_is_never_given_the_strided_point_kernel_on_which_it_hangs(monkeypatch):
    x = torch.randn(2, 4, 5, 7, dtype=torch.float64, requires_grad=True)
    weight = torch.randn(8, 4, 1, 1, dtype=torch.float64, requires_grad=True)
    monkeypatch.setattr(torch.nn.functional, "conv2d", called := Mock(wraps=torch.conv2d))
    found, expected = (each(x, weight, stride=(2, 3)) for each in (convolution.conv, torch.conv2d))
    assert called.call_args.kwargs["stride"] == 1
    close(found, expected)
    close(gradients([found], [x, weight]), gradients([expected], [x, weight]))
