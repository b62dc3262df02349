"""Times contenders in turn, each in a process of its own, and checks that they agree."""

import ctypes
import gc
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

import spiking as sp

#: Runs the workload once, and returns what the contenders must agree on, if they are compared.
Job = Callable[[], Mapping[str, object]]
#: Sets a contender up. It must be picklable.
Contender = Callable[[], Job]

#: The greatest relative difference, in the Euclidean norm, between two contenders' results. The
#: libraries round differently, so that in float32 a few spikes in a million differ.
TOLERANCE = 0.01
#: A job that runs elsewhere may return its own time in seconds under this key, and nothing else.
OWN_TIME = "seconds"
#: Under this key a job may return the bytes that it saves for the backward pass.
SAVED = "saved"
_REPEATS = 3
_job: Job
_idle: int


@dataclass
class Measurement:
    """One contender's figures: times in seconds, and memory in bytes.

    Attributes:
        saved: What autograd keeps for the backward pass, if the job says.
        peak_memory: What a call takes above the process's idle size; on a GPU, of its memory.
    """

    first_call: float
    saved: float | None
    difference: float | None
    peak_memory: float = 0.0
    times: list[float] = field(default_factory=list)


def measure(
    contenders: Mapping[str, Contender],
    rounds: int,
    cache: str | None,
    tolerance: float = TOLERANCE,
) -> dict[str, Measurement]:
    """Measure them all. Results are compared with those of the first.

    Every compiler starts from nothing, except that `torch.compile` may use the folder `cache`.
    """
    results: dict[str, Measurement] = {}
    with ExitStack() as stack:
        empty = stack.enter_context(tempfile.TemporaryDirectory())
        workers, expected = {}, None
        for number, (name, contender) in enumerate(contenders.items()):
            worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            workers[name] = stack.enter_context(worker)
            folders = f"{empty}/{number}", f"{cache or empty}/{number}"
            first, answer = worker.submit(_start, contender, *folders).result()
            saved = float(answer.pop(SAVED)) if SAVED in answer else None
            expected = expected or answer
            results[name] = Measurement(
                first, saved, _difference(answer, expected) if answer else None
            )
            if not (results[name].difference or 0) <= tolerance:
                raise RuntimeError(f"{name} computes something else: {results[name].difference=}")
        for _ in range(rounds):
            for name, worker in workers.items():
                time.sleep(0.05)  # Lets the threads of the one before go to sleep.
                times, results[name].peak_memory = worker.submit(_time).result()
                results[name].times += times
    return results


def _start(contender: Contender, ours: str, theirs: str) -> tuple[float, dict[str, np.ndarray]]:
    """Set up, and make the first call."""
    global _job, _idle
    os.environ.update(SPIKING_CACHE=ours, TORCHINDUCTOR_CACHE_DIR=theirs)
    warnings.simplefilter("ignore")
    _job = contender()
    start = time.perf_counter()
    answer = _finished()
    first = time.perf_counter() - start
    arrays = {
        k: np.array(x.detach().cpu() if torch.is_tensor(x) else x)
        for k, x in answer.items()
        if k != OWN_TIME
    }
    del answer
    _idle = idle_size()
    Path("/proc/self/clear_refs").write_text("5")  # Leaves the compiler's peak out.
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
        _idle = torch.cuda.memory_allocated()
    return first, arrays


def _finished() -> Mapping[str, object]:
    answer = _job()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return answer


def _time() -> tuple[list[float], float]:
    """A few calls, after one that brings the data back into the caches."""
    times = []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        answer = _finished()
        times.append(answer.get(OWN_TIME) or time.perf_counter() - start)
    on_gpu = torch.cuda.is_initialized()
    return times[1:], (torch.cuda.max_memory_allocated() if on_gpu else memory("VmHWM")) - _idle


def idle_size() -> int:
    """With all that is kept for reuse given back, so that it counts towards the peak."""
    gc.collect()
    sp.empty_cache()
    ctypes.CDLL(None).malloc_trim(0)
    return memory("VmRSS")


def memory(key: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(key))


def _difference(answer: Mapping[str, np.ndarray], expected: Mapping[str, np.ndarray]) -> float:
    return max(
        float(np.linalg.norm(answer[k] - x) / np.linalg.norm(x)) for k, x in expected.items()
    )


def _rounded(ms: float) -> str:
    return f"{ms:.3g}" if ms < 100 else f"{ms:.0f}"


def table(results: Mapping[str, Measurement], items: Mapping[str, int]) -> str:
    """A Markdown table of times per item, each also as a multiple of the first contender's."""
    saves = any(each.saved for each in results.values())
    lines = [
        f"| Contender | Median | Quartiles | Ratio | Peak memory {'| Saved ' * saves}"
        "| First call | Difference |",
        "|---" + "|--:" * (6 + saves) + "|",
    ]
    ours = 0.0
    for name, each in results.items():
        low, middle, high = (1e3 * t / items.get(name, 1) for t in statistics.quantiles(each.times))
        ours = ours or middle
        difference = "–" if each.difference is None else f"{each.difference:.0e}"
        saved = f"| {each.saved / 2**20:.0f} MiB " if each.saved else "| – " * saves
        lines.append(
            f"| {name} | {_rounded(middle)} ms | {_rounded(low)}–{_rounded(high)} "
            f"| {middle / ours:.2f}× | {each.peak_memory / 2**20:.0f} MiB "
            f"{saved}| {each.first_call:.1f} s | {difference} |"
        )
    return "\n".join(lines)
