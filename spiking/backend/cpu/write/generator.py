"""Writes the source of a part's time loop, sweep by sweep.

In the source, t counts steps, b samples, j rows and i lanes, and n elements remain in the row.
"""

from spiking.backend.cpu.write.calls import ROUTINES
from spiking.backend.cpu.write.lists import write_list_loop
from spiking.backend.cpu.write.matrices import MatrixLoop
from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.source import Source, call
from spiking.backend.cpu.write.vectors import VectorLoop
from spiking.backend.schedule.loops import Loop
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.schedule.sparsity import Visits


def write(plan: StepPlan, vector_lanes: int) -> tuple[Source, str]:
    """The arguments and the text of the kernel that follows a plan."""
    source, replay = Source(vector_lanes), plan.part.replay
    for phase in plan.phases:
        at = Places(phase, source, replay.outputs if replay else ())
        _start_transients(at)
        with source.over_time(backwards=phase.part.backwards):
            for loop in phase.loops:
                source.line(f"# {', '.join(dict.fromkeys(node.op.name for node in loop.nodes))}")
                _write_loop(at, loop)
        for weights in at.mirrored:
            source.preamble.append(f"if not done: {call('open_mirror', *at.mirror(weights))}")
            source.ending.append(call("close_mirror", *at.mirror(weights), "not done"))
    return source, source.text(lanes=plan.shared_lanes)


def _start_transients(at: Places) -> None:
    """Each tile sets these for itself."""
    part = at.plan.part
    for carry in (each for each in part.carries if each.name in part.transient):
        state, size = at.value(carry.read, "b"), at.size(carry.read)
        if at.plan.elementwise and size != "1":
            state, size = f"{state}[i0:]", "i1 - i0"
        with at.source.block("for b in range(b0, b1)"):
            at.source.line(call("fill", state, size, at.source.number(carry.initial)))


def _write_loop(at: Places, loop: Loop) -> None:
    sweep = loop.sweeps[0]
    if sweep.is_routine:
        [node] = sweep.nodes
        ROUTINES[node.op](at, node)
    elif loop.follows_list:
        write_list_loop(at, loop)
    elif sweep.space.rows > 1 or len(loop.sweeps) > 1 or loop.visits is not Visits.ALL:
        MatrixLoop(at, loop).write()
    else:
        VectorLoop(at, sweep).for_all_samples()
