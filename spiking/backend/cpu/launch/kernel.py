"""A compiled time loop, and how to share it out for given sizes."""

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
from spiking.backend.cpu.launch.slots import Slot
from spiking.backend.cpu.launch.threads import described, thread_count
from spiking.backend.cpu.library.sizes import TOGETHER, VECTOR_BYTES, pieces
from spiking.backend.cpu.write.generator import write
from spiking.backend.cpu.write.source import Buffer, Role
from spiking.backend.cpu.write.tables import table_for
from spiking.backend.graph.nodes import Carry, Form, Node
from spiking.backend.run.chunks import LONGEST_SUM
from spiking.backend.run.reference import Span
from spiking.backend.schedule.part import Part
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.shapes import BATCH, concrete, sample_shape, sample_size

#: The elements that one tile advances through time; their state stays in the L1 cache.
_TILE = 2048
#: But a sample is cut only beyond this many, as memory is read faster in long stretches.
_STRETCH = 8192
_MOST_LAUNCHES = 32
#: The weights that a product goes through for the cost of one element of a sweep.
_WEIGHTS_PER_ELEMENT = 16
#: The tasks of a thread, if each has several tiles. More even out the load, but need more memory.
_TASKS = 4
_SCRATCH = (Role.SCRATCH, Role.INDEX, Role.REPLAYED)
_MIRRORS = (Role.MIRROR, Role.LEDGER)


@functools.cache
def kernel_of(text: str) -> Kernel:
    """Parts with the same structure have the same text, and so share their machine code."""
    return module_of("kernel", text).time_loop


class TimeLoop:
    """The machine code of a part, for one dtype. Gradients are the job of `run.fused`."""

    def __init__(self, part: Part, dtype: torch.dtype) -> None:
        self.part, self._dtype = part, dtype
        plan = self._plan = StepPlan(part, channels_last=True)
        self._vector_lanes = VECTOR_BYTES // dtype.itemsize
        self._source, text = write(plan, self._vector_lanes)
        self._kernel = kernel_of(text)
        self._code = machine_code(self._kernel, dtype.itemsize)

        numbers = [node.options["value"] for node in self._source.numbers]
        self._constants = {"numbers": torch.tensor(numbers, dtype=dtype, device="cpu")}
        mirrors = []
        for buffer, name in self._source.buffers.items():
            if buffer.role is Role.TABLE:
                assert isinstance(buffer.of, Node)
                self._constants[name] = table_for(buffer.of, plan.layout.frames)
            elif buffer.role in _MIRRORS:
                mirrors.append(self._room(buffer, 1, 1))
        # They do not depend on the sizes of a run, so runs of all sizes share them.
        self._mirrors = [ScratchPool(mirrors, keep=True)] if mirrors else []

        self._width = sum(sweep.space.size for sweep in plan.sweeps)
        # Samples that share each load of a weight gain, as far as the weights outweigh their state.
        products = (node for node in part.nodes if node.op.form is Form.PRODUCT)
        weights = sum(sample_size(node.inputs[1].shape) for node in products)
        self._together = min(TOGETHER, 1 << (weights // max(1, 2 * self._width)).bit_length())
        self._work = self._width + weights // _WEIGHTS_PER_ELEMENT
        shapes = {
            sample_shape(node.shape)
            for each in part.phases
            for node in (*each.nodes, *each.sequences)
        }
        frame = shapes.pop() if plan.elementwise and len(shapes) == 1 else ()
        inputs = (x for each in part.phases for x in (*each.sequences, *each.statics))
        self._frames = [x for x in inputs if x.shape == (BATCH, *frame) and len(frame) > 1]
        self._launches: dict[tuple[Span, int, int], Launch] = {}

    def bind(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> Binding:
        """See `run.target.TimeLoop`."""
        threads = thread_count(span.steps * span.batch * self._work) if self._plan.parallel else 1
        key = (span, self._channel_axis(values), threads)
        if (launch := self._launches.get(key)) is None:
            if len(self._launches) >= _MOST_LAUNCHES:
                self._launches.clear()
            launch = self._launches[key] = self._launch(*key)
        return Binding(launch, values, carried)

    def _channel_axis(self, values: Mapping[Node, Tensor]) -> int:
        """An elementwise loop follows an input that has its channels last in memory; else 0."""
        for node in self._frames:
            x, axis = values.get(node), 1 - len(node.shape)
            if x is not None and not x.is_contiguous() and x.movedim(axis, -1).is_contiguous():
                return axis
        return 0

    def _launch(self, span: Span, channel_axis: int, threads: int) -> Launch:
        plan, positions = self._plan, self._kernel.positions
        threads = threads if plan.shared_lanes > 1 else min(threads, span.batch)
        tile, lanes = self._tile_size(span.batch, threads)
        tiles = min(pieces(span.batch, tile * threads * _TASKS), pieces(LONGEST_SUM, span.steps))
        block = self._kernel.block(
            {name: size for (size, _), name in self._source.sizes.items()}
            | {"steps": span.steps, "batch": span.batch}
            | {"tile_samples": tile, "task_samples": tile * tiles, "task_lanes": lanes}
            | {name: described(x) for name, x in self._constants.items()}
        )
        windows = list(dict.fromkeys(plan.sliding.values()))
        shown = [node for node in self.part.outputs if node in plan.sliding]
        launch = Launch(self._code, threads, span, block, [], [], {}, {}, {}, windows, shown, [])
        # A local buffer has room for one tile of each task.
        local, rooms = span._replace(batch=pieces(span.batch, tile * tiles) * tile), []
        for buffer, name in self._source.buffers.items():
            own, of, k = local if buffer.is_local else span, buffer.of, len(launch.slots)
            if buffer.role in _SCRATCH:
                steps = span.steps if buffer.role is Role.REPLAYED else 1
                rooms.append(self._room(buffer, own.batch, steps))
            elif buffer.role not in (*_MIRRORS, Role.TABLE):
                launch.slots.append((Slot(buffer, own, channel_axis, plan), positions[name]))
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
        stride = math.prod(concrete(buffer.shape, batch))
        itemsize = {Role.INDEX: 4, Role.LEDGER: 8}.get(buffer.role, self._dtype.itemsize)
        return Room(position, steps * stride, stride, itemsize, buffer.cleared)

    def _tile_size(self, batch: int, threads: int) -> tuple[int, int]:
        """The samples and lanes of one tile."""
        size = self._plan.shared_lanes
        if not self._plan.parallel:
            return batch, size
        cuts = max(pieces(size, _STRETCH), pieces(threads, batch))
        lanes = self._vector_lanes * pieces(size, cuts * self._vector_lanes)
        rounds = pieces(batch * self._width, _TILE * threads)
        least = min(self._together, pieces(batch, threads))
        return least * pieces(batch, rounds * threads * least), lanes
