"""The `agent` workload: 64 inputs to 4 neurons under `RewardSTDP`, one step a call.

There is a reward in every step, so every step changes the weights.
"""

import math

import torch
from torch import Tensor

import spiking as sp
from benchmarks.harness import Job

STEPS, _TAU, _TAU_TRACE, _TAU_ELIGIBILITY, _RATE = 200, 10.0, 20.0, 100.0, 1e-4


def _problem(device: str) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """The weights, and each step's spikes and reward."""
    torch.manual_seed(0)
    spikes, rewards = (torch.rand(STEPS, 1, 64) < 0.1).float(), torch.randn(STEPS, 1, 1)
    frames = zip(spikes.to(device), rewards.to(device), strict=True)
    return 0.1 * torch.rand(4, 64).to(device), list(frames)


def ours(device: str) -> Job:
    start, frames = _problem(device)
    net = sp.Network(engine="fused")
    net.input, net.reward, net.cells = sp.Input(64), sp.Input(1), sp.NeuronGroup(4, sp.LIF(_TAU))
    net.fc = sp.Dense(net.input, net.cells, start)
    net.rule = sp.RewardSTDP(net.fc, reward=net.reward, learning_rate=_RATE, w_min=0.0, w_max=1.0)
    net.readout = sp.Readout(net.cells, "last")
    stream = sp.Stream(net.to(device))

    def run() -> dict[str, Tensor]:
        stream.reset()
        spikes = [stream({"input": x, "reward": reward}) for x, reward in frames]
        return {"spikes": torch.cat(spikes), "change": net.fc.weight - start}

    return run


def _step(
    x: Tensor, reward: Tensor, w: Tensor, v: Tensor, pre: Tensor, post: Tensor, e: Tensor
) -> tuple[Tensor, ...]:
    v = torch.addmm(v, x, w.T, beta=math.exp(-1 / _TAU))
    spikes = (v >= 1).float()
    pre, post = x.add(pre, alpha=math.exp(-1 / _TAU_TRACE)), post * math.exp(-1 / _TAU_TRACE)
    e = torch.addmm(e, post.T, x, beta=math.exp(-1 / _TAU_ELIGIBILITY), alpha=-1)
    e = e.addmm_(spikes.T, pre)
    w = torch.addcmul(w, e, reward, value=_RATE).clamp_(0, 1)
    return spikes, w, v.masked_fill_(v >= 1, 0), pre, post.add_(spikes), e


def by_hand(device: str, *, compiled: bool) -> Job:
    """The same equations for one sample, in as few PyTorch calls as we could find."""
    start, frames = _problem(device)
    step, weight = torch.compile(_step, dynamic=False) if compiled else _step, [start]

    @torch.no_grad()
    def run() -> dict[str, Tensor]:
        rest = (start.new_zeros(shape) for shape in ((1, 4), (1, 64), (1, 4), (4, 64)))
        state, spikes = [*weight, *rest], []
        for x, reward in frames:
            fired, *state = step(x, reward, *state)
            spikes.append(fired)
        weight[0] = state[0]
        return {"spikes": torch.cat(spikes), "change": state[0] - start}

    return run
