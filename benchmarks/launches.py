"""The kernel launches that a run would make on CUDA, counted on PyTorch's meta device.

A launch is a generated kernel, or a PyTorch operation that is neither a view nor an allocation.
"""

from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import spiking as sp
from benchmarks import ours, stdp
from benchmarks.problems import problem
from spiking.backend import targets
from spiking.backend.cuda import compiler


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        free = any(word in function.name() for word in ("empty", "_unsafe_view", "lift_fresh"))
        self.count += not (function.is_view or free)
        return function(*args, **kwargs or {})


def launches(job: Callable[[], object]) -> int:
    job()
    with mock.patch.object(compiler, "launch") as launch, Counter() as counter:
        job()
    return counter.count + launch.call_count


def digit(engine: str) -> Callable[[], object]:
    net = sp.DiehlCook(engine=engine)
    net.input.encoder, net.inhibition = None, sp.LateralInhibition(net.exc, 120.0)
    net, x = net.to("meta"), torch.empty(stdp.STEPS, 1, 784, device="meta")
    return lambda: net(x)


if __name__ == "__main__":
    targets.TARGETS["meta"] = targets.CUDA
    print("| Launches in a run | Fused | Reference |\n|---|--:|--:|")
    for name in ("long", "recurrent", "stdp"):
        engines = ("fused", "reference")
        jobs = (
            digit(x) if name == "stdp" else ours.job(problem(name, "").to("meta"), engine=x)
            for x in engines
        )
        print(f"| `{name}` | {' | '.join(f'{launches(job):,}' for job in jobs)} |")
