"""Each operation and traced function, in kernels and in the reference, against PyTorch itself."""

import math

import pytest
import torch
import torch.nn.functional as F
from helpers import cells, close, gradients

import spiking as sp
from spiking.backend.graph.nodes import Form, ordered
from spiking.backend.graph.operations import OPERATIONS

SMOOTH = {
    "arithmetic": lambda x: (2 - x) * x / (3 + x * x) + -x,
    "powers": lambda x: x**2 + x.abs() ** 0.5 + (1 + x * x) ** -2 + x.square() ** 1.7 + 2**x,
    "roots": lambda x: torch.sqrt(x * x + 1) + (x * x + 1).rsqrt() + (x * x + 1).reciprocal(),
    "exponentials": lambda x: torch.exp(x) + torch.expm1(x) + torch.tanh(x) + torch.sigmoid(x),
    "logarithms": lambda x: torch.log(x * x + 0.1) + torch.log1p(x * x) + F.softplus(x, 2.0),
    "others": lambda x: torch.sin(x) + x.cos() + torch.atan(x) + torch.erf(x),
    "lerp": lambda x: torch.lerp(x, x * x, 0.3),
    "means": lambda x: x.mean(1, keepdim=True) * x.sum(0) + x.amin(-1, keepdim=True),
}
# These are tried at their corners too, except the clamps, where PyTorch has no one convention.
KINKED = {
    "abs": lambda x: abs(x) + x.sign(),
    "relu": lambda x: torch.relu(x) + F.relu(x - 1) + F.leaky_relu(x, 0.2),
    "extremes": lambda x: torch.maximum(x, -x) + torch.minimum(x, torch.ones_like(x)),
    "clamps": lambda x: x.clamp(-0.9, 0.6) + torch.clamp(x, min=0.1) + x.clamp_max(1.1),
    "rounding": lambda x: x.floor() + x.ceil() + torch.round(x) + x,
    "order": lambda x: x * (x > 0) + (x >= 1).float() + (x < -1) * 2.0 + (x <= 0).to(x.dtype),
    "logic": lambda x: x * (((x == 1) | (x != 0)) & ~(x > 1)) + ((x > 0) + (x > 1)).double(),
    "where": lambda x: torch.where(x > 0, x, 0.5) + x.where(x < 1, -x) + x.masked_fill(x > 0, 2),
    "max": lambda x: x * x.amax(1, keepdim=True),
}


class Functions(sp.NeuronModel):
    functions: dict

    def step(self, s, dt):
        s.v = s.v * 0 + s.input  # A cycle, so that it all runs in a kernel.
        for name, function in self.functions.items():
            setattr(s, name, function(s.v))


def run(functions, x, engine):
    net = cells(Functions(functions), x.shape[-1], engine=engine).to(x.dtype)
    return net.run(x, record=[f"cells.{name}" for name in functions])


@pytest.mark.parametrize("functions", [SMOOTH, KINKED], ids=["smooth", "kinked"])
def test_values_and_gradients_are_pytorchs(functions, engine):
    x = torch.randn(2, 3, 21, dtype=torch.float64) * 2
    if functions is KINKED:
        x[0] = (x[0] * 2).round() / 2
    result = run(functions, x.requires_grad_(), engine)
    for name, function in functions.items():
        expected = torch.stack([function(step) for step in x])
        close(result[f"cells.{name}"], expected)
        weights = torch.randn_like(x)
        found = torch.autograd.grad(result[f"cells.{name}"], x, weights, retain_graph=True)
        close(found[0], torch.autograd.grad(expected, x, weights)[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_vector_functions_are_accurate_over_the_whole_range(dtype):
    names = ["exp", "expm1", "log", "log1p", "tanh", "sigmoid", "sqrt", "relu", "sign", "floor"]
    info = torch.finfo(dtype)
    sizes = torch.logspace(math.log10(info.tiny) + 1, math.log10(info.max) - 1, 500, dtype=dtype)
    edge = math.log(info.max)
    special = torch.tensor([0, 1, math.inf, math.nan, edge - 0.01, edge + 0.01], dtype=dtype)
    x = torch.cat([sizes, special, torch.linspace(0, edge, 3000, dtype=dtype)])
    x = torch.cat([x, -x]).view(1, 1, -1)
    result = run({name: getattr(torch, name) for name in names}, x, "fused")
    for name in names:
        expected = getattr(torch, name)(x.double()).to(dtype)
        if name == "log1p":  # In PyTorch 2.4 it overflows.
            expected = expected.where(x < 1e30, x.double().log().to(dtype))
        torch.testing.assert_close(
            result[f"cells.{name}"], expected, rtol=4 * info.eps, atol=info.tiny, equal_nan=True
        )


class Named(sp.Assembly):
    """The operations that only `add_operation` reaches, on one cycle."""

    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.randn(4, 4) / 2)

    def build(self, backend):
        backend.add_variable("h", (sp.BATCH, 4), value=0.5)
        for operation in [
            ["mixed", "mat_mult", "h", "ops.w"],
            ["line", "var_linear", "mixed", "h", "input.spikes"],
            ["fired", "threshold", "line", 0.2],
            ["same", "assign", "line"],
            ["h", "minus", "same", "fired"],
        ]:
            backend.add_operation(operation)


def test_operations_by_name(engine):
    net = sp.Network(engine=engine)
    net.input, net.ops = sp.Input(4), Named()
    x = torch.rand(5, 2, 4, dtype=torch.float64, requires_grad=True)
    found = net.double().run(x, record="h")["h"]

    h, expected = torch.full((2, 4), 0.5).double(), []
    for step in x:
        line = (h @ net.ops.w) * h + step
        expected.append(h := line - (line >= 0.2).double())
    close(found, torch.stack(expected))
    close(*(gradients([y], [x, net.ops.w]) for y in (found, torch.stack(expected))))


def test_these_tests_cover_every_elementwise_operation():
    net = cells(Functions({**SMOOTH, **KINKED, "spike": sp.STBP()}), 4)
    graph = net.compiled_form().program((), "reference", torch.float64, torch.device("cpu")).graph
    used = {node.op.name for node in ordered(graph.values.values())} | {"var_linear", "threshold"}
    used.add("count_up")  # Poisson counts test it, in test_circuits.py.
    assert {name for name, op in OPERATIONS.items() if op.form is Form.ELEMENTWISE} <= used
