"""The `brunel` workload: 12,500 neurons with 1,250 synapses each, for 1 s at dt 0.1 ms.

It is model A of Brunel (2000) with g = 5 and twice the threshold's external rate. Every contender
records all spikes. `brunel_peers` has the same network for NEST and for Brian2.
"""

import json
import statistics
import subprocess
import time
from functools import partial
from pathlib import Path

import torch

import spiking as sp
from benchmarks.brunel_peers import DT, DURATION, EXCITATORY, NEURONS, Outcome, statistics_of

SEEDS = 4


def simulate(device: str, seed: int = 0) -> Outcome:
    """Building takes in one step, as that is when the synapses are sorted for the kernel."""
    torch.manual_seed(seed)
    start, net = time.perf_counter(), sp.Network(DT, engine="fused")
    net.cells = cells = sp.NeuronGroup(
        NEURONS, sp.LIF(20.0, threshold=20.0, v_reset=10.0, refractory=2.0)
    )
    net.noise = sp.NeuronGroup(NEURONS, sp.PoissonSource(20_000.0, counts=True))
    net.drive = sp.OneToOne(net.noise, cells, 0.1)
    net.exc = sp.Sparse(cells[:EXCITATORY], cells, indegree=1000, weight=0.1, delay=1.5)
    net.inh = sp.Sparse(cells[EXCITATORY:], cells, indegree=250, weight=-0.5, delay=1.5)
    with torch.no_grad():
        net.to(device).run(steps=1, record_events="cells.spikes")
        built = time.perf_counter()
        events = net.run(duration=DURATION, record_events="cells.spikes")["cells.spikes"]
    steps, _, neurons = events.indices().cpu().numpy()
    return Outcome(built - start, time.perf_counter() - built, *statistics_of(steps * DT, neurons))


def _peer(python: str, name: str, seed: int = 0) -> Outcome:
    command = [python, Path(__file__).with_name("brunel_peers.py"), name]
    command += str(seed), str(torch.get_num_threads())
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return Outcome(*json.loads(printed.splitlines()[-1]))


def report(device: str, pythons: dict[str, str]) -> tuple[str, dict[str, float]]:
    """A table over some seeds, and each contender's time to run. They take turns."""
    contenders = {"spiking": partial(simulate, device)}
    contenders |= {name: partial(_peer, python, name) for name, python in pythons.items()}
    simulate(device)  # Compiles the kernels.
    turns = [{name: run(seed) for name, run in contenders.items()} for seed in range(SEEDS)]
    lines = ["| Contender | Build | Run | Ratio | Rate | Irregularity |", "|---" + "|--:" * 5 + "|"]
    times, spreads = {}, {}
    for name in contenders:
        build, run, *measures = zip(*(turn[name] for turn in turns), strict=True)
        times[name] = statistics.median(run)
        spreads[name] = [(statistics.mean(x), statistics.stdev(x)) for x in measures]
        lines.append(
            f"| {name} | {statistics.median(build):.1f} s | {times[name]:.1f} s "
            f"| {times[name] / times['spiking']:.1f}× "
            "| {:.2f} ± {:.2f} Hz | {:.3f} ± {:.3f} |".format(*spreads[name][0], *spreads[name][1])
        )
    for name, found in spreads.items():
        for (a, spread_a), (b, spread_b) in zip(found, spreads["spiking"], strict=True):
            if abs(a - b) > 3 * max(spread_a, spread_b):
                raise RuntimeError("\n".join([f"{name} fires in another way:", *lines]))
    return "\n".join(lines), times
