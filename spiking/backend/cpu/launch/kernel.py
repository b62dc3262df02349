"""A compiled time loop, and its launch."""

import functools
import math
from array import array
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from spiking.backend.cache import module_of
from spiking.backend.cpu.compiler.kernels import Kernel
from spiking.backend.cpu.compiler.loading import machine_code
from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.launch.binding import Slot, sliding_views
from spiking.backend.cpu.launch.threads import described, launch, thread_count
from spiking.backend.cpu.library.sizes import TOGETHER, VECTOR_BYTES, pieces
from spiking.backend.cpu.write.generator import write
from spiking.backend.cpu.write.source import Buffer, Role
from spiking.backend.cpu.write.tables import table_for
from spiking.backend.graph.nodes import Carry, Form, Node
from spiking.backend.run.chunks import LONGEST_SUM
from spiking.backend.run.reference import Carried, Span, Values
from spiking.backend.schedule.part import Part
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.shapes import BATCH, concrete, sample_shape, sample_size

#: The elements that one tile advances through time; their state stays in the L1 cache.
_TILE = 2048
#: But a sample is cut only beyond this many, as memory is read faster in long stretches.
_STRETCH = 8192
_MOST_PLANS = 32
#: The tasks of a thread, if each has several tiles. More even out the load, but need more memory.
_TASKS = 4
_SCRATCH = (Role.SCRATCH, Role.INDEX, Role.REPLAYED)
_MIRRORS = (Role.MIRROR, Role.LEDGER)


class _Prepared(NamedTuple):
    """A block of arguments that lacks only the tensors of a call, and its scratch memory."""

    block: "array[int]"
    scratch: Tensor


