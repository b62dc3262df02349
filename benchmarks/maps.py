"""The workloads with a convolution on a cycle, beside plain PyTorch loops.

`conv-recurrent`: 16 recurrent 3×3 maps of 32×32, 30 steps, batch 16, forwards and backwards.
`conv-stdp`: the first layer of Kheradpisheh's network, learning from one digit at a time.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

import spiking as sp
from benchmarks.harness import Job
from benchmarks.ours import LIF
from benchmarks.problems import DECAY, THRESHOLD, digits

DIGITS, _STEPS, _MAPS, _WINNERS, _RADIUS, _THRESHOLD = 10, 15, 32, 5, 2, 10.0


def _on_grid(x: Tensor) -> Tensor:
    """Sums of such values are exact, in whatever order they are added."""
    return (x * 2**12).round() / 2**12


def _recurrent_problem(device: str) -> tuple[Tensor, nn.Conv2d]:
    """Currents under which about a tenth of the neurons fire in a step, and the feedback."""
    torch.manual_seed(0)
    x = _on_grid(0.35 * torch.rand(30, 16, 32, 32, 16)).movedim(-1, 2)
    feedback = nn.Conv2d(16, 16, 3, padding=1, bias=False)
    feedback.weight.data = _on_grid(feedback.weight.data)
    return x.to(device), feedback.to(device, memory_format=torch.channels_last)


def _answer(rates: Tensor, feedback: nn.Conv2d) -> dict[str, Tensor]:
    [gradient] = torch.autograd.grad(rates.square().mean(), feedback.weight)
    return {"rates": rates, "gradient": gradient}


def recurrent(device: str) -> Job:
    x, feedback = _recurrent_problem(device)
    layers = sp.Input(x.shape[2:]), sp.Recurrent(LIF, feedback)
    net = sp.Sequential(*layers, readout="mean", engine="fused").to(device)
    return lambda: _answer(net(x), feedback)


def _recurrent_step(x: Tensor, v: Tensor, last: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    v = (x + conv2d(last, weight, padding=1)).add(v, alpha=DECAY)
    soft, fires = nn.functional.softsign(v - THRESHOLD), v >= THRESHOLD
    return v.masked_fill(fires, 0), fires + (soft - soft.detach())


def recurrent_by_hand(device: str, *, compiled: bool) -> Job:
    x, feedback = _recurrent_problem(device)
    step = torch.compile(_recurrent_step, dynamic=False) if compiled else _recurrent_step

    def run() -> dict[str, Tensor]:
        v = last = total = torch.zeros_like(x[0])
        for current in x.unbind(0):
            v, last = step(current, v, last, feedback.weight)
            total = total + last
        return _answer(total / len(x), feedback)

    return run


def _stdp_problem(data: str, device: str) -> tuple[list[Tensor], Tensor]:
    """Each digit's spikes, and the first weights."""
    torch.manual_seed(0)
    contrast = sp.DifferenceOfGaussians(threshold=0.2, radius=8)(
        digits(data, DIGITS).view(-1, 1, 28, 28)
    )
    spikes = sp.RankOrder()(contrast, _STEPS).to(device).split(1, 1)
    return [x.contiguous() for x in spikes], _on_grid(0.8 + 0.05 * torch.randn(_MAPS, 2, 5, 5)).to(
        device
    )


def stdp(data: str, device: str) -> Job:
    inputs, start = _stdp_problem(data, device)
    net = sp.Network(engine="fused")
    net.input, net.maps = (
        sp.Input((2, 28, 28)),
        sp.NeuronGroup((_MAPS, 28, 28), sp.FireOnce(_THRESHOLD)),
    )
    net.conv = sp.Conv(net.input, net.maps, 5, padding=2, weight=start)
    net.inhibition = sp.WinnerTakeAll(net.maps, 1e6, axis=0)
    net.winners = sp.KWinners(net.maps, _WINNERS, radius=_RADIUS)
    net.rule = sp.OrderSTDP(net.conv, winners=net.winners)
    net.to(device)

    def run() -> dict[str, Tensor]:
        for x in inputs:
            net(x)
        return {"change": net.conv.weight - start}

    return run


def _compete(x: Tensor, v: Tensor, taken: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
    """Gives v, the positions that have fired, and at each new one its map and that one's v."""
    v = v + conv2d(x, weight, padding=2)[0]
    best, maps = v.max(0)
    fires = (best >= _THRESHOLD) & ~taken
    return v, taken | fires, maps, best * fires


def stdp_by_hand(data: str, device: str, *, compiled: bool) -> Job:
    """It stops choosing, but not stepping, once a digit has its winners."""
    inputs, start = _stdp_problem(data, device)
    compete, weight = (
        torch.compile(_compete, dynamic=False) if compiled else _compete,
        start.clone(),
    )

    def learn(spikes: Tensor) -> None:
        v, taken = start.new_zeros(_MAPS, 28, 28), start.new_zeros(28, 28, dtype=torch.bool)
        fired, winners = nn.functional.pad(2 * spikes.cumsum(0)[:, 0] - 1, [2] * 4), []
        for x, sign in zip(spikes, fired, strict=True):
            v, taken, maps, bids = compete(x, v, taken, weight)
            done = 0
            while len(winners) < _WINNERS and bids.any():
                for k, row, column in winners[done:]:
                    near = (slice(max(0, n - _RADIUS), n + _RADIUS + 1) for n in (row, column))
                    bids[tuple(near)], bids[maps == k] = 0, 0
                done, best = len(winners), bids.max()
                if best > 0:
                    places = (bids == best).nonzero().tolist()
                    winners.append(winner := min((int(maps[y, x]), y, x) for y, x in places))
                    w, window = weight[winner[0]], sign[:, winner[1] :, winner[2] :][:, :5, :5]
                    w.add_((3.5e-3 * window + 0.5e-3 * window.abs()) * w * (1 - w)).clamp_(0, 1)

    def run() -> dict[str, Tensor]:
        for spikes in inputs:
            learn(spikes)
        return {"change": weight - start}

    return run
