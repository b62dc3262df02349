"""What can be measured of the CUDA path without a GPU.

    python -m benchmarks.cuda_host

Networks on PyTorch's meta device go through Triton's real launcher and compiler; only the driver's
last call is left out. That gives each kernel's resources, from the assembler, and the launches and
the host's time of a run. A launch is a generated kernel, or a PyTorch operation that is neither a
view nor an allocation. Meta operations take other times than CUDA's, so a loop written by hand is
timed on CPU tensors of one element, where PyTorch's dispatch is all that is left.
"""

import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import spiking as sp
from benchmarks import ours
from benchmarks.problems import DECAY, problem
from spiking.backend import targets
from spiking.backend.cuda import compiler
from spiking.backend.cuda.launch import kernel

Job = Callable[[], object]


class Resources(NamedTuple):
    """Registers are for each thread; spills and shared memory are in bytes."""

    registers: int
    spills: int
    shared: int


@contextmanager
def simulated(capability: int) -> Iterator[list[Any]]:
    """Gives the list of the kernels that are compiled within it."""
    from triton.backends.compiler import GPUTarget
    from triton.compiler.compiler import CompiledKernel
    from triton.runtime import driver

    class Driver:
        get_current_device = get_current_stream = staticmethod(lambda *_: 0)
        get_current_target = staticmethod(lambda: GPUTarget("cuda", capability, 32))

    def load(compiled: Any) -> None:
        if compiled._run is None:
            compiled._run = lambda *_: None
            made.append(compiled)

    made: list[Any] = []
    compiler.compile_kernel.cache_clear()
    with (
        mock.patch.object(driver, "_active", Driver()),
        mock.patch.object(CompiledKernel, "_init_handles", load),
        mock.patch.object(compiler, "has_values", return_value=True),
        mock.patch.dict(targets.TARGETS, meta=targets.CUDA),
    ):
        yield made


def resources(compiled: Any) -> Resources:
    from triton import knobs

    ptx = compiled.asm["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "kernel.ptx")).write_text(ptx)
        target = re.findall(r"\.target (\w+)", ptx)[0]
        command = [knobs.nvidia.ptxas.path, "-v", "--fmad=false", f"-arch={target}", source]
        said = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    registers, spills = (
        re.findall(rf"(\d+) {x}", said)[0] for x in ("registers", "bytes spill st")
    )
    return Resources(int(registers), int(spills), compiled.metadata.shared)


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        free = any(word in function.name() for word in ("empty", "_unsafe_view", "lift_fresh"))
        self.count += not (function.is_view or free)
        return function(*args, **kwargs or {})


def launches(job: Job) -> int:
    job()
    with mock.patch.object(compiler, "launch") as launch, Counter() as counter:
        job()
    return counter.count + launch.call_count


def milliseconds(job: Job) -> float:
    times = []
    for _ in range(10):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times)


def training(name: str, steps: int) -> Job:
    task = problem(name, "").to("meta")
    return ours.job(replace(task, x=task.x.new_empty(steps, *task.x.shape[1:])), engine="fused")


def digit(steps: int, *, neurons: int = 400, every: Any = "run", competing: bool = True) -> Job:
    net = sp.DiehlCook(neurons=neurons, engine="fused")
    net.input.encoder, net.norm.every = None, every
    if not competing:
        del net.inhibition
    net, x = net.to("meta"), torch.empty(steps, 1, 784, device="meta")
    return lambda: net(x)


def by_sweeps(job: Job) -> Job:
    return mock.patch.object(kernel, "WIDE", 0)(lambda: job())


def delays() -> Job:
    net = sp.Sequential(sp.Input(700), torch.nn.Linear(700, 256), sp.LIF(), engine="fused")
    net[1].delay = sp.Learnable(sp.random.uniform(0, 25))
    net, x = net.to("meta"), torch.empty(100, 256, 700, device="meta", requires_grad=True)
    return lambda: net(x).sum().backward()


def recurrent_by_hand(steps: int) -> Job:
    """The hidden layer alone, with its input's product hoisted, and a plain surrogate."""
    currents, weight = (torch.ones(*x, requires_grad=True) for x in ((steps, 1, 1), (1, 1)))

    def run() -> None:
        v = fired = torch.zeros(1, 1)
        history = []
        for x in currents.unbind(0):
            v = torch.addmm(x, fired, weight).add(v, alpha=DECAY)
            soft = torch.nn.functional.softsign(v - 1)
            history.append(fired := (v >= 1).float() + soft - soft.detach())
            v = v.masked_fill(v >= 1, 0)
        torch.stack(history).sum().backward()

    return run


def digit_by_hand(steps: int) -> Job:
    """`DiehlCook`'s step, with plain inhibition."""

    def run() -> None:
        w, theta, v, hold, fired, pre, post = torch.zeros(7, 1, 1).unbind(0)
        for x in torch.ones(steps, 1, 1).unbind(0):
            free, current = hold <= 0, torch.addmm(fired - fired.sum(), x, w.T, beta=120)
            v = torch.where(free, current.add_(v, alpha=0.99), v)
            fires = free & (v >= theta + 13)
            fired = fires.float()
            v.masked_fill_(fires, 0)
            hold.sub_(1).masked_fill_(fires, 5)
            theta.mul_(0.9999).add_(fired, alpha=0.05)
            pre.mul_(0.95).masked_fill_(x > 0, 1)
            post.mul_(0.95).masked_fill_(fires, 1)
            w.addmm_(post.T, x, alpha=-1e-4).clamp_(0, 1).addmm_(fired.T, pre, alpha=1e-2).clamp_(
                0, 1
            )

    return run


#: Each at its real size.
WORKLOADS: dict[str, Callable[[], Job]] = {
    "`long`": lambda: training("long", 500),
    "`recurrent`": lambda: training("recurrent", 250),
    "`stdp`": lambda: digit(250),
    '`stdp`, `every="step"`': lambda: digit(250, every="step"),
    "`stdp` without competition": lambda: digit(250, competing=False),
    "`stdp` with 6,400 neurons, as launches": lambda: by_sweeps(digit(2, neurons=6400)),
    "700→256 with learned delays": delays,
}


def main() -> None:
    print("| Workload | Kernels | Registers, sm_80 | sm_90 | Spills | Shared memory |")
    print("|---" + "|--:" * 5 + "|")
    for title, make in WORKLOADS.items():
        used = []
        for capability in (80, 90):
            with simulated(capability) as made:
                make()()
            used.append([resources(each) for each in made])
        registers = " | ".join(str(max(x.registers for x in each)) for each in used)
        _, spills, shared = map(max, zip(*used[0], *used[1], strict=True))
        print(f"| {title} | {len(made)} | {registers} | {spills} B | {shared:,} B |", flush=True)

    print("\n| Workload | Steps | Launches | Host's time | By hand: launches | Host's time |")
    print("|---" + "|--:" * 5 + "|")
    pairs = {
        "recurrent": (lambda steps: training("recurrent", steps), recurrent_by_hand),
        "stdp": (digit, digit_by_hand),
    }
    with simulated(80):
        for name, makers in pairs.items():
            for steps in (250, 1000):
                jobs = (make(steps) for make in makers)
                cells = (f"{launches(job):,} | {milliseconds(job):.1f} ms" for job in jobs)
                print(f"| `{name}` | {steps:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
