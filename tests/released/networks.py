"""Small networks that between them hold every built-in part.

Recorded files depend on these builders, so add to them, but change none.
"""

import torch
from torch import nn

import spiking as sp
from spiking import random, spatial

STEPS = 12


def neurons():
    """Every model, surrogate, source and readout."""
    net = sp.Network(0.5)
    net.input = sp.Input(4)
    models = {
        "lif": sp.LIF(sp.Learnable(5.0, per_neuron=True), refractory=1.0, surrogate=sp.STCA()),
        "integrating": sp.IF(reset="subtract", surrogate=sp.ATan(), detach_reset=False),
        "leaky": sp.LI(random.uniform(3, 6), drive="current", method="euler"),
        "adaptive": sp.ALIF(threshold=torch.tensor([0.5, 0.7, 0.9]), surrogate=sp.Sigmoid()),
        "synaptic": sp.CubaLIF(surrogate=sp.SuperSpike(peak=0.5)),
        "homeostatic": sp.HomeostaticLIF(tau_theta=50.0, surrogate=sp.Triangle()),
        "rate": sp.Rate(torch.tanh),
        "conductances": sp.CobaLIF(surrogate=sp.STBP(2.0)),
        "izhikevich": sp.Izhikevich(),
        "exponential": sp.AdEx(),
        "poisson": sp.PoissonSource(400.0),
        "noise": sp.Noise(tau=2.0),
    }
    gains = {"izhikevich": 40.0, "exponential": 5000.0}
    kinds = ["first_spike", "sum", "max", "mean", "trace", "sum", "last", *["trace"] * 5]
    net.times = sp.SpikeTimes(3, [[1.0, 7.0], [8.0], [2.0, 9.5]])
    for (name, model), kind in zip(models.items(), kinds, strict=True):
        column = sp.Assembly()
        column.cells = sp.NeuronGroup(3, model)
        column.fc = sp.Dense(net.input, column.cells, gains.get(name, 1.0) * torch.rand(3, 4))
        column.readout = sp.Readout(column.cells, kind)
        setattr(net, name, column)
    net.kick = sp.OneToOne(net.times, net.lif.cells, 0.5)
    net.adaptive.cells.set(v=0.25, a=torch.tensor([0.0, 0.1, 0.2]))
    return net.double()


def connections():
    """Every connection, with each kind of delay, and positions."""
    net = sp.Network(batch_first=True)
    net.input = sp.Input((2, 4, 4), positions=spatial.grid([8, 4]))
    net.maps = sp.NeuronGroup((2, 4, 4), sp.LIF(threshold=0.6), positions=spatial.grid([8, 4]))
    net.coarse = sp.NeuronGroup((2, 2, 2), sp.LIF(threshold=0.6))
    net.out = sp.NeuronGroup(3, sp.LI())
    net.links = nn.ModuleDict()
    net.links["conv"] = sp.Conv(net.input, net.maps, 3, padding=1, bias=True, delay=2.0)
    net.links["near"] = sp.Sparse(net.input, net.maps, p=0.1, delay=1 + 3 * spatial.distance)
    net.links["own"] = sp.OneToOne(net.input, net.maps, 0.2, delay=sp.Learnable(1.5), max_delay=3.0)
    net.links["pool"] = sp.Pool(net.maps, net.coarse, 2, "mean")
    net.links["kernel"] = sp.SharedProjection(net.input, net.maps, psp="w*tanh(pre.r)").convolve(
        0.1 * torch.rand(1, 3, 3), padding="border"
    )
    net.links["blocks"] = sp.SharedProjection(net.maps, net.coarse, operation="max").pooling()
    net.links["norm"] = sp.ModuleConnection(net.input, net.maps, nn.BatchNorm2d(2))
    net.links["lateral"] = sp.LateralInhibition(net.coarse, 0.1, axis=0)
    net.fc = sp.Dense(net.coarse, net.out, bias=True, mask=torch.rand(3, 8) < 0.6)
    net.twin = sp.SharedProjection(net.coarse, net.out, "inh", operation="mean").copy(net.fc)
    net.readout = sp.Readout(net.out, "trace")
    return net.double()


def rules():
    """Every rule."""
    net = sp.Network()
    net.input = sp.Input((1, 4, 4), sp.Latency(5.0))
    net.cells, net.maps = sp.NeuronGroup(5, sp.LIF()), sp.NeuronGroup((2, 2, 2), sp.IF())
    net.a, net.b = (sp.Dense(net.input, net.cells, 0.3 * torch.rand(5, 16)) for _ in range(2))
    net.c = sp.Sparse(net.input, net.cells, indegree=4, weight=0.2, delay=random.uniform(1, 3))
    net.d = sp.Conv(net.input, net.maps, 3, weight=0.4 * torch.rand(2, 1, 3, 3))
    net.online = sp.OnlineSTDP(net.d, w_min=0.0, w_max=1.0, soft_bounds=True)
    net.classic = sp.ClassicSTDP(net.a, window=torch.sin, horizon=3.0, traces="nearest", w_max=1.0)
    net.triplet = sp.TripletSTDP(net.c, reduction="mean")
    net.reward = sp.RewardSTDP(net.b, reward=net.cells)
    net.norm = sp.L1Normalize([net.a, net.b], torch.linspace(4, 5, 5), every=5.0, clamp=(0, None))
    net.readout = sp.Readout(net.cells, "trace")
    return net.double()


def sequential():
    """Layers that become built-in connections, and layers that are called."""
    return sp.Sequential(
        sp.Input((1, 6, 6), sp.Constant()),
        nn.Conv2d(1, 2, 3, padding=1),
        sp.LIF(threshold=0.3),
        nn.BatchNorm2d(2),
        sp.IF(),
        nn.MaxPool2d(2),
        nn.AvgPool2d(2, 1),
        nn.Flatten(),
        nn.Dropout(0.2),
        nn.Linear(8, 3),
        sp.LI(),
    ).double()


def diehl_cook():
    """In float32, with a Poisson encoder and a winner-take-all."""
    return sp.DiehlCook(64, 4, presentations=600)


NETWORKS = {each.__name__: each for each in (neurons, connections, rules, sequential, diehl_cook)}


def carry_on(net, x, state):
    """The outputs, the last state and the tensors after a further run, by name."""
    torch.manual_seed(1)
    result = net.run(x, steps=STEPS, state=state)
    outputs = result.output if isinstance(result.output, dict) else {"": result.output}
    kinds = {"output": outputs, "state": result.state, "tensor": net.state_dict()}
    found = {f"{kind} {k}": x for kind in kinds for k, x in kinds[kind].items()}
    return {k: x.detach().contiguous().clone() for k, x in found.items()}