class _Launch(NamedTuple):
    """All of a launch that follows from the sizes of a run.

    Attributes:
        integers: The arguments that are numbers.
        slots: Each buffer that a call binds, and its position in the block of arguments.
        idle: Blocks with little scratch memory, kept for the next launch.
    """

    threads: int
    integers: dict[str, int]
    slots: list[tuple[Slot, int]]
    idle: list[_Prepared]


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
        # The buffers that each call binds, with their positions among the arguments. The other two
        # lists refer to them by number: where a window's pitch goes, and what a result is.
        self._bound: list[tuple[Buffer, int]] = []
        self._pitches: list[tuple[int, int]] = []
        self._results: list[tuple[int, Node | str]] = []
        for buffer, name in self._source.buffers.items():
            if buffer.role is Role.TABLE:
                assert isinstance(buffer.of, Node)
                self._constants[name] = table_for(buffer.of, plan.layout.frames)
            elif buffer.role not in (*_SCRATCH, *_MIRRORS):
                k = len(self._bound)
                self._bound.append((buffer, self._kernel.positions[name]))
                if buffer.role is Role.WINDOW:
                    self._pitches.append((k, self._kernel.positions[f"{name}_pitch"]))
                elif buffer.of and buffer.role in (Role.STATE, Role.TOTAL, Role.OUTPUT):
                    result = buffer.of
                    self._results.append((k, result.name if isinstance(result, Carry) else result))

        self._width = sum(sweep.space.size for sweep in plan.sweeps)
        # Samples that share each load of a weight gain, as far as the weights outweigh their state.
        products = (node for node in part.nodes if node.op.form is Form.PRODUCT)
        weights = sum(sample_size(node.inputs[1].shape) for node in products)
        self._together = min(TOGETHER, 1 << (weights // max(1, 2 * self._width)).bit_length())
        self._sliding = list(dict.fromkeys(plan.sliding.values()))
        shapes = {
            sample_shape(node.shape)
            for each in part.phases
            for node in (*each.nodes, *each.sequences)
        }
        frame = shapes.pop() if plan.elementwise and len(shapes) == 1 else ()
        inputs = (x for each in part.phases for x in (*each.sequences, *each.statics))
        self._frames = [x for x in inputs if x.shape == (BATCH, *frame) and len(frame) > 1]
        self._mirrors: list[dict[int, Tensor]] = []
        self._launches: dict[tuple[Span, int, int], _Launch] = {}

    def __call__(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> tuple[Values, Carried]:
        """See `run.target.TimeLoop`."""
        threads, integers, slots, idle = self._launch(span, self._channel_axis(values))
        outputs, finals = {}, {}
        for carry in self._sliding:
            views = sliding_views(carry, carried[carry.name], span)
            values = {**values, **views}
            outputs.update({node: x for node, x in views.items() if node in self.part.outputs})
        try:
            prepared = idle.pop()
        except IndexError:
            prepared = self._prepare(integers)
        block, tensors = prepared.block[:], []
        for slot, at in slots:
            tensor, (block[at], block[at + 1], block[at + 2]) = slot.bind(values, carried)
            tensors.append(tensor)
        for k, at in self._pitches:
            block[at] = tensors[k].stride(1)
        mirrors = (
            self._mirrors.pop()
            if self._mirrors
            else {
                self._kernel.positions[name]: workspace.empty(
                    x.shape, torch.int64 if x.role is Role.LEDGER else self._dtype
                ).zero_()
                for x, name in self._source.buffers.items()
                if x.role in _MIRRORS
            }
        )
        for at, x in mirrors.items():
            block[at], block[at + 1], block[at + 2] = described(x)
        launch(self._code, block, threads)
        self._mirrors.append(mirrors)
        if prepared.scratch.nbytes < workspace.SMALLEST:
            idle.append(prepared)

        for k, source in self._results:
            slot = slots[k][0]
            result = slot.result(tensors[k]) if slot.rearranged else tensors[k]
            if isinstance(source, str):
                finals[source] = result
            else:
                outputs[source] = result
        for carry in self._sliding:
            finals[carry.name] = values[carry.write][-1].clone()
        return outputs, finals

    def _channel_axis(self, values: Mapping[Node, Tensor]) -> int:
        """An elementwise loop follows an input that has its channels last in memory; else 0."""
        for node in self._frames:
            x, axis = values.get(node), 1 - len(node.shape)
            if x is not None and not x.is_contiguous() and x.movedim(axis, -1).is_contiguous():
                return axis
        return 0

    def _launch(self, span: Span, channel_axis: int) -> _Launch:
        plan = self._plan
        threads = thread_count(span.steps * span.batch * self._width) if plan.parallel else 1
        if known := self._launches.get(key := (span, channel_axis, threads)):
            return known
        threads = threads if plan.shared_lanes > 1 else min(threads, span.batch)
        integers = {name: size for (size, _), name in self._source.sizes.items()}
        integers |= {"steps": span.steps, "batch": span.batch}
        tile, lanes = self._tile_size(span.batch, threads)
        tiles = min(pieces(span.batch, tile * threads * _TASKS), pieces(LONGEST_SUM, span.steps))
        integers |= {"tile_samples": tile, "task_samples": tile * tiles, "task_lanes": lanes}
        local = span._replace(batch=_local_samples(integers))
        slots = [
            (Slot(buffer, local if buffer.is_local else span, channel_axis, plan), at)
            for buffer, at in self._bound
        ]
        if len(self._launches) >= _MOST_PLANS:
            self._launches.clear()
        known = self._launches[key] = _Launch(threads, integers, slots, [])
        return known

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

    def _prepare(self, integers: dict[str, int]) -> _Prepared:
        """All scratch buffers lie in one array, each from the start of a cache line."""
        sizes, strides = {}, {}
        for buffer, name in self._source.buffers.items():
            if buffer.role in _SCRATCH:
                batch = _local_samples(integers) if buffer.is_local else integers["batch"]
                strides[name] = math.prod(concrete(buffer.shape, batch))
                steps = integers["steps"] if buffer.role is Role.REPLAYED else 1
                sizes[name] = steps * strides[name]
        lanes = self._vector_lanes
        *starts, end = accumulate((pieces(n, lanes) * lanes for n in sizes.values()), initial=0)
        memory = workspace.empty([end], self._dtype)
        arrays = {name: described(x) for name, x in self._constants.items()}
        cleared = {name for x, name in self._source.buffers.items() if x.cleared}
        for (name, size), start in zip(sizes.items(), starts, strict=True):
            if name in cleared:
                memory[start : start + size].zero_()
            arrays[name] = (memory.data_ptr() + start * memory.itemsize, size, strides[name])
        return _Prepared(self._kernel.block({**integers, **arrays}), memory)


def _local_samples(integers: Mapping[str, int]) -> int:
    """Those that a local buffer has room for: a tile for each task."""
    return pieces(integers["batch"], integers["task_samples"]) * integers["tile_samples"]
