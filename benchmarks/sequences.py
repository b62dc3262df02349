"""The workloads of sequence learning, beside plain PyTorch. Each goes forwards and backwards.

`adaptive`: 140-360-360-20, recurrent `AdLIF` with batch norm and dropout, 250 steps, batch 32.
`delays`: 140-256-256-20, a learned delay of up to 25 steps for each synapse, 100 steps, batch 32.
"""

import math
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad, softsign

import spiking as sp
from benchmarks.harness import Job

_BATCH, _RATE, _DROPOUT, _LONGEST = 32, 0.07, 0.15, 25
_RANGES = {"tau": (5.0, 25.0), "tau_w": (60.0, 300.0), "a": (0.0, 120.0), "b": (0.0, 240.0)}
#: Those of the weights of `delays` under which 7 % fire: without a spread, and with one.
_GAINS = (3.0, 3.0, 1.0), (4.8, 3.2, 1.0)
#: Its slope is that of `softsign`.
_SURROGATE = sp.SuperSpike(1.0)


def _spikes(steps: int, device: str) -> Tensor:
    return (torch.rand(steps, _BATCH, 140) < _RATE).float().to(device)


def _fire(margin: Tensor) -> Tensor:
    soft = softsign(margin)
    return (margin >= 0) + (soft - soft.detach())


def _answer(y: Tensor, module: nn.Module) -> dict[str, Tensor]:
    gradients = torch.autograd.grad(y.square().mean(), [*module.parameters()])
    return {"output": y, "gradient": torch.cat([x.flatten() for x in gradients])}


def _adaptive_problem(device: str, *, checking: bool) -> tuple[Tensor, sp.Block]:
    """To be compared, it is short, has no dropout, and is in float64: spikes make it chaotic."""
    torch.manual_seed(0)
    layers: list[object] = []
    for inputs in (140, 360):
        values = {k: sp.Learnable(torch.empty(360).uniform_(*x), *x) for k, x in _RANGES.items()}
        feedback, norm = nn.Linear(360, 360, bias=False), nn.BatchNorm1d(360)
        nn.init.orthogonal_(feedback.weight)
        nn.init.constant_(norm.weight, 4.0)  # About 3 % of the neurons then fire in a step.
        neurons = sp.Recurrent(sp.AdLIF(**values, surrogate=sp.SuperSpike(1.0)), feedback)
        dropout = sp.Dropout(0.0 if checking else _DROPOUT)
        layers += nn.Linear(inputs, 360, bias=False), norm, neurons, dropout
    block = sp.Block(*layers, nn.Linear(360, 20), sp.LI(15.0), engine="fused")
    x, dtype = _spikes(30 if checking else 250, device), torch.float64 if checking else None
    return x.to(dtype), block.to(device, dtype)


def adaptive(device: str, *, checking: bool = False) -> Job:
    x, block = _adaptive_problem(device, checking=checking)
    return lambda: _answer(block(x).mean(0), block)


def _adaptive_step(
    x: Tensor, v: Tensor, w: Tensor, z: Tensor, weight: Tensor, *constants: Tensor
) -> tuple[Tensor, ...]:
    alpha, beta, a, b = constants
    v = torch.lerp(torch.addmm(x, z, weight.T) - w, v, alpha)
    z = _fire(v - 1)
    v = v * (1 - z.detach())
    return v, torch.lerp(a * v + b * z, w, beta), z


def _mean_of_leaky(x: Tensor, tau: float) -> Tensor:
    """The mean voltage of leaky integrators, without a loop."""
    decays = torch.exp(-torch.arange(len(x), dtype=x.dtype, device=x.device) / tau)
    return torch.tensordot(decays.cumsum(0).flip(0) / len(x), x, 1)


