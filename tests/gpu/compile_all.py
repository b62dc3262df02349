"""Compiles each kind of kernel. `test_without_a_gpu` runs this as a process of its own."""

import re

import torch
from helpers import cells, gradients
from test_triton import CIRCUITS, MODELS, circuit, run_model

import spiking as sp
from benchmarks import cuda_host


def both_ways(net, x, **options):
    net, x = net.float().to("meta"), x.detach().float().to("meta").requires_grad_(x.requires_grad)
    result = net.run(x, **options)
    if x.requires_grad:
        gradients([result.output, *result.values()], [x])


def cycle(name):
    options = CIRCUITS[name][0]
    x = torch.empty(2, 2, 10, requires_grad="rule" not in options)
    with torch.set_grad_enabled(x.requires_grad):
        both_ways(circuit(**options), x)


def maps():
    """A convolution on a cycle, with competition along one axis."""
    net = cells(sp.LIF(), (2, 3, 3))
    net.loop = sp.Conv(net.cells, net.cells, 3, padding=1)
    net.competition = sp.WinnerTakeAll(net.cells, axis=0)
    both_ways(net, torch.empty(2, 2, 2, 3, 3, requires_grad=True))


with cuda_host.simulated(80) as made:
    for name in MODELS:
        run_model(name, both_ways)
    for name in ("recurrent", "STDP", "STDP, window", "STDP, delays"):
        cycle(name)
with cuda_host.simulated(90) as more:
    for name in ("learned delays", "STDP, competing"):
        cycle(name)
    cuda_host.by_sweeps(lambda: cycle("reward"))()
    maps()
assert len(made) > 25
assert len(more) > 5
for kernel in (*made, *more):
    assert kernel.asm["cubin"]
    assert not re.findall(r"div\.full|div\.approx", kernel.asm["ptx"]), kernel.asm["ttir"]
print("passed")
