"""How many programs a kernel has, and how large their tiles are.

These sizes keep a thread within its registers on sm_80 and sm_90. They were not tuned on a GPU.
"""

from typing import NamedTuple

from spiking.backend.cuda.write.generator import Code, Ownership
from spiking.backend.cuda.write.source import Kernel
from spiking.backend.schedule.plan import StepPlan

EDGES_PER_PROGRAM = 128
ELEMENTS_PER_PROGRAM = 256
#: The elements of a flat tile: at least, at most, and at most if programs divide the neurons.
NARROWEST, WIDEST, WIDEST_IN_TEAM = 32, 512, 128
#: The elements of a product's tile, and the sides of a matrix's.
PRODUCT, ROWS, COLUMNS = 4096, 8, 128
#: The neurons of a program in a team, unless that would make more programs than a GPU can run.
NEURONS_PER_MEMBER, MOST_PROGRAMS = 32, 512
#: From this many elements on, offsets within a step take 64 bits. Those in time always do.
WIDE = 2**31 - ELEMENTS_PER_PROGRAM
#: With this many threads, a program may have all the registers of a multiprocessor.
_THREADS = {"num_warps": 8, "maxnreg": 255}


class Grid(NamedTuple):
    """`elements` are those of an elementwise kernel, and `options` go to Triton."""

    programs: int
    members: int
    elements: int
    options: dict[str, int]


def grid_of(kernel: Kernel, code: Code, plan: StepPlan, batch: int) -> Grid:
    if code.ownership is Ownership.ELEMENTS:
        space = plan.sweeps[0].space
        count = space.size * (batch if space.per_sample else 1)
        options = {"BLOCK": ELEMENTS_PER_PROGRAM, "WIDE": count >= WIDE}
        return Grid(-(-count // ELEMENTS_PER_PROGRAM), 1, count, options)
    samples, longest, members = batch if kernel.owns_sample else 1, max(code.source.axes), 1
    if code.source.team:
        members = max(1, min(-(-longest // NEURONS_PER_MEMBER), MOST_PROGRAMS // samples))
    # The tiles must not depend on the batch, so that the kernel that runs has been tried.
    widest = WIDEST_IN_TEAM if code.source.team else WIDEST
    block = min(widest, max(NARROWEST, 1 << (longest - 1).bit_length()))
    sizes = {"BLOCK": block, "DEPTH": min(32, PRODUCT // block), "ROWS": ROWS, "COLUMNS": COLUMNS}
    options = {name: sizes[name] for name in kernel.constants}
    return Grid(samples * members, members, 0, {**options, **_THREADS})
