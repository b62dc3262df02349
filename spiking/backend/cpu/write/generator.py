"""Writes the source of a part's time loop, sweep by sweep.

In the source, t counts steps, b samples, j rows and i lanes, and n elements remain in the row.
"""

from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.source import Buffer, Role, Source, call
from spiking.backend.cpu.write.stages import stages_of
from spiking.backend.graph.nodes import Form
from spiking.backend.schedule.barriers import barriers
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.shapes import sample_size

_ARRIVALS = Buffer(Role.COUNTER, None, (1,), cleared=True)


def write(plan: StepPlan, vector_lanes: int, *, team: bool = False) -> tuple[Source, str]:
    """The arguments and the text of the kernel that follows a plan."""
    source, replay = Source(vector_lanes, team=team), plan.part.replay
    for phase in plan.phases:
        at = Places(phase, source, replay.outputs if replay else ())
        _start_transients(at)
        for weights in at.mirrored:
            source.preamble.append(f"if not again: {call('open_mirror', *at.mirror(weights))}")
            source.ending.append(call("close_mirror", *at.mirror(weights), "not again"))
        stages = list(stages_of(at))
        waits = barriers([stage.accesses for stage in stages]) if team else ()
        with source.over_time(backwards=phase.part.backwards):
            for k, stage in enumerate(stages):
                if k in waits:
                    source.line(call("barrier", source.name(_ARRIVALS), "members"))
                source.line(f"# {stage.title}")
                stage.write()
    return source, source.text(lanes=plan.shared_lanes)


def suits_team(plan: StepPlan) -> bool:
    """Whether its kernel can be written for one. Reductions across its shares cannot."""
    part = plan.part
    with_totals = (
        loop
        for loop in plan.loops
        if any(x.op.form is Form.REDUCTION and sample_size(x.shape) == 1 for x in loop.nodes)
    )
    crossing = any(len(x.sweeps) > 1 or x.sweeps[0].space.rows > 1 for x in with_totals)
    crossing |= any(map(plan.layout.walks_axes, part.nodes))
    return not (plan.elementwise or part.replay or part.transient or crossing)


def _start_transients(at: Places) -> None:
    """Each tile sets these for itself."""
    part = at.plan.part
    for carry in (each for each in part.carries if each.name in part.transient):
        state, size = at.value(carry.read, "b"), at.size(carry.read)
        if at.plan.elementwise and size != "1":
            state, size = f"{state}[i0:]", "i1 - i0"
        with at.source.block("for b in range(b0, b1)"):
            at.source.line(call("fill", state, size, at.source.number(carry.initial)))
