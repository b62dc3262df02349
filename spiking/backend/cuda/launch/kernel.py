"""A part's time loop on CUDA, and the ways of running it that are worth a try."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from spiking.backend.cuda.launch.binding import Binding
from spiking.backend.cuda.launch.graphs import Graphs
from spiking.backend.cuda.launch.memory import Memory
from spiking.backend.cuda.launch.tiling import MOST_PROGRAMS, NEURONS_PER_MEMBER, grid_of
from spiking.backend.cuda.write.generator import Ownership, write
from spiking.backend.cuda.write.source import Kernel
from spiking.backend.graph.nodes import Node, Trait
from spiking.backend.run.reference import Span
from spiking.backend.run.target import run_once
from spiking.backend.schedule.part import Part
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.schedule.sparsity import Visits
from spiking.backend.shapes import sample_size
from spiking.backend.tensors import Derived

#: The elements that a program visits in a step. Up to the first, one kernel is sure to be faster
#: than the launches of a step; from the second on, it is sure to be slower.
NARROW, WIDE = 1 << 16, 1 << 22
#: For that estimate, one synapse in this many is active.
_SPARSENESS = 16


@dataclass(frozen=True)
class Way:
    """A way to run a part and its backward pass, as `write` has them."""

    wide: bool
    scatters: bool

    def __call__(self, part: Part, dtype: torch.dtype) -> "TimeLoop":
        return TimeLoop(part, dtype, self)


def ways(part: Part, batch: int) -> list[Way]:
    """Those that might be the fastest, the likeliest first."""
    plan, scatters = StepPlan(part), not torch.are_deterministic_algorithms_enabled()
    one_kernel, launches = Way(False, scatters), Way(True, scatters)
    if plan.elementwise:
        return [Way(wide=False, scatters=True)]
    code = write(plan, scatters=scatters)
    work = _work(plan, 1 if plan.parallel else batch)
    if code.ownership is Ownership.NEURONS:
        work //= min(MOST_PROGRAMS, -(-max(code.source.axes) // NEURONS_PER_MEMBER))
    if work >= WIDE or code.ownership is Ownership.SWEEP:
        return [launches]
    return [one_kernel] if work <= NARROW else [one_kernel, launches]


def _work(plan: StepPlan, samples: int) -> int:
    weights = (x.inputs[1] for x in plan.part.nodes if x.op.has(Trait.WEIGHTED))
    work = samples * sum(sample_size(x.shape) for x in weights) // _SPARSENESS
    for loop in plan.loops:
        for space in (sweep.space for sweep in loop.sweeps):
            size = space.size * (samples if space.per_sample else 1)
            work += size if loop.visits is Visits.ALL else size // _SPARSENESS**2
    return work


def manner(part: Part) -> str:
    """How a part runs, for `explain`. That may depend on the batch, which is not known there."""
    plan, found = StepPlan(part), ways(part, 1)
    first, *others = (write(plan, wide=way.wide).ownership.value for way in found)
    if others:
        return f"{first}; or {others[0]}, if that proves faster"
    if plan.parallel or plan.elementwise or found[0].wide:
        return first
    return f"{first}; or for a large batch {Ownership.SWEEP.value}"


class TimeLoop:
    """That of a part, for one dtype. Gradients are the job of `run.fused`."""

    def __init__(self, part: Part, dtype: torch.dtype, way: Way) -> None:
        self.part, self._plan = part, StepPlan(replace(part, replay=None))
        self._replay = part.replay and way(part.replay, dtype)
        self._code = write(self._plan, wide=way.wide, scatters=way.scatters)
        self._numbers: dict[torch.device, Tensor] = {}
        self._lists: dict[object, Derived] = defaultdict(Derived)
        self._graphs = Graphs()

    def bind(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> Binding:
        """See `run.target.TimeLoop`."""
        plan, code = self._plan, self._code
        if self._replay:
            values = {**values, **run_once(self._replay, values, carried, span)[0]}
        if span.device not in self._numbers:
            numbers = [node.options["value"] for node in code.source.numbers] or [0]
            self._numbers[span.device] = torch.tensor(numbers, dtype=span.dtype, device=span.device)
        grids = {
            k: grid_of(each, code, plan, span.batch)
            for k, each in enumerate(code.launches)
            if isinstance(each, Kernel)
        }
        programs = max(grid.programs for grid in grids.values())
        with torch.no_grad():
            memory = Memory(plan, values, carried, span, programs, self._lists)
            numbers_there = self._numbers[span.device]
            return Binding(plan.part, code, grids, memory, numbers_there, self._graphs, span)
