"""The `sparse` workload: the CUBA network of 4,000 neurons, for 1 s at dt 0.1 ms.

As a program, it builds and runs the same network with 100,000 neurons and 10 million synapses.
"""

import argparse
import resource
import statistics
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch

import spiking as sp
from benchmarks.harness import OWN_TIME, Job

DT, SEEDS = 0.1, 8


class Cuba(sp.LIF):
    """A neuron with two synaptic currents, each integrated exactly."""

    inputs = ("exc", "inh")
    tau_exc: sp.Value = 5.0
    tau_inh: sp.Value = 10.0

    def state(self) -> dict[str, sp.Value]:
        return {**super().state(), "g_exc": 0.0, "g_inh": 0.0}

    def step(self, s: Any, dt: torch.Tensor) -> None:
        def gain(tau: torch.Tensor) -> torch.Tensor:
            return tau / (tau - self.tau) * (self.decay(tau, dt) - self.decay(self.tau, dt))

        s.g_exc = s.g_exc * self.decay(self.tau_exc, dt) + s.exc
        s.g_inh = s.g_inh * self.decay(self.tau_inh, dt) + s.inh
        drive = s.g_exc * gain(self.tau_exc) - s.g_inh * gain(self.tau_inh)
        self.fire(s, self.charge(s.v, drive, dt), self.threshold, dt)


def network(size: int = 4000, p: float = 0.02, seed: int = 0) -> sp.Network:
    """Brian2 holds a voltage for one step fewer, which the refractory time makes up for."""
    torch.manual_seed(seed)
    net = sp.Network(DT, engine="fused")
    model = Cuba(20.0, v_rest=-49.0, threshold=-50.0, v_reset=-60.0, refractory=5.0 - DT)
    net.exc, net.inh = sp.NeuronGroup(size * 4 // 5, model), sp.NeuronGroup(size // 5, model)
    for post in (net.exc, net.inh):
        post.v = sp.random.uniform(-60, -50)
        net.add_module(f"{post.path}_spikes", sp.Readout(post, "sum"))
        for pre, weight in ((net.exc, 1.62), (net.inh, 9.0)):
            link = sp.Sparse(pre, post, p=p, weight=weight, target=pre.path)
            net.add_module(f"{pre.path}_to_{post.path}", link)
    return net.requires_grad_(False)


def rate(net: sp.Network) -> float:
    """Of all neurons, in Hz, over one second."""
    return torch.cat([*net(duration=1000.0).values()], 1).mean().item()


def ours(device: str) -> Job:
    net = network().to(device)

    def run() -> dict[str, object]:
        rate(net)
        return {}

    return run


def _brian2(python: str, target: str, seed: int = 0) -> Any:
    """A function that has Brian2 run once more, and returns its own time and the rate."""
    folder = tempfile.TemporaryDirectory()
    command = [python, Path(__file__).with_name("brian2_cuba.py"), target, str(seed), folder.name]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def run(keep: object = folder) -> list[float]:
        print(file=process.stdin, flush=True)
        return [*map(float, process.stdout.readline().split())]

    return run


def brian2(python: str, target: str) -> Job:
    run = _brian2(python, target)
    return lambda: {OWN_TIME: run()[0]}


def peers(python: str | None) -> dict[str, partial[Job]]:
    targets = {"Brian2, Cython": "cython", "Brian2, C++ standalone": "cpp_standalone"}
    return {name: partial(brian2, python, x) for name, x in targets.items() if python}


def compare_rates(device: str, python: str) -> str:
    """The networks are random and chaotic, so it is their mean rates that must agree."""
    found = {
        "spiking": [rate(network(seed=seed).to(device)) for seed in range(SEEDS)],
        "Brian2": [_brian2(python, "cython", seed)()[1] for seed in range(SEEDS)],
    }
    means = {k: (statistics.mean(x), statistics.stdev(x) / SEEDS**0.5) for k, x in found.items()}
    text = "; ".join(f"{name} {mean:.2f} ± {error:.2f} Hz" for name, (mean, error) in means.items())
    (a, error_a), (b, error_b) = means.values()
    if abs(a - b) > 3 * (error_a**2 + error_b**2) ** 0.5:
        raise RuntimeError(f"the rates differ: {text}")
    return f"\nMean rate over {SEEDS} networks, with its standard error: {text}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device, start = parser.parse_args().device, time.perf_counter()
    large = network(100_000, 0.001).to(device)
    synapses = sum(x.numel() for x in large.parameters())
    print(f"Built {synapses:,} synapses in {time.perf_counter() - start:.1f} s")
    for which in ("First", "Second"):
        start = time.perf_counter()
        print(f"{which} run of 1 s: {rate(large):.1f} Hz, in {time.perf_counter() - start:.1f} s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"Peak memory of the process: {peak / 1e9:.2f} GB")