def adaptive_by_hand(device: str, *, compiled: bool, checking: bool = False) -> Job:
    x, block = _adaptive_problem(device, checking=checking)
    step = torch.compile(_adaptive_step, dynamic=False) if compiled else _adaptive_step

    def run() -> dict[str, Tensor]:
        y = x
        for linear, norm, cells, dropout in (block[:4], block[4:8]):
            currents = norm(linear(y).flatten(0, 1)).unflatten(0, y.shape[:2])
            constants = (-1 / cells.tau).exp(), (-1 / cells.tau_w).exp(), cells.a, cells.b
            v = w = z = torch.zeros_like(currents[0])
            spikes = []
            for current in currents.unbind(0):
                v, w, z = step(current, v, w, z, cells.feedback.weight, *constants)
                spikes.append(z)
            y = nn.functional.dropout(torch.stack(spikes), dropout.p)
        return _answer(_mean_of_leaky(block[8](y), 15.0), block)

    return run


def _delays_problem(device: str, spread: float, *, checking: bool) -> tuple[Tensor, sp.Network]:
    torch.manual_seed(0)
    net, model = sp.Network(engine="fused"), sp.LIF(2.0, surrogate=_SURROGATE)
    net.input = sp.Input(140)
    net.hidden = nn.ModuleList(sp.NeuronGroup(256, model) for _ in range(2))
    net.out = sp.NeuronGroup(20, sp.LI(15.0))
    net.links = nn.ModuleList()
    ends = pairwise([net.input, *net.hidden, net.out])
    for (pre, post), gain in zip(ends, _GAINS[bool(spread)], strict=True):
        weight = gain * torch.randn(post.size, pre.size) / pre.size**0.5
        delay = sp.Learnable(sp.random.uniform(0, _LONGEST), 0, _LONGEST)
        net.links.append(sp.Dense(pre, post, weight, delay=delay, spread=spread))
    net.readout, dtype = sp.Readout(net.out, "mean"), torch.float64 if checking else None
    return _spikes(100, device).to(dtype), net.to(device, dtype)


def delays(device: str, *, spread: float = 0.0, checking: bool = False) -> Job:
    x, net = _delays_problem(device, spread, checking=checking)
    return lambda: _answer(net(x), net)


def _kernel(weight: Tensor, delay: Tensor, spread: float) -> Tensor:
    distance = torch.arange(_LONGEST, -1, -1, device=delay.device) - delay[..., None]
    shares = (distance.square() / (-2 * spread**2)).softmax(2) if spread else 1 - distance.abs()
    return weight[..., None] * shares.relu()


def _leaky_step(x: Tensor, v: Tensor, decay: float) -> tuple[Tensor, Tensor]:
    z = _fire((v := x.add(v, alpha=decay)) - 1)
    return v * (1 - z.detach()), z


def delays_by_hand(
    device: str, *, compiled: bool, spread: float = 0.0, checking: bool = False
) -> Job:
    x, net = _delays_problem(device, spread, checking=checking)
    kernel, step = (
        torch.compile(f, dynamic=False) if compiled else f for f in (_kernel, _leaky_step)
    )
    decay = math.exp(-1 / 2)

    def run() -> dict[str, Tensor]:
        y = x
        for link in net.links:
            weights = kernel(link.weight, link.delay, spread)
            y = (
                conv1d(pad(y.permute(1, 2, 0), (_LONGEST, 0)), weights)
                .permute(2, 0, 1)
                .contiguous()
            )
            if link is not net.links[-1]:
                v, spikes = torch.zeros_like(y[0]), []
                for current in y.unbind(0):
                    v, z = step(current, v, decay)
                    spikes.append(z)
                y = torch.stack(spikes)
        return _answer(_mean_of_leaky(y, 15.0), net)

    return run


#: For each workload, ours and the peer's.
WORKLOADS = {
    "adaptive": (adaptive, adaptive_by_hand),
    "delays": (delays, delays_by_hand),
    "delays-spread": (partial(delays, spread=4.0), partial(delays_by_hand, spread=4.0)),
}


def check(name: str) -> str:
    """That the two compute the same, in float64."""
    ours, theirs = WORKLOADS[name]
    a, b = ours("cpu", checking=True)(), theirs("cpu", compiled=False, checking=True)()
    differences = {key: float(((a[key] - x).norm() / x.norm()).detach()) for key, x in b.items()}
    if not max(differences.values()) < 1e-9:
        raise RuntimeError(f"the peer of {name} computes something else: {differences}")
    return "In float64, " + " and ".join(
        f"the {k} differs by {x:.0e}" for k, x in differences.items()
    )
