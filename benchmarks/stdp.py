"""The `stdp` workload: 784-400 with inhibition and normalisation, 250 steps a digit.

Every contender starts from a network that has already seen 3,000 digits, so that it fires as it
does for most of an epoch. The pair that is compared gets the same input spikes, and is set up to
mean the same: no random choice of one winner, a reset to rest, and input within the step.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import spiking as sp
from benchmarks.harness import Job
from benchmarks.problems import digits

STEPS, _INHIBITION, _SEEN = 250, 120.0, 3000
Start = dict[str, np.ndarray]


def digits_per_call(batch: int) -> int:
    return max(batch, 4)


def pretrained(data: str) -> Start:
    torch.manual_seed(0)
    net = sp.DiehlCook()
    for image in digits(data, _SEEN).split(1):
        net(image, steps=STEPS)
    return {name: value.numpy() for name, value in net.state_dict().items()}


def batches(data: str, batch: int, device: str, *, encode: bool = True) -> list[Tensor]:
    torch.manual_seed(0)
    images = digits(data, _SEEN + digits_per_call(batch))[_SEEN:].split(batch)
    encoder = sp.Poisson(1000, total_rate=12_800)
    return [(encoder(x, STEPS) if encode else x).to(device) for x in images]


def ours(
    data: str, start: Start, device: str, *, batch: int = 1, every: Any = "run", ready: bool = False
) -> Job:
    """With `ready`, it is `sp.DiehlCook` as it comes, with its encoder and its one winner."""
    net = sp.DiehlCook(engine="fused").to(device)
    net.load_state_dict({name: torch.tensor(value) for name, value in start.items()})
    net.norm.every = every
    if not ready:
        net.input.encoder, net.exc.v_reset = None, 0.0
        net.inhibition = sp.LateralInhibition(net.exc, _INHIBITION)
    inputs, before = (
        batches(data, batch, device, encode=not ready),
        net.fc.weight.detach().clone(),
    )
    compared = [batch == 1 and every == "run" and not ready]

    def run() -> dict[str, Tensor]:
        for x in inputs:
            net(x, steps=STEPS)
        return _changes(compared, net.fc.weight, before, net.exc.theta, start)

    return run


def bindsnet(
    data: str, start: Start, device: str, *, batch: int = 1, two_layers: bool = False
) -> Job:
    """`DiehlAndCook2015v2`, or with `two_layers` the model with inhibitory neurons, as it comes."""
    from bindsnet.models import DiehlAndCook2015, DiehlAndCook2015v2

    kind = DiehlAndCook2015 if two_layers else DiehlAndCook2015v2
    options = {"reduction": torch.sum} if batch > 1 else {}
    net = kind(
        784, n_neurons=400, inh=_INHIBITION, theta_plus=sp.DiehlCook().exc.theta_plus, **options
    ).to(device)
    layer = net.layers["Ae" if two_layers else "Y"]
    link = net.connections["X", "Ae" if two_layers else "Y"]
    weight = link.pipeline[0].value if two_layers else link.w
    before = torch.tensor(start["fc.weight"], device=device)
    weight.data.copy_(before.T)
    layer.theta.copy_(torch.tensor(start["exc.theta"]))
    if not two_layers:
        layer.one_spike = False
        layer.reset.copy_(layer.rest)
    inputs, compared = (
        [x.bool() for x in batches(data, batch, device)],
        [batch == 1 and not two_layers],
    )

    def run() -> dict[str, Tensor]:
        for x in inputs:
            net.run({"X": x}, time=STEPS, one_step=not two_layers)
            net.reset_state_variables()
        return _changes(compared, weight.T, before, layer.theta, start)

    return run


def _changes(
    pending: list[bool], weight: Tensor, before: Tensor, theta: Tensor, start: Start
) -> dict[str, Tensor]:
    """What the first call has learned, for the contenders that are compared."""
    if not (pending and pending.pop()):
        return {}
    return {"weight": weight - before, "theta": theta.cpu() - torch.tensor(start["exc.theta"])}
