"""One forward and backward pass of 256-256 LIF, over densities, batch sizes and run lengths.

Each cell has the reference engine's time, and then the fastest uncompiled peer's, as multiples of
that of engine="auto".
"""

import argparse
import statistics
import time
import warnings
from itertools import product

import torch

from benchmarks import ours, peers
from benchmarks.harness import Job
from benchmarks.problems import layers

DENSITIES = (0.01, 0.1, 0.3, 1.0)
SIZES = [
    (steps, batch)
    for steps, batch in product((1, 10, 100, 1000), (1, 16, 512))
    if steps * batch < 60_000
]


def medians(jobs: list[Job]) -> list[float]:
    """They take turns, at least three times and for at least half a second."""
    times: list[list[float]] = [[] for _ in jobs]
    for job in jobs:
        job()
    while len(times[0]) < 3 or sum(map(sum, times)) < 0.5:
        for job, found in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            found.append(time.perf_counter() - start)
    return [*map(statistics.median, times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    warnings.simplefilter("ignore")
    print(f"| Steps | Batch | {' | '.join(f'{100 * x:g} %' for x in DENSITIES)} |")
    print("|--:" * (2 + len(DENSITIES)) + "|")
    for steps, batch in SIZES:
        cells = []
        for density in DENSITIES:
            torch.manual_seed(0)
            task = layers(torch.rand(steps, batch, 256) < density, [256, 256]).to(device)
            jobs = [ours.job(task, engine=engine) for engine in ("auto", "reference")]
            jobs += (
                peers.torch_job(task, x, compiled=False)
                for x in ("SpikingJelly", "snnTorch", "Norse")
            )
            auto, reference, *others = medians(jobs)
            cells.append(f"{reference / auto:.1f}, {min(others) / auto:.1f}")
        print(f"| {steps} | {batch} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
