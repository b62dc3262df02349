"""A part's time loop on CUDA.

An elementwise loop is one launch. Any other goes step by step, with a launch for each sweep, and
PyTorch's own kernels for products and reductions. Nothing is read back to the host.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from spiking.backend.cuda import compiler
from spiking.backend.cuda.write import Array, Generator, Role
from spiking.backend.graph.nodes import Carry, Form, Node, Trait
from spiking.backend.run.reference import Carried, Span, Values, evaluate
from spiking.backend.run.target import run_once
from spiking.backend.schedule.part import Part
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.schedule.sweep import Sweep
from spiking.backend.shapes import Shape, concrete
from spiking.backend.tensors import without_autocast


class TimeLoop:
    """The launches of a part, for one dtype. Gradients are the job of `run.fused`."""

    def __init__(self, part: Part, dtype: torch.dtype) -> None:
        self.part, self.plan = part, StepPlan(replace(part, replay=None))
        self._replay = part.replay and TimeLoop(part.replay, dtype)
        self.sources = {
            sweep: Generator(self.plan, sweep)
            for sweep in self.plan.sweeps
            if not sweep.is_routine and any(n.op.form is not Form.REDUCTION for n in sweep.nodes)
        }
        self.numbers: dict[Sweep, Tensor] = {}

    def bind(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> "_Binding":
        """See `run.target.TimeLoop`."""
        if self._replay:
            values = {**values, **run_once(self._replay, values, carried, span)[0]}
        with torch.no_grad():
            return _Binding(self, values, carried, span)


class _Binding:
    """See `run.target.Binding`."""

    def __init__(
        self,
        kernel: TimeLoop,
        values: Mapping[Node, Tensor],
        carried: Mapping[str, Tensor],
        span: Span,
    ) -> None:
        self._kernel, self._values, self._span, part = kernel, dict(values), span, kernel.part
        self._state = {c.read: self._start(c, carried.get(c.name)) for c in part.carries}
        self._delays = {carry.read: carry.delay for carry in part.carries}
        self.outputs = {node: self._empty(node.shape, span.steps) for node in part.outputs}
        self._now: Values = {}
        self._bound: dict[Array, Tensor] = {}

    def _empty(self, shape: Shape, *leading: int) -> Tensor:
        sizes = (*leading, *concrete(shape, self._span.batch))
        return torch.empty(sizes, dtype=self._span.dtype, device=self._span.device)

    def _start(self, carry: Carry, start: Tensor | None) -> Tensor:
        """A copy to change."""
        state = self._empty(carry.read.shape, *[carry.delay] * (carry.delay > 1))
        if start is None:
            return state.fill_(carry.initial.options["value"])
        return state.copy_(self._kernel.part.into_ring(carry, start, self._span.steps))

    def launch(self) -> None:
        part, plan, steps = self._kernel.part, self._kernel.plan, self._span.steps
        times = range(steps)[:: -1 if part.backwards else 1]
        with torch.no_grad(), without_autocast(self._span.device):
            if plan.elementwise:
                self._launch(plan.sweeps[0], times[0], steps)
            else:
                for t in times:
                    self._step(t)
        for c in part.lasting:
            self._state[c.read] = part.out_of_ring(c, self._state[c.read], steps)

    def restart(self, carried: Mapping[str, Tensor]) -> None:
        for name, x in self.finals().items():
            x.copy_(carried.get(name, x))

    def inputs(self) -> Values:
        packed = self._bound.items()
        return {
            x.of: copy for x, copy in packed if x.role is Role.SEQUENCE and isinstance(x.of, Node)
        }

    def finals(self) -> Carried:
        return {carry.name: self._state[carry.read] for carry in self._kernel.part.lasting}

    def release(self) -> None:
        """PyTorch's allocator sees to that."""

    def _step(self, t: int) -> None:
        plan = self._kernel.plan
        for sweep in plan.sweeps:
            for node in sweep.nodes:
                if sweep.is_routine or node.op.has(Trait.LISTED):
                    self._now[node] = self._call(node, t).contiguous()
            if launched := sweep in self._kernel.sources:
                self._launch(sweep, t, 1)
            for node in (each for each in sweep.nodes if each.op.form is Form.REDUCTION):
                terms = (
                    self._tensor(Array(Role.TERMS, node, node.inputs[0].shape))
                    if launched
                    else None
                )
                self._now[node] = (
                    self._call(node, t) if terms is None else evaluate(node, [terms], self._span)
                ).contiguous()
        for node in plan.sliding.keys() & self.outputs.keys():
            self.outputs[node][t] = self._value(node, t)
        for carry in {*plan.sliding.values()}:
            self._state[carry.read] = self._now[carry.write]

    def _call(self, node: Node, t: int) -> Tensor:
        return evaluate(node, [self._value(x, t) for x in node.inputs], self._span)

    def _value(self, node: Node, t: int) -> Tensor:
        """This step's tensor of a value that is in memory."""
        origin, shape = self._kernel.plan.stored_as(node), concrete(node.shape, self._span.batch)
        if origin in self._state:
            state, delay = self._state[origin], self._delays[origin]
            return (state[t % delay] if delay > 1 else state).view(shape)
        if origin in self._now:
            return self._now[origin].view(shape)
        return self._given(origin)[t].reshape(shape) if origin.varying else self._given(origin)

    def _given(self, node: Node) -> Tensor:
        value = self._values[node] if node in self._values else evaluate(node, (), self._span)
        steps = (self._span.steps,) * node.varying
        return value.expand(*steps, *concrete(node.shape, self._span.batch)) if steps else value

    def _tensor(self, array: Array) -> Tensor:
        """It is contiguous, except that a sequence may repeat one step."""
        role, source, shape = array
        if isinstance(source, Carry):
            return self._state[source.read]
        if role is Role.OUTPUT:
            return self.outputs[source]
        if role is Role.STEP:
            if source not in self._state and source not in self._now:
                self._now[source] = self._empty(source.shape)
            return self._state[source] if source in self._state else self._now[source]
        if array not in self._bound:
            self._bound[array] = self._empty(shape) if role is Role.TERMS else self._packed(array)
        return self._bound[array]

    def _packed(self, array: Array) -> Tensor:
        assert isinstance(array.of, Node)
        x = self._given(array.of).resolve_neg()
        if array.role is Role.STATIC:
            return x.expand(concrete(array.shape, self._span.batch)).contiguous()
        return x[0].contiguous().expand_as(x) if x.stride(0) == 0 else x.contiguous()

    def _launch(self, sweep: Sweep, start: int, steps: int) -> None:
        source, span, numbers = self._kernel.sources[sweep], self._span, self._kernel.numbers
        if sweep not in numbers:
            values = [node.options["value"] for node in source.numbers] or [0]
            numbers[sweep] = torch.tensor(values, dtype=span.dtype).to(span.device)
        tensors = [self._tensor(array) for array in source.arrays]
        strides = [x.stride(0) if x.ndim else 0 for x in tensors]
        count = sweep.space.size * (span.batch if sweep.space.per_sample else 1)
        integers = [start, steps, span.batch, count, *strides, *source.sizes]
        compiler.launch(source.text, count, [numbers[sweep], *tensors], integers)
