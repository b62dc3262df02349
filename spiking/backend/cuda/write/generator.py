"""Writes the kernels of a part, for one way of dividing its work among programs.

No program ever waits for another. So where one needs what another has made within a run, a kernel
has to end. `schedule.barriers` finds those points, as it does for a team of threads on the CPU.
"""

import enum
from typing import NamedTuple

from spiking.backend.cuda.write.calls import ROUTINES
from spiking.backend.cuda.write.elementwise import Elementwise
from spiking.backend.cuda.write.lines import Line
from spiking.backend.cuda.write.places import Places, is_timed
from spiking.backend.cuda.write.source import Array, Kernel, Source, Stage
from spiking.backend.cuda.write.synapses import write_loop
from spiking.backend.graph.nodes import Node
from spiking.backend.schedule.barriers import barriers
from spiking.backend.schedule.plan import StepPlan


class Ownership(enum.Enum):
    """What a program has. The value describes it to the user."""

    ELEMENTS = "one elementwise kernel that loops over time"
    SAMPLE = "one kernel that loops over time, with a program for each sample"
    NEURONS = "one kernel that loops over time, with a program for each block of neurons"
    ALL = "one kernel that loops over time, as a single program"
    SWEEP = "a few launches in each step, replayed as a CUDA graph"


class Call(NamedTuple):
    """An operation that PyTorch does between two kernels."""

    node: Node
    operands: list[Array]
    result: Array


class Code(NamedTuple):
    """For `Ownership.SWEEP` the launches of one step; otherwise the one kernel of all steps."""

    ownership: Ownership
    source: Source
    launches: list[Kernel | Call]


def write(plan: StepPlan, *, wide: bool = False, scatters: bool = True) -> Code:
    """One kernel for all steps, unless that cannot be done or the part is too `wide` for it.

    Args:
        scatters: Events may add to their targets in any order.
    """
    if plan.elementwise:
        return _elementwise(plan)
    scatters = scatters and not plan.part.backwards  # Gradients are seldom zero.
    routines = (sweep.nodes[0].op for sweep in plan.sweeps if sweep.is_routine)
    if wide or not all(op in ROUTINES for op in routines):
        return _by_sweeps(Places(plan, Source(team=True, by_samples=True), scatters=scatters))
    if plan.parallel:
        ownership, source = Ownership.SAMPLE, Source(by_samples=True)
    else:
        ownership, source = Ownership.NEURONS, Source(team=True)
    _write_stages(Places(plan, source, scatters=scatters))
    if source.team and barriers([stage.accesses for stage in source.stages]):
        ownership, source = Ownership.ALL, Source()
        _write_stages(Places(plan, source, scatters=scatters))
    step = [line for stage in source.stages for line in stage.lines]
    kernel = source.kernel([_all_steps(plan, step)], owns_sample=plan.parallel)
    return Code(ownership, source, [kernel])


def _elementwise(plan: StepPlan) -> Code:
    tile = Elementwise(Places(plan, source := Source()))
    kernel = source.kernel([*tile.before, _all_steps(plan, tile.step), *tile.after])
    return Code(Ownership.ELEMENTS, source, [kernel])


def _write_stages(at: Places) -> dict[int, list[Call]]:
    """Returns the calls of PyTorch, by the number of the stage that they come before."""
    calls: dict[int, list[Call]] = {}
    for loop in at.plan.loops:
        node = loop.nodes[0]
        if not loop.sweeps[0].is_routine:
            write_loop(at, loop)
        elif node.op in ROUTINES:
            ROUTINES[node.op](at, node)
        else:  # In a graph, only kernels know which step it is.
            operands = [at.copy(x) if is_timed(at.array(x)) else at.array(x) for x in node.inputs]
            calls.setdefault(len(at.source.stages), []).append(Call(node, operands, at.array(node)))
    return calls


def _by_sweeps(at: Places) -> Code:
    source, calls = at.source, _write_stages(at)
    waits = barriers([stage.accesses for stage in source.stages])
    launches: list[Kernel | Call] = []
    group: list[Stage] = []
    for k, stage in enumerate([*source.stages, None]):
        is_unlike = not stage or (group and stage.owns_sample != group[0].owns_sample)
        if group and (is_unlike or k in waits or k in calls):
            step = _one_step(at.plan, [line for each in group for line in each.lines])
            launches.append(source.kernel(step, owns_sample=group[0].owns_sample))
            group = []
        launches += calls.get(k, [])
        group += [stage] if stage else []
    return Code(Ownership.SWEEP, source, launches)


def _all_steps(plan: StepPlan, step: list[Line]) -> Line:
    """`start` steps have been done by earlier launches."""
    clock = [Line("now = start.to(tl.int64) + done"), _time(plan, "now - start")]
    return Line("for done in range(steps)", body=[*clock, *step])


def _one_step(plan: StepPlan, step: list[Line]) -> list[Line]:
    """The clock has the count of steps from which `start` counts, and the one at which to stop."""
    guarded = Line("if now < tl.load(clock + 1)", body=[_time(plan, "now % steps"), *step])
    return [Line("now = tl.load(clock) + start"), guarded]


def _time(plan: StepPlan, done: str) -> Line:
    return Line(f"t = steps - 1 - ({done})" if plan.part.backwards else f"t = {done}")
