"""The tensors that the arrays of a part's kernels are bound to."""

from collections.abc import Mapping

import torch
from torch import Tensor

from spiking.backend.cuda.launch import edge_lists
from spiking.backend.cuda.write.source import Array, Role
from spiking.backend.graph.nodes import Carry, Node
from spiking.backend.run.reference import Span, Values, evaluate
from spiking.backend.run.sliding import Sliding
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.shapes import Shape, concrete
from spiking.backend.tensors import Derived


class Memory:
    """Those of one binding. Each is made when it is first asked for.

    Args:
        programs: The most that any kernel has.
        lists: Where the time loop keeps its lists of synapses, from one binding to the next.

    Attributes:
        state: The carries that are no windows, by name.
    """

    def __init__(
        self,
        plan: StepPlan,
        values: Mapping[Node, Tensor],
        carried: Mapping[str, Tensor],
        span: Span,
        programs: int,
        lists: Mapping[object, Derived],
    ) -> None:
        self._part, self._values, self._span = plan.part, values, span
        self._programs, self._lists = programs, lists
        self.tensors: dict[Array, Tensor] = {}
        self.windows = {
            c.name: Sliding(c, carried[c.name], span, self._empty)
            for c in dict.fromkeys(plan.sliding.values())
        }
        others = (carry for carry in plan.part.carries if carry.name not in self.windows)
        self.state = {carry.name: self._start(carry, carried.get(carry.name)) for carry in others}
        views = {x: view for each in self.windows.values() for x, view in each.views.items()}
        self.outputs: Values = {
            node: views[node] if node in views else self._output(node) for node in plan.part.outputs
        }

    def __getitem__(self, array: Array) -> Tensor:
        if array not in self.tensors:
            self.tensors[array] = self._tensor(array)
        return self.tensors[array]

    def _empty(self, shape: Shape, dtype: torch.dtype | None = None) -> Tensor:
        span = self._span
        return torch.empty(
            concrete(shape, span.batch), dtype=dtype or span.dtype, device=span.device
        )

    def _output(self, node: Node) -> Tensor:
        dtype = self._span.half if node in self._part.narrow else None
        return self._empty((self._span.steps, *concrete(node.shape, self._span.batch)), dtype)

    def _start(self, carry: Carry, start: Tensor | None) -> Tensor:
        """A learned tensor itself, or else a copy to change."""
        is_own = carry.name in self._part.learned and carry.delay == 1
        if start is not None and is_own and start.is_contiguous() and not start.is_neg():
            torch.autograd.graph.increment_version(start)
            return start
        shape = concrete(carry.read.shape, self._span.batch)
        state = self._empty((carry.delay, *shape) if carry.delay > 1 else shape)
        if start is None:
            return state.fill_(carry.initial.options["value"])
        return state.copy_(self._part.into_ring(carry, start, self._span.steps))

    def _tensor(self, array: Array) -> Tensor:
        match array:
            case Array(Role.STATE, Carry(name)):
                return self.state[name]
            case Array(Role.WINDOW, Carry(name, read)):
                return self.windows[name].views[read]
            case Array(Role.OUTPUT, Node() as node):
                return self.outputs[node]
            case Array(Role.SCRATCH | Role.COPY, _, shape):
                return self._empty(shape)
            case Array(Role.UNSETTLED, _, shape):
                return self._empty(shape, torch.int32)
            case Array(Role.EVENTS, _, shape):
                return self._empty((self._programs, *shape), torch.int32)
            case Array(Role.CHECKSUM, Array() as weights):
                return self[weights].sum()
            case Array(role, Node() as node, shape):
                return self._input(role, node, shape)
        return self._list(array)

    def _input(self, role: Role, node: Node, shape: Shape) -> Tensor:
        """It is contiguous, except that a sequence may repeat one step, and a window's overlap."""
        span = self._span
        x = self._values[node] if node in self._values else evaluate(node, (), span)
        x = x.resolve_neg().expand((*[span.steps] * node.varying, *concrete(shape, span.batch)))
        if role is Role.WINDOW and x.stride(2) == 1:
            return x
        if role is Role.SEQUENCE and x.stride(0) == 0:
            return x[0].contiguous().expand_as(x)
        return (x.T if role is Role.TRANSPOSED else x).contiguous()

    def _list(self, array: Array) -> Tensor:
        assert isinstance(array.of, tuple)
        assert not isinstance(array.of, Array)
        ends = [(self._values[neurons], size) for neurons, size in array.of]
        tensors = [neurons for neurons, _ in ends]
        if array.role is Role.INDEX:
            return self._lists[array].of(tensors, lambda: edge_lists.checked(*ends[0]))
        starts, ids = self._lists[array.of].of(tensors, lambda: edge_lists.sorted_by(ends))
        return starts if array.role is Role.STARTS else ids
