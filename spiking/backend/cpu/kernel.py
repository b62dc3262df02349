"""A compiled time loop, and the binding of tensors to its buffers."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from spiking.backend.cpu import edge_lists, workspace
from spiking.backend.cpu.compiler import compile_kernel
from spiking.backend.cpu.generator import Generator
from spiking.backend.cpu.products import copy_into
from spiking.backend.cpu.sizes import TOGETHER, VECTOR_BYTES
from spiking.backend.cpu.source import Buffer, Edges, Role
from spiking.backend.cpu.threads import launch, thread_count
from spiking.backend.graph import Carry, Form, Node
from spiking.backend.part import Part
from spiking.backend.reference import Carried, Span, Values, evaluate
from spiking.backend.shapes import concrete, per_sample, sample_shape, sample_size
from spiking.backend.sweeps import StepPlan

#: The elements that one task advances through time; their state stays in the L1 cache.
_TILE = 2048


class Kernel:
    """The machine code of a part, for one dtype. Gradients are the job of `fused`."""

    def __init__(self, part: Part, dtype: torch.dtype) -> None:
        plan = StepPlan(part)
        self._vector_lanes = VECTOR_BYTES // dtype.itemsize
        generator = Generator(plan, self._vector_lanes)
        source = generator.source
        self.part, self._parallel, self._lanes = part, plan.parallel, generator.lanes
        self._width = sum(sweep.space.size for sweep in plan.sweeps)
        self._buffers, self._sizes = source.given, list(source.sizes)
        self._scratch = [(sample_size(x.shape), per_sample(x.shape)) for x in source.scratch]
        numbers = [node.options["value"] for node in source.numbers]
        self._numbers = torch.tensor(numbers, dtype=dtype, device="cpu")
        self._multiplies = any(node.op.form is Form.PRODUCT for node in part.nodes)
        self._tapes = list(dict.fromkeys(plan.tapes.values()))
        shapes = {sample_shape(node.shape) for node in (*part.nodes, *part.sequences)}
        self._frame = shapes.pop() if plan.elementwise and len(shapes) == 1 else ()
        self._function = compile_kernel(generator.text, dtype)

    def __call__(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> tuple[Values, Carried]:
        """The outputs for all steps, and the carries' last values. A missing carry starts at 0."""
        axis = self._channel_axis(values)
        windows = {x: w for c in self._tapes for x, w in _tape(c, carried[c.name], span).items()}
        values = {**values, **windows} if windows else values
        bound = {x: self._bind(x, values, carried, span, _moved(x, axis)) for x in self._buffers}
        threads = thread_count(span.steps * span.batch * self._width) if self._parallel else 1
        threads = threads if self._lanes > 1 else min(threads, span.batch)
        header = [span.steps, span.batch, *self._tile(span.batch, threads), *self._sizes]
        _arena, scratch = self._scratch_space(span)
        pitches = [x.stride(1) for buffer, x in bound.items() if buffer.role is Role.WINDOW]
        launch(self._function, [*header, *bound.values(), *scratch, *pitches], threads)

        outputs = {node: x for node, x in windows.items() if node in self.part.outputs}
        finals = {carry.name: windows[carry.write][-1].clone() for carry in self._tapes}
        for buffer, tensor in bound.items():
            moved = _moved(buffer, axis)
            if buffer.role is Role.OUTPUT and isinstance(buffer.of, Node):
                outputs[buffer.of] = tensor.movedim(-1, moved) if moved else tensor
            elif isinstance(buffer.of, Carry):
                if buffer.of.delay > 1 and not self.part.backwards:
                    tensor = tensor.roll(-span.steps, 0)
                finals[buffer.of.name] = tensor.movedim(-1, moved) if moved else tensor
        return outputs, finals

    def _channel_axis(self, values: Mapping[Node, Tensor]) -> int:
        """An elementwise loop follows an input that has its channels last in memory; else 0."""
        axis = -len(self._frame)
        for node in (*self.part.sequences, *self.part.statics) if axis < -1 else ():
            if per_sample(node.shape) and node.shape[1:] == self._frame and node in values:
                x = values[node]
                if not x.is_contiguous() and x.movedim(axis, -1).is_contiguous():
                    return axis
        return 0

    def _tile(self, batch: int, threads: int) -> tuple[int, int]:
        """The samples and lanes of one task."""
        if not self._parallel:
            return batch, self._lanes
        pieces = max(math.ceil(self._lanes / _TILE), math.ceil(threads / batch))
        lanes = self._vector_lanes * math.ceil(self._lanes / pieces / self._vector_lanes)
        rounds = math.ceil(batch * self._width / _TILE / threads)
        least = min(TOGETHER if self._multiplies else 1, math.ceil(batch / threads))
        return least * math.ceil(batch / (rounds * threads * least)), lanes

    def _scratch_space(self, span: Span) -> tuple[Tensor | None, list[int]]:
        """One allocation, to be held during the launch, and the arguments of the buffers in it."""
        if not self._scratch:
            return None, []
        counts = [size * span.batch if batched else size for size, batched in self._scratch]
        lanes = self._vector_lanes
        arena = workspace.empty([sum(counts) + lanes * len(counts)], span.dtype)
        address = arena.data_ptr()
        arguments: list[int] = []
        for count in counts:
            arguments += (address, count, 0)
            address += -(-count // lanes) * VECTOR_BYTES
        return arena, arguments

    def _bind(
        self,
        buffer: Buffer,
        values: Mapping[Node, Tensor],
        carried: Mapping[str, Tensor],
        span: Span,
        moved: int,
    ) -> Tensor:
        """A tensor that is contiguous, except that a sequence may repeat one step."""
        source, shape = buffer.of, concrete(buffer.shape, span.batch)
        if buffer.edges:
            return _edge_array(buffer.edges, buffer.purpose, values)
        if source is None:
            return self._numbers
        if buffer.role is Role.WINDOW and isinstance(source, Node):
            return values[source] if values[source].stride(2) == 1 else _packed(values[source])
        if buffer.role in (Role.SEQUENCE, Role.OUTPUT):
            shape = (span.steps, *shape)
        elif isinstance(source, Carry) and source.delay > 1:
            shape = (source.delay, *shape)
        stored = (*shape[:moved], *shape[moved + 1 :], shape[moved]) if moved else shape
        if buffer.role is Role.OUTPUT:
            return workspace.empty(stored, span.dtype)
        if isinstance(source, Carry):
            return self._state(source, carried.get(source.name), stored, moved, span)
        given = values[source] if source in values else evaluate(source, (), span)
        given = given if given.shape == shape else given.expand(shape)
        given = given.movedim(moved, -1) if moved else given
        if buffer.role is Role.SEQUENCE and given.stride(0) == 0:
            return _packed(given[0]).expand(stored)
        return _packed(given)

    def _state(
        self, carry: Carry, start: Tensor | None, shape: tuple[int, ...], moved: int, span: Span
    ) -> Tensor:
        """A copy for the kernel to change. In a ring, step t has the slot t modulo the delay."""
        if start is None:
            return workspace.empty(shape, span.dtype).zero_()
        if carry.delay > 1 and self.part.backwards:
            start = start.roll(span.steps, 0)
        start = start.movedim(moved, -1) if moved else start
        return copy_into(workspace.empty(shape, span.dtype), start)


def _tape(carry: Carry, start: Tensor, span: Span) -> Values:
    """A window before and after each step's push, as overlapping views of one array."""
    width, size = carry.read.options["width"], start.shape[1]
    tape = workspace.empty((span.batch, size + span.steps * width), span.dtype)
    tape[:, :size] = start.detach()
    windows = tape.unfold(1, size, width).transpose(0, 1)
    return {carry.read: windows[:-1], carry.write: windows[1:]}


def _edge_array(edges: Edges, purpose: str, values: Mapping[Node, Tensor]) -> Tensor:
    if not purpose:
        return edge_lists.checked(values[edges.keys], edges.size)
    found = edge_lists.sorted_by(
        values[edges.keys], edges.size, values[edges.others], edges.other_size
    )
    return getattr(found, purpose)


def _moved(buffer: Buffer, channel_axis: int) -> int:
    """The axis of a value that its buffer holds last, or 0 if it keeps their order."""
    if buffer.transposed:
        return -2
    return channel_axis if channel_axis and sample_size(buffer.shape) > 1 else 0


def _packed(x: Tensor) -> Tensor:
    if x.is_contiguous() and not x.is_neg():
        return x
    return copy_into(workspace.empty(x.shape, x.dtype), x.detach())
