"""Times contenders in turn, each in a process of its own, and checks that they agree."""

import multiprocessing
import os
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

#: Runs the workload once, and returns what all contenders must agree on.
Job = Callable[[], Mapping[str, object]]
#: Sets a contender up. It must be picklable.
Contender = Callable[[], Job]

#: The greatest relative difference, in the Euclidean norm, between two contenders' results. The
#: libraries round differently, so that in float32 a few spikes in a million differ.
TOLERANCE = 0.01
_REPEATS = 3
_job: Job


@dataclass
class Measurement:
    """One contender's figures: times in seconds, memory in bytes above the process's idle size."""

    first_call: float
    difference: float
    peak_memory: float = 0.0
    times: list[float] = field(default_factory=list)

    @property
    def median(self) -> float:
        return statistics.median(self.times)


def measure(
    contenders: Mapping[str, Contender], rounds: int, cache: str | None
) -> dict[str, Measurement]:
    """Measure them all. Results are compared with those of the first.

    Compilers keep their work under `cache`; with None, they start from nothing.
    """
    results: dict[str, Measurement] = {}
    with ExitStack() as stack:
        cache = cache or stack.enter_context(tempfile.TemporaryDirectory())
        workers, expected = {}, None
        for number, (name, contender) in enumerate(contenders.items()):
            worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            workers[name] = stack.enter_context(worker)
            first, answer = worker.submit(_start, contender, f"{cache}/{number}").result()
            expected = expected or answer
            results[name] = Measurement(first, _difference(answer, expected))
            if not results[name].difference <= TOLERANCE:
                raise RuntimeError(f"{name} computes something else: {results[name].difference=}")
        for _ in range(rounds):
            for name, worker in workers.items():
                time.sleep(0.05)  # Lets the threads of the one before go to sleep.
                times, results[name].peak_memory = worker.submit(_time).result()
                results[name].times += times
    return results


def _start(contender: Contender, cache: str) -> tuple[float, dict[str, np.ndarray]]:
    """Set up, and make the first call."""
    global _job, _idle
    os.environ.update(SPIKING_CACHE=cache, TORCHINDUCTOR_CACHE_DIR=cache)
    warnings.simplefilter("ignore")
    _job = contender()
    _idle = _memory("VmRSS")
    start = time.perf_counter()
    answer = _job()
    first = time.perf_counter() - start
    arrays = {k: np.array(x.detach() if torch.is_tensor(x) else x) for k, x in answer.items()}
    Path("/proc/self/clear_refs").write_text("5")  # Leaves the compiler's peak out.
    return first, arrays


def _time() -> tuple[list[float], float]:
    """A few calls, after one that brings the data back into the caches."""
    times = []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        _job()
        times.append(time.perf_counter() - start)
    return times[1:], _memory("VmHWM") - _idle


def _memory(key: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(key))


def _difference(answer: Mapping[str, np.ndarray], expected: Mapping[str, np.ndarray]) -> float:
    return max(
        float(np.linalg.norm(answer[k] - x) / np.linalg.norm(x)) for k, x in expected.items()
    )


def table(results: Mapping[str, Measurement], per_call: int = 1) -> str:
    """A Markdown table, in which each time is also a multiple of the first contender's."""
    ours = next(iter(results.values())).median
    lines = [
        "| Contender | Median | Quartiles | Ratio | Peak memory | First call | Difference |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name, each in results.items():
        low, middle, high = (1e3 * t / per_call for t in statistics.quantiles(each.times))
        lines.append(
            f"| {name} | {middle:.1f} ms | {low:.1f}–{high:.1f} | {each.median / ours:.2f}× "
            f"| {each.peak_memory / 2**20:.0f} MiB | {each.first_call:.1f} s "
            f"| {each.difference:.0e} |"
        )
    return "\n".join(lines)
