"""How time and peak memory grow when a job is made ten times as large. Each has its own process."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

import spiking as sp
from benchmarks.harness import idle_size, memory

#: A title, and the two sizes.
CASES = {
    "steps": ("Training, steps", 1000),
    "recompute": ("The same with recompute=True", 1000),
    "inference": ("No gradients, steps", 10_000),
    "batch": ("Training, batch", 64),
    "synapses": ("Sparse, synapses", 400_000),
    "groups": ("Training, groups", 50),
    "psp": ("Non-linear psp, kernel weights", 40),
}


def build(case: str, size: int) -> tuple[sp.Network, torch.Tensor, dict[str, object]]:
    net, width = sp.Network(), 32 if case == "groups" else 4000 if case == "synapses" else 256
    net.input = last = sp.Input((32, 32) if case == "psp" else width, sp.Poisson(50.0))
    for k in range(size if case == "groups" else 1):
        group = sp.NeuronGroup(last.shape, sp.LIF())
        if case == "psp":
            link = sp.SharedProjection(last, group, operation="max").convolve(
                torch.rand(20, size // 20)
            )
        else:
            link = (
                sp.Sparse(last, group, indegree=size // width)
                if case == "synapses"
                else sp.Dense(last, group)
            )
        net.add_module(f"group{k}", last := group)
        net.add_module(f"link{k}", link)
    net.readout = sp.Readout(last, "mean")
    net.requires_grad_(case not in ("inference", "synapses"))
    steps = size if case in ("steps", "recompute", "inference") else 20 if case == "psp" else 200
    x = torch.rand(size if case == "batch" else 16, *net.input.shape)
    return net, x, {"steps": steps, "recompute": case == "recompute"}


def measure(case: str, size: int, device: str) -> tuple[float, float, float]:
    """The seconds to build and run one step, and a whole run's seconds and MiB above idle."""

    def run(net: sp.Network, x: torch.Tensor, options: dict[str, object]) -> None:
        y = net.to(device)(x.to(device), **options).sum().cpu()
        if y.requires_grad:
            y.backward()

    run(*build(case, CASES[case][1]))  # Loads the kernels.
    start = time.perf_counter()
    net, x, options = build(case, size)
    run(net, x, {**options, "steps": 1})
    first, idle = time.perf_counter() - start, idle_size()
    Path("/proc/self/clear_refs").write_text("5")
    run(net, x, options)
    start = time.perf_counter()
    run(net, x, options)
    return first, time.perf_counter() - start, (memory("VmHWM") - idle) / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    print("| Job | Size | Building, s | Run, s | Peak memory, MiB |\n|---|--:|--:|--:|--:|")
    for case, (title, size) in CASES.items():
        found = []
        for each in (size, 10 * size):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
                found.append(worker.submit(measure, case, each, device).result())
        cells = (f"{a:.3g} → {b:.3g}" for a, b in zip(*found, strict=True))
        print(f"| {title} | {size:,} → {10 * size:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
