"""A part's time loop as machine code, and what its launches need."""

import functools
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from spiking.backend.cache import module_of
from spiking.backend.cpu.compiler.kernels import Kernel
from spiking.backend.cpu.compiler.loading import machine_code
from spiking.backend.cpu.launch.binding import Binding, Launch
from spiking.backend.cpu.launch.scratch import Room, ScratchPool
from spiking.backend.cpu.launch.sharing import Sharing, Work
from spiking.backend.cpu.launch.slots import Slot
from spiking.backend.cpu.launch.threads import described, usable_threads
from spiking.backend.cpu.library.sizes import VECTOR_BYTES, pieces
from spiking.backend.cpu.write.generator import write
from spiking.backend.cpu.write.source import Buffer, Copies, Role
from spiking.backend.cpu.write.tables import table_for
from spiking.backend.graph.nodes import Carry, Node
from spiking.backend.run.reference import Span
from spiking.backend.schedule.part import Part
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.shapes import BATCH, concrete, sample_shape

_MOST_LAUNCHES = 32
_SCRATCH = (Role.SCRATCH, Role.INDEX, Role.REPLAYED, Role.COUNTER)
_MIRRORS = (Role.MIRROR, Role.LEDGER)
_ITEMSIZES = {Role.INDEX: 4, Role.LEDGER: 8, Role.COUNTER: 8}


@functools.cache
def kernel_of(text: str) -> Kernel:
    """Parts with the same structure have the same text, and so share their machine code."""
    return module_of("kernel", text).time_loop


class TimeLoop:
    """That of a part, for one dtype. Gradients are the job of `run.fused`."""

    def __init__(self, part: Part, dtype: torch.dtype) -> None:
        self.part, self._dtype = part, dtype
        plan = self._plan = StepPlan(part, channels_last=True)
        self._work = Work(plan, VECTOR_BYTES // dtype.itemsize)
        shapes = {
            sample_shape(node.shape)
            for each in part.phases
            for node in (*each.nodes, *each.sequences)
        }
        frame = shapes.pop() if plan.elementwise and len(shapes) == 1 else ()
        inputs = (x for each in part.phases for x in (*each.sequences, *each.statics))
        self._frames = [x for x in inputs if x.shape == (BATCH, *frame) and len(frame) > 1]
        self._codes: dict[int, _Code] = {}
        self._launches: dict[tuple[Span, int, int], Launch] = {}

    def bind(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> Binding:
        """See `run.target.TimeLoop`."""
        axis = self._channel_axis(values) if self._frames else 0
        if (launch := self._launches.get(key := (span, axis, usable_threads()))) is None:
            sharing = self._work.sharing(span)
            if (members := sharing.threads if sharing.team else 1) not in self._codes:
                self._codes[members] = _Code(self._plan, self._dtype, members)
            if len(self._launches) >= _MOST_LAUNCHES:
                self._launches.clear()
            launch = self._launches[key] = self._codes[members].launch(span, axis, sharing)
        return Binding(launch, values, carried)

    def _channel_axis(self, values: Mapping[Node, Tensor]) -> int:
        """An elementwise loop follows an input that has its channels last in memory; else 0."""
        for node in self._frames:
            x, axis = values.get(node), 1 - len(node.shape)
            if x is not None and not x.is_contiguous() and x.movedim(axis, -1).is_contiguous():
                return axis
        return 0


class _Code:
    """The kernel for a team of that many members; or with 1, for threads that take tasks."""

    def __init__(self, plan: StepPlan, dtype: torch.dtype, members: int) -> None:
        self._plan, self._dtype, self._members = plan, dtype, members
        self._source, text = write(plan, VECTOR_BYTES // dtype.itemsize, team=members > 1)
        self._kernel = kernel_of(text)
        self._code = machine_code(self._kernel, dtype.itemsize)

        numbers = [node.options["value"] for node in self._source.numbers]
        self._constants = {"numbers": torch.tensor(numbers, dtype=dtype, device="cpu")}
        for buffer, name in self._source.buffers.items():
            if buffer.role is Role.TABLE:
                assert isinstance(buffer.of, Node)
                self._constants[name] = table_for(buffer.of, buffer.purpose, plan.layout)
        # Mirrors do not depend on the sizes of a run, so runs of all sizes share them.
        mirrors = [self._room(x, 1, 1) for x in self._source.buffers if x.role in _MIRRORS]
        self._mirrors = [ScratchPool(mirrors, keep=True)] if mirrors else []

    def launch(self, span: Span, channel_axis: int, sharing: Sharing) -> Launch:
        plan, positions, threads = self._plan, self._kernel.positions, sharing.threads
        given = {**sharing._asdict(), "steps": span.steps, "batch": span.batch, "members": threads}
        block = self._kernel.block(
            {name: x for name, x in given.items() if name in positions}
            | {name: size for (size, _), name in self._source.sizes.items()}
            | {name: described(x) for name, x in self._constants.items()}
        )
        windows = list(dict.fromkeys(plan.sliding.values()))
        shown = [node for node in plan.part.outputs if node in plan.sliding]
        launch = Launch(self._code, threads, span, block, [], [], {}, {}, {}, windows, shown, [])
        # A local buffer has room for one tile of each task.
        tasks, rooms = pieces(span.batch, sharing.task_samples), []
        local = span._replace(batch=tasks * sharing.tile_samples)
        for buffer, name in self._source.buffers.items():
            own, of, k = local if buffer.is_local else span, buffer.of, len(launch.slots)
            if buffer.role in _SCRATCH:
                steps = span.steps if buffer.role is Role.REPLAYED else 1
                rooms.append(self._room(buffer, own.batch, steps))
            elif buffer.role not in (*_MIRRORS, Role.TABLE):
                slot = Slot(buffer, own, channel_axis, plan, threads)
                launch.slots.append((slot, positions[name]))
                if buffer.role is Role.WINDOW:
                    launch.pitches.append((k, positions[f"{name}_pitch"]))
                if isinstance(of, Carry):
                    launch.carries[of.name] = k
                elif of and of not in plan.sliding:
                    (launch.outputs if buffer.role is Role.OUTPUT else launch.inputs)[of] = k
        launch.pools.extend([ScratchPool(rooms)] * bool(rooms) + self._mirrors)
        return launch

    def _room(self, buffer: Buffer, batch: int, steps: int) -> Room:
        position = self._kernel.positions[self._source.buffers[buffer]]
        stride, copies = math.prod(concrete(buffer.shape, batch)), steps
        itemsize = _ITEMSIZES.get(buffer.role, self._dtype.itemsize)
        if buffer.copies is not Copies.ONE and self._members > 1:  # Each in cache lines of its own.
            line = VECTOR_BYTES // itemsize
            stride, copies = pieces(stride, line) * line, self._members
        return Room(position, copies * stride, stride, itemsize, buffer.cleared)
