"""How the work of a time loop is shared among threads.

Where samples do not affect each other, threads take them through all steps by themselves. If they
do, or are too few, a *team* divides the neurons, and its members wait for each other in every step.
That pays only if a step is long enough.
"""

from typing import NamedTuple

from spiking.backend.cpu.launch.threads import team_limit, thread_count
from spiking.backend.cpu.library.sizes import TOGETHER, pieces
from spiking.backend.cpu.write.calls import DIVIDED
from spiking.backend.cpu.write.generator import suits_team
from spiking.backend.graph.nodes import Form
from spiking.backend.run.chunks import LONGEST_SUM
from spiking.backend.run.reference import Span
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.schedule.sparsity import Visits
from spiking.backend.shapes import sample_size

#: The elements that one tile advances through time; their state stays in the L1 cache.
_TILE = 2048
#: But a sample is cut only beyond this many, as memory is read faster in long stretches.
_STRETCH = 8192
#: The tasks of a thread, if each has several tiles. More even out the load, but need more memory.
_TASKS = 4
#: The weights that an event-driven product has for each element's worth of work in a step.
_WEIGHTS_PER_ELEMENT = 64
#: The elements' worth of work that a member of a team needs in a step, to make up for its waiting.
_LEAST_SHARE = 6000


class Sharing(NamedTuple):
    """The threads of a launch, and the sizes of their tasks, by the kernel's names for these."""

    threads: int
    team: bool
    tile_samples: int
    task_samples: int
    task_lanes: int


class Work:
    """How much a plan has of it in a step, counted in elements of a sweep."""

    def __init__(self, plan: StepPlan, vector_lanes: int) -> None:
        self._plan, self._vector_lanes = plan, vector_lanes
        self._width = sum(sweep.space.size for sweep in plan.sweeps)
        products = (node for node in plan.part.nodes if node.op.form is Form.PRODUCT)
        weights = sum(sample_size(node.inputs[1].shape) for node in products)
        # Samples that share each load of a weight gain, as far as the weights outweigh their state.
        self._together = min(TOGETHER, 1 << (weights // max(1, 2 * self._width)).bit_length())
        self._in_products = weights // _WEIGHTS_PER_ELEMENT
        #: What a team can divide: for each sample, and for all together.
        self._divided = [self._in_products, 0]
        for loop in plan.loops if suits_team(plan) else ():
            for sweep in loop.sweeps:
                if not sweep.is_routine or sweep.nodes[0].op in DIVIDED:
                    is_window = sweep.nodes[0].is_window
                    size = sweep.nodes[0].options["width"] if is_window else sweep.space.size
                    skipped = 1 if loop.visits is Visits.ALL else 4 * _WEIGHTS_PER_ELEMENT
                    self._divided[not sweep.space.per_sample] += size // skipped
        self._suits_team = suits_team(plan)

    def sharing(self, span: Span) -> Sharing:
        plan, batch, lanes = self._plan, span.batch, self._plan.shared_lanes
        work = span.steps * batch * (self._width + self._in_products)
        threads = thread_count(work) if plan.parallel else 1
        threads = threads if lanes > 1 else min(threads, batch)
        each_sample, shared = self._divided
        members = min(team_limit(), (batch * each_sample + shared) // _LEAST_SHARE)
        if self._suits_team and members > (max(threads, batch) if plan.parallel else 1):
            return Sharing(members, True, batch, batch, lanes)
        if not plan.parallel:
            return Sharing(1, False, batch, batch, lanes)

        cuts = max(pieces(lanes, _STRETCH), pieces(threads, batch))
        lanes = self._vector_lanes * pieces(lanes, cuts * self._vector_lanes)
        rounds = pieces(batch * self._width, _TILE * threads)
        least = min(self._together, pieces(batch, threads))
        tile = least * pieces(batch, rounds * threads * least)
        tiles = min(pieces(batch, tile * threads * _TASKS), pieces(LONGEST_SUM, span.steps))
        return Sharing(threads, False, tile, tile * tiles, lanes)
