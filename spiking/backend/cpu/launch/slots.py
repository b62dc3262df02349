"""The tensors that a kernel's buffers are bound to, in a run of given sizes."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from spiking.backend.cpu.launch import edge_lists, workspace
from spiking.backend.cpu.launch.copies import contiguous, copy_into
from spiking.backend.cpu.launch.threads import described
from spiking.backend.cpu.write.source import Buffer, Edges, Role
from spiking.backend.graph.nodes import Carry, Node
from spiking.backend.run.reference import Span, evaluate
from spiking.backend.schedule.layout import core
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.shapes import concrete, sample_size

Given = Mapping[Node, Tensor]
Starts = Mapping[str, Tensor]
#: A tensor, which must be held during the launch, and its arguments.
Bound = tuple[Tensor, tuple[int, int, int]]


class Slot:
    """One buffer, with all that can be worked out before there are tensors.

    Attributes:
        rearranged: The buffer's order is not the value's, so that `value` has work to do.
    """

    def __init__(
        self, buffer: Buffer, span: Span, channel_axis: int, plan: StepPlan, threads: int
    ) -> None:
        self.buffer, self._span, self._threads = buffer, span, threads
        self._part = next((x for x in plan.part.phases if buffer.of in x.carries), plan.part)
        source, shape = buffer.of, concrete(buffer.shape, span.batch)
        if buffer.role in (Role.SEQUENCE, Role.OUTPUT):
            shape = (span.steps, *shape)
        elif isinstance(source, Carry) and source.delay > 1:
            shape = (source.delay, *shape)
        if core(buffer.shape) in plan.layout.frames:
            channel_axis = -len(core(buffer.shape))
        wide = sample_size(buffer.shape) > 1
        # The axis of the value that the buffer holds last, or 0 if it keeps their order.
        self._moved = axis = -2 if buffer.transposed else channel_axis * wide
        self._shape = shape
        self._stored = (*shape[:axis], *shape[axis + 1 :], shape[axis]) if axis else shape
        self._sizes = math.prod(shape), math.prod(self._stored[1:])
        self.rearranged = bool(axis) or (isinstance(source, Carry) and source.delay > 1)
        self._small = (
            not self.rearranged and math.prod(shape) * span.dtype.itemsize < workspace.SMALLEST
        )
        self._in_place = getattr(source, "name", None) in self._part.learned and not self.rearranged
        self._spare = plan.overwrites.get(source) if isinstance(source, Node) else None
        self.bind = {
            Role.OUTPUT: self._output,
            Role.STATE: self._state,
            Role.TOTAL: self._state,
            Role.WINDOW: self._window,
            Role.EDGES: self._edges,
        }.get(buffer.role, self._input)

    def _output(self, values: Given, carried: Starts) -> Bound:
        """New memory, or that of a spare input. That saves a third or more of the traffic."""
        x = None if self._spare is None else values[self._spare].detach()
        if x is None or not (x := x.movedim(self._moved, -1) if self._moved else x).is_contiguous():
            x = workspace.empty(self._stored, self._span.dtype)
        return x, (x.data_ptr(), *self._sizes)

    def _input(self, values: Given, carried: Starts) -> Bound:
        """A tensor that is contiguous, except that a sequence may repeat one step."""
        node = self.buffer.of
        assert isinstance(node, Node)
        x = values[node] if node in values else evaluate(node, (), self._span)
        if x.shape != self._shape:
            x = x.expand(self._shape)
        if self._moved:
            x = x.movedim(self._moved, -1)
        if x.is_contiguous() and not x.is_neg():
            return x, (x.data_ptr(), *self._sizes)
        repeats = self.buffer.role is Role.SEQUENCE and x.stride(0) == 0
        x = contiguous(x[0]).expand(self._stored) if repeats else contiguous(x)
        return x, described(x)

    def _state(self, values: Given, carried: Starts) -> Bound:
        """A learned tensor itself, or else a copy, for the kernel to change."""
        carry = self.buffer.of
        assert isinstance(carry, Carry)
        start = carried.get(carry.name)
        if start is not None and self._in_place and start.is_contiguous() and not start.is_neg():
            torch.autograd.graph.increment_version(start)
            return start, (start.data_ptr(), *self._sizes)
        if self._small and start is not None and start.shape == self._shape:
            x = start.clone(memory_format=torch.contiguous_format)
            return x, (x.data_ptr(), *self._sizes)
        x, arguments = self._output(values, carried)
        if start is None:
            return x.zero_(), arguments
        start = self._part.into_ring(carry, start, self._span.steps)
        if self._moved:
            return copy_into(x, start.movedim(self._moved, -1)), arguments
        return x.copy_(start), arguments

    def _window(self, values: Given, carried: Starts) -> Bound:
        assert isinstance(self.buffer.of, Node)
        x = values[self.buffer.of]
        x = x if x.stride(2) == 1 else contiguous(x)
        return x, described(x)

    def _edges(self, values: Given, carried: Starts) -> Bound:
        assert isinstance(self.buffer.edges, Edges)
        keys, size, others, other_size, divided_by = self.buffer.edges
        if purpose := self.buffer.purpose:
            ends = values[keys], size, values[others], other_size
            x = getattr(edge_lists.sorted_by(*ends, divided_by, self._threads), purpose)
        else:
            x = edge_lists.checked(values[keys], size)
        return x, described(x)

    def value(self, x: Tensor, done: int = 0) -> Tensor:
        """What the buffer holds, in the shape that the graph has for it, after that many steps."""
        if not self.rearranged:
            return x
        if isinstance(carry := self.buffer.of, Carry):
            x = self._part.out_of_ring(carry, x, done)
        return x.movedim(-1, self._moved) if self._moved else x
