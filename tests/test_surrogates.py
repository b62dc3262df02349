import math

import pytest
import torch
from helpers import cells, close

import spiking as sp


class Cauchy(sp.Surrogate):
    def __init__(self, width):
        self.width = width

    def derivative(self, x):
        return 1 / (1 + (x / self.width) ** 2)


FORMULAS = [
    (sp.STCA(), lambda x: 2.0 * (abs(x) < 0.5)),
    (sp.STCA(alpha=0.3, peak=1), lambda x: 1.0 * (abs(x) < 0.3)),
    (sp.STBP(), lambda x: math.exp(-x * x) / math.sqrt(math.pi)),
    (sp.STBP(a=2, peak=0.1), lambda x: 0.1 * math.exp(-x * x / 4)),
    (sp.ATan(), lambda x: 1 / (1 + (math.pi * x) ** 2)),
    (sp.Sigmoid(), lambda x: 1 - math.tanh(2 * x) ** 2),
    (sp.SuperSpike(), lambda x: 1 / (1 + 10 * abs(x)) ** 2),
    (sp.Triangle(2.0), lambda x: max(0, 1 - abs(x) / 2) / 2),
    (Cauchy(torch.tensor(2.0)), lambda x: 1 / (1 + x * x / 4)),
]
POINTS = [0, 0.25, -0.25, 0.5, -0.5, 5, -5, 1e4, -1e4]


@pytest.mark.parametrize(("surrogate", "formula"), FORMULAS)
@pytest.mark.parametrize("where", ["alone", "reference", "fused"])
def test_each_is_a_step_with_the_slope_of_its_formula(surrogate, formula, where):
    x = torch.tensor([[POINTS]], dtype=torch.float64, requires_grad=True)
    net = cells(sp.IF(threshold=0, surrogate=surrogate), len(POINTS))
    net.engine = "auto" if where == "alone" else where
    y = surrogate(x) if where == "alone" else net(x)
    close(y, (x >= 0).double())
    close(torch.autograd.grad(y.sum(), x)[0].flatten(), [formula(each) for each in POINTS], 1e-12)


@pytest.mark.parametrize(("surrogate", "formula"), FORMULAS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_none_overflows_in_low_precision(surrogate, formula, dtype):
    x = torch.tensor(POINTS, dtype=dtype, requires_grad=True)
    y = surrogate(x)
    assert y.dtype == dtype
    expected = [formula(each) for each in POINTS]
    close(torch.autograd.grad(y.sum(), x)[0], expected, 2 * torch.finfo(dtype).eps)


def test_a_groups_surrogate_can_be_replaced(engine):
    net = cells(sp.IF(threshold=0), engine=engine)
    x = torch.zeros(1, 1, 1, dtype=torch.float64, requires_grad=True)
    for peak in (1.0, 3.0):
        net.cells.set(surrogate=sp.STBP(peak=peak))
        close(torch.autograd.grad(net(x), x)[0].sum(), peak)


def test_bad_widths():
    with pytest.raises(ValueError, match="alpha must be greater than 0"):
        sp.STCA(0)
    with pytest.raises(ValueError, match="peak"):
        sp.STBP(peak=-1)
