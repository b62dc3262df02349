"""Checks on the strict device. `test_without_a_gpu` runs this as a process of its own."""

import torch
from helpers import close
from test_devices import CASES, LINKS, everything_around

import spiking as sp
from gpu.strict_device import GPU, Rules, waits


def no_wait_in_a_steady_run(net, *inputs, **options):
    net, inputs = net.to(GPU), [x.to(GPU) for x in inputs]
    for _ in range(2):
        waits.clear()
        output = net(*inputs, **options)
        if output.requires_grad:
            output.sum().backward()
    assert not waits, (net, waits)
    assert output.device == GPU


def masked(device):
    with torch.device(device):
        net = sp.Network()
        net.input, net.cells = sp.Input(4), sp.NeuronGroup(3, sp.LIF(threshold=0.1))
        net.fc = sp.Dense(net.input, net.cells, 0.5, mask=torch.eye(3, 4, device="cpu") > 0)
        net.readout = sp.Readout(net.cells, "sum")
    net.norm = sp.L1Normalize(net.fc, torch.tensor([1.0, 2.0, 3.0]))
    return net


def everything_follows_the_device():
    net, twin, x = masked(GPU), masked("cpu"), torch.ones(3, 2, 4)
    assert {x.device for x in (*net.parameters(), *net.buffers())} == {GPU}
    close(net(x.to(GPU)).cpu(), twin(x))
    close(net.fc.weight.cpu(), twin.fc.weight)
    found, expected = sp.activity(net, x.to(GPU)), sp.activity(twin, x)
    assert found.operations == expected.operations
    assert {x["cells"].device for x in (found.rates, found.silent, found.saturated)} == {GPU}


with Rules():
    everything_follows_the_device()
    no_wait_in_a_steady_run(sp.DiehlCook(6, 4), torch.rand(2, 6), steps=2)
    chosen = [(link, None) for link in LINKS] + CASES[len(LINKS) :: 5]
    for link, rule in chosen:
        no_wait_in_a_steady_run(everything_around(link, rule), torch.rand(1, 2, 4, 4), steps=1)
print("passed")
