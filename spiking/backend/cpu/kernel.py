"""A compiled time loop, and its launch."""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from spiking.backend.cpu import workspace
from spiking.backend.cpu.binding import Slot, tape
from spiking.backend.cpu.compiler import compile_kernel
from spiking.backend.cpu.generator import Generator
from spiking.backend.cpu.sizes import TOGETHER, VECTOR_BYTES
from spiking.backend.cpu.source import Role
from spiking.backend.cpu.threads import described, launch, thread_count
from spiking.backend.graph import Carry, Form, Node
from spiking.backend.part import Part
from spiking.backend.reference import Carried, Span, Values
from spiking.backend.shapes import BATCH, per_sample, sample_shape, sample_size
from spiking.backend.sweeps import StepPlan

#: The elements that one task advances through time; their state stays in the L1 cache.
_TILE = 2048
#: But a sample is cut only beyond this many, as memory is read faster in long stretches.
_STRETCH = 8192
_MOST_PLANS = 32


class _Scratch(NamedTuple):
    """The buffers that only the kernel uses, in one array."""

    memory: Tensor
    arguments: list[int]
    is_small: bool

    @classmethod
    def of(cls, sizes: list[int], dtype: torch.dtype) -> "_Scratch":
        lanes = VECTOR_BYTES // dtype.itemsize
        *starts, end = accumulate((-(-n // lanes) * lanes for n in sizes), initial=0)
        memory = workspace.empty([end], dtype)
        addresses = (memory.data_ptr() + at * dtype.itemsize for at in starts)
        arguments = [n for each in zip(addresses, sizes, strict=True) for n in (*each, 0)]
        return cls(memory, arguments, memory.nbytes < workspace.SMALLEST)


class _Plan(NamedTuple):
    """All of a launch that follows from the sizes of a run.

    Attributes:
        scratch: The size of each scratch buffer.
        idle: Small scratch space, kept for the next launch.
    """

    threads: int
    header: list[int]
    slots: list[Slot]
    scratch: list[int]
    idle: list[_Scratch]


class Kernel:
    """The machine code of a part, for one dtype. Gradients are the job of `fused`."""

    def __init__(self, part: Part, dtype: torch.dtype) -> None:
        plan = self._step = StepPlan(part, channels_last=True)
        self._vector_lanes = VECTOR_BYTES // dtype.itemsize
        generator = Generator(plan, self._vector_lanes)
        source = generator.source
        self.part, self._parallel, self._lanes = part, plan.parallel, generator.lanes
        self._width = sum(sweep.space.size for sweep in plan.sweeps)
        self._buffers, self._sizes = source.given[1:], list(source.sizes)
        self._windows = [k for k, x in enumerate(self._buffers) if x.role is Role.WINDOW]
        self._results = [
            (k, x.of.name if isinstance(x.of, Carry) else x.of)
            for k, x in enumerate(self._buffers)
            if x.of and x.role in (Role.STATE, Role.OUTPUT)
        ]
        self._scratch = [(sample_size(x.shape), per_sample(x.shape)) for x in source.scratch]
        numbers = [node.options["value"] for node in source.numbers]
        self._numbers = torch.tensor(numbers, dtype=dtype, device="cpu")
        # Samples that share each load of a weight gain, as far as the weights outweigh their state.
        weights = sum(
            sample_size(n.inputs[1].shape) for n in part.nodes if n.op.form is Form.PRODUCT
        )
        self._together = min(TOGETHER, 1 << (weights // max(1, 2 * self._width)).bit_length())
        self._tapes = list(dict.fromkeys(plan.tapes.values()))
        shapes = {sample_shape(node.shape) for node in (*part.nodes, *part.sequences)}
        frame = shapes.pop() if plan.elementwise and len(shapes) == 1 else ()
        inputs = (*part.sequences, *part.statics) if len(frame) > 1 else ()
        self._frames = [node for node in inputs if node.shape == (BATCH, *frame)]
        self._plans: dict[tuple[Span, int, int], _Plan] = {}
        self._function = compile_kernel(generator.text, dtype)

    def __call__(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> tuple[Values, Carried]:
        """The outputs for all steps, and the carries' last values. A missing carry starts at 0."""
        plan, outputs, finals = self._plan(span, self._channel_axis(values)), {}, {}
        if self._tapes:
            windows = {x: w for c in self._tapes for x, w in tape(c, carried[c.name], span).items()}
            values = {**values, **windows}
            outputs = {node: x for node, x in windows.items() if node in self.part.outputs}
        arguments, tensors = plan.header.copy(), []
        for slot in plan.slots:
            tensor, more = slot.bind(values, carried)
            tensors.append(tensor)
            arguments += more
        try:
            scratch = plan.idle.pop()
        except IndexError:
            scratch = _Scratch.of(plan.scratch, span.dtype)
        arguments += scratch.arguments
        for k in self._windows:
            arguments.append(tensors[k].stride(1))
        launch(self._function, arguments, plan.threads)
        if scratch.is_small:
            plan.idle.append(scratch)

        for k, source in self._results:
            result = plan.slots[k].result(tensors[k]) if plan.slots[k].rearranged else tensors[k]
            if isinstance(source, str):
                finals[source] = result
            else:
                outputs[source] = result
        for carry in self._tapes:
            finals[carry.name] = values[carry.write][-1].clone()
        return outputs, finals

    def _channel_axis(self, values: Mapping[Node, Tensor]) -> int:
        """An elementwise loop follows an input that has its channels last in memory; else 0."""
        for node in self._frames:
            x, axis = values.get(node), 1 - len(node.shape)
            if x is not None and not x.is_contiguous() and x.movedim(axis, -1).is_contiguous():
                return axis
        return 0

    def _plan(self, span: Span, channel_axis: int) -> _Plan:
        threads = thread_count(span.steps * span.batch * self._width) if self._parallel else 1
        if plan := self._plans.get(key := (span, channel_axis, threads)):
            return plan
        threads = threads if self._lanes > 1 else min(threads, span.batch)
        tile = self._tile(span.batch, threads)
        header = [span.steps, span.batch, *tile, *self._sizes, *described(self._numbers)]
        slots = [Slot(x, span, channel_axis, self._step) for x in self._buffers]
        counts = [size * span.batch if batched else size for size, batched in self._scratch]
        if len(self._plans) >= _MOST_PLANS:
            self._plans.clear()
        plan = self._plans[key] = _Plan(threads, header, slots, counts, [])
        return plan

    def _tile(self, batch: int, threads: int) -> tuple[int, int]:
        """The samples and lanes of one task."""
        if not self._parallel:
            return batch, self._lanes
        pieces = max(math.ceil(self._lanes / _STRETCH), math.ceil(threads / batch))
        lanes = self._vector_lanes * math.ceil(self._lanes / pieces / self._vector_lanes)
        rounds = math.ceil(batch * self._width / _TILE / threads)
        least = min(self._together, math.ceil(batch / threads))
        return least * math.ceil(batch / (rounds * threads * least)), lanes
