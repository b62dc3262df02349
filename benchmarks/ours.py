"""The gradient workloads in `spiking`."""

from collections.abc import Mapping
from typing import Any

import torch

import spiking as sp
from benchmarks.harness import Job
from benchmarks.problems import DECAY, THRESHOLD, Problem


class Adaptive(sp.NeuronModel):
    """`sp.ALIF`, as a user would write it."""

    tau: sp.Value = 10.0
    tau_adapt: sp.Value = 100.0
    adaptation: sp.Value = 0.1
    surrogate: sp.Surrogate = sp.STBP()

    def state(self) -> Mapping[str, sp.Value]:
        return {"v": 0.0, "a": 0.0}

    def step(self, s: Any, dt: torch.Tensor) -> None:
        v = s.v * torch.exp(-dt / self.tau) + s.input
        s.spikes = self.surrogate(v - (1 + s.a))
        s.v = torch.where(s.spikes > 0, 0.0, v)
        s.a = s.a * torch.exp(-dt / self.tau_adapt) + self.adaptation * s.spikes


LIF = sp.LIF(tau=1 / (1 - DECAY), method="euler", threshold=THRESHOLD, surrogate=sp.SuperSpike(1.0))


def network(task: Problem, model: sp.NeuronModel = LIF, engine: str = "auto") -> sp.Network:
    net = sp.Network(engine=engine)
    net.input = last = sp.Input(task.x.shape[2:])
    net.layers = torch.nn.ModuleList()
    for k, weight in enumerate(task.weights):
        if weight.ndim == 4:
            group = sp.NeuronGroup((len(weight), *last.shape[1:]), model)
            net.layers.extend([group, sp.Conv(last, group, 3, padding=1, weight=weight)])
            last = sp.NeuronGroup((len(weight), *(n // 2 for n in last.shape[1:])), sp.Rate())
            net.layers.extend([last, sp.Pool(group, last, 2)])
            continue
        group = sp.NeuronGroup(len(weight), model)
        net.layers.extend([group, sp.Dense(last, group, weight)])
        if k == 0 and task.recurrent is not None:
            net.layers.append(sp.Dense(group, group, task.recurrent))
        last = group
    net.readout = sp.Readout(last, "mean")
    return net


def job(task: Problem, model: sp.NeuronModel = LIF, engine: str = "auto") -> Job:
    """One forward and backward pass."""
    net = network(task, model, engine)
    return lambda: task.answer(net(task.x))


def stream(task: Problem) -> Job:
    """One step a call, without gradients."""
    live, frames = sp.Stream(network(task)), task.x.unbind(0)

    def run() -> dict[str, torch.Tensor]:
        live.reset()
        return {"spikes": torch.cat([live(x) for x in frames])}

    return run


def single_runs(task: Problem) -> Job:
    """The same without a `Stream`."""
    net, steps = network(task), task.x.split(1)

    @torch.no_grad()
    def run() -> dict[str, torch.Tensor]:
        state, spikes = None, []
        for x in steps:
            result = net.run(x, state=state)
            state = result.state
            spikes.append(result.output)
        return {"spikes": torch.cat(spikes)}

    return run
