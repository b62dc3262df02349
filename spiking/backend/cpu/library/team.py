"""What the threads of a *team* need: its *members* go through each step together.

Each has its own stretch of every group of neurons, and of the rows of every matrix.
"""

from spiking.backend.cpu.compiler.arrays import Array, end_kernel_if
from spiking.backend.cpu.compiler.ir import code
from spiking.backend.cpu.compiler.kernels import FAULT, next_task
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import Integer, Value, smallest
from spiking.backend.cpu.library.sizes import stretch_size

#: After this many looks, a member that is waiting offers its core to other threads.
_SPINS = 1 << 10


def join_team() -> int:
    """This thread's number."""
    return next_task()


def stretch(size: int, member: int, members: int) -> tuple[int, int]:
    """The range of a member's part."""
    each = stretch_size(size, members)
    return smallest(member * each, size), smallest(member * each + each, size)


@routine
def barrier(arrivals: Array, members: int) -> None:
    """Wait for all the members, and then see all that they have written. The count only grows."""
    before = Integer("i64", code().compute(f"atomicrmw add {arrivals.pointer}, i64 1 acq_rel"))
    complete, spins = (before // members + 1) * members, 0
    while _latest(arrivals, 0) < complete:
        spins += 1
        if spins > _SPINS:
            code().call("i32", "sched_yield")
        elif code().options.x86:
            code().call("void", "llvm.x86.sse2.pause")
        if code().options.check_bounds:  # A member that has found a fault will never arrive.
            end_kernel_if(_latest(Array(Value("i64*", "%arguments"), ()), FAULT))


def _latest(words: Array, at: int) -> Integer:
    return Integer("i64", code().compute(f"load atomic i64, {words.address(at)} acquire, align 8"))
