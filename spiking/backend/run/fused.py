"""Running a part as a kernel, under autograd."""

import warnings
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.backend.errors import FusionError
from spiking.backend.graph.nodes import Form, Node, ordered
from spiking.backend.graph.operations import NUMBER
from spiking.backend.internals import keeps_graph
from spiking.backend.run.reference import Carried, Span, Stepped, Values, evaluate
from spiking.backend.run.target import Binding, Target, TimeLoop, Way, run_once
from spiking.backend.run.trial import fault_of, seconds_of
from spiking.backend.schedule.derivatives import Gradient, differentiate
from spiking.backend.schedule.part import Part
from spiking.backend.shapes import concrete, sample_size
from spiking.backend.tensors import has_values, refuse_second_derivative


class _Pair(NamedTuple):
    """The kernels for one choice of inputs that want gradients.

    Attributes:
        saved: The forward values that the backward pass reads.
        derived: The statics that it works out from them.
        saved_size: The elements of those saved values that the forward kernel has to store.
    """

    gradient: Gradient
    forward: TimeLoop
    backward: TimeLoop
    saved: list[Node]
    derived: list[Node]
    saved_size: int


class Fused:
    """Runs a part as a kernel. Where that cannot be done it steps, or if `strict` refuses.

    Attributes:
        fault: Why a kernel failed its trial, if one did.
        saved_size: The elements that its last run kept for the backward pass, a step and sample.
    """

    def __init__(self, part: Part, target: Target, dtype: torch.dtype, *, strict: bool) -> None:
        self.part, self._dtype, self._strict = part, dtype, strict
        self.target, self.fault, self.saved_size = target, "", 0
        self._chosen: dict[Hashable, Way] = {}
        self._faults: dict[tuple[Way, tuple[bool, ...]], str] = {}
        self._plain: dict[Way, TimeLoop] = {}
        self._outside = [*part.sequences, *(x for x in part.statics if x.op is not NUMBER)]
        self.inputs = [*self._outside, *(carry.read for carry in part.lasting)]
        self._pairs: dict[tuple[Way, tuple[bool, ...]], _Pair | None] = {}

    def run(self, values: Values, carried: Carried, span: Span) -> None:
        """Add the part's outputs, [steps, ...], to `values`, and advance `carried`."""
        if way := self._way(values, carried, span):
            self._run(way, values, carried, span)
        elif self._strict:
            raise FusionError(f'{self.fault}; use engine="auto", which steps that part in PyTorch')
        else:
            Stepped(self.part).run(values, carried, span)

    def bind(self, values: Values, carried: Carried, span: Span) -> Binding | None:
        """Its kernel without gradients, unless that has failed its trial."""
        way = self._way(values, carried, span)
        return self._without_gradients(way).bind(values, carried, span) if way else None

    def _without_gradients(self, way: Way) -> TimeLoop:
        if way not in self._plain:
            self._plain[way] = way(self.part, self._dtype)
        return self._plain[way]

    def _given(self, values: Values, carried: Carried) -> tuple[list[Tensor], tuple[bool, ...]]:
        """The tensors of `inputs`, and which of them want gradients."""
        tensors = [
            *(values[x] for x in self._outside),
            *(carried[c.name] for c in self.part.lasting),
        ]
        return tensors, tuple(x.requires_grad for x in tensors) if torch.is_grad_enabled() else ()

    def _way(self, values: Values, carried: Carried, span: Span) -> Way | None:
        """The fastest of those that are right, which is found once for each kind of run."""
        if not self.target.checked:
            return self._likeliest(span.batch)
        tensors, wants = self._given(values, carried)
        wants = wants if any(wants) else ()
        key = span.batch, wants, torch.are_deterministic_algorithms_enabled()
        if key not in self._chosen and not self.fault:
            if not all(map(has_values, tensors)):  # The trial waits for a call that has them.
                return self._likeliest(span.batch)
            ways = self.target.ways(self.part, span.batch)
            ways = self._right_ones(ways, wants, values, carried, span)
            if len(ways) > 1:
                given = self.part, values, carried, span
                ways = [min(ways, key=lambda way: seconds_of(partial(self._run, way), *given))]
            self._chosen.update({key: ways[0]} if ways else {})
        return None if self.fault else self._chosen[key]

    def _likeliest(self, batch: int) -> Way:
        """The target's first choice, untried."""
        key = batch, torch.are_deterministic_algorithms_enabled()
        if key not in self._chosen:
            self._chosen[key] = self.target.ways(self.part, batch)[0]
        return self._chosen[key]

    def _right_ones(
        self, ways: Sequence[Way], wants: tuple[bool, ...], *given: Any
    ) -> Sequence[Way]:
        """Those that pass their trial. If none does, the part is at fault from then on."""
        news = [way for way in ways if (way, wants) not in self._faults]
        for way in news:
            self._faults[way, wants] = fault_of(partial(self._run, way), self.part, *given)
        right = [way for way in ways if not self._faults[way, wants]]
        faults = (self._faults[way, wants] for way in (news if right else ways))
        if fault := next(filter(None, faults), ""):
            message = f"the kernel of {', '.join(self.part.owners)} failed its trial ({fault})"
            self.fault = "" if right else message
            if right or not self._strict:
                instead = (
                    "another form of it is used" if right else "that part is stepped in PyTorch"
                )
                warnings.warn(f"{message}, so {instead}", stacklevel=2)
        return right

    def _run(self, way: Way, values: Values, carried: Carried, span: Span) -> None:
        part = self.part
        tensors, wants = self._given(values, carried) if torch.is_grad_enabled() else ([], ())
        self.saved_size = 0
        if not any(wants):
            outputs, finals = run_once(self._without_gradients(way), values, carried, span)
            values.update(outputs)
            carried.update(finals)
            return
        if (way, wants) not in self._pairs:
            wanted = [x for x, is_wanted in zip(self.inputs, wants, strict=True) if is_wanted]
            self._pairs[way, wants] = self._pair(way, wanted)
        if pair := self._pairs[way, wants]:
            self.saved_size = pair.saved_size
            results = _Loop.apply(self, pair, span, *tensors)
            values.update(zip(part.outputs, results, strict=False))
            carried.update(
                zip((c.name for c in part.lasting), results[len(part.outputs) :], strict=True)
            )
        else:
            Stepped(part).run(values, carried, span)

    def _pair(self, way: Way, wanted: list[Node]) -> _Pair | None:
        try:
            gradient = differentiate(self.part, wanted)
        except FusionError as error:
            if self._strict:
                raise FusionError(
                    f"{', '.join(self.part.owners)} cannot be fused: {error}; run under "
                    'torch.no_grad(), or use engine="auto"'
                ) from None
            return None
        forward, backward = gradient.forward, gradient.backward
        replayed = backward.replay.outputs if backward.replay else ()
        starts = [carry.read for carry in backward.replay.lasting] if backward.replay else []
        known = {*self._outside, *forward.outputs, *starts}
        read = [
            *(x for phase in backward.phases for x in phase.sequences if x not in replayed),
            *(x for _, outer in gradient.outers for x in outer.inputs),
            *(x for phase in backward.phases for x in phase.statics if x.op is not NUMBER),
            *starts,
        ]
        derived = ordered((x for x in read if not x.varying), stop=known)
        saved = [x for x in (*read, *(x for node in derived for x in node.inputs)) if x in known]
        kernels = way(forward, self._dtype), way(backward, self._dtype)
        saved = list(dict.fromkeys(saved))
        size = sum(sample_size(x.shape) for x in saved if x in forward.outputs)
        return _Pair(gradient, *kernels, saved, derived, size)


class _Loop(torch.autograd.Function):
    """From the tensors of `fused.inputs` to the outputs, and then the carries' last values."""

    @staticmethod
    def forward(
        ctx: Any, fused: Fused, pair: _Pair, span: Span, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        part = fused.part
        values = dict(zip(fused.inputs, tensors, strict=True))
        outputs, finals = run_once(
            pair.forward, values, {c.name: values[c.read] for c in part.lasting}, span
        )
        # Autograd would forbid changing an output in place if it were a view.
        outputs = {node: x if x._base is None else x.detach() for node, x in outputs.items()}
        ctx.save_for_backward(*(outputs[x] if x in outputs else values[x] for x in pair.saved))
        ctx.fused, ctx.pair, ctx.span = fused, pair, span
        ctx.set_materialize_grads(False)
        live = {carry.name for carry in pair.backward.part.carries}
        ctx.mark_non_differentiable(
            *(outputs[x] for x in part.outputs if x not in pair.gradient.seeds),
            *(tensor for name, tensor in finals.items() if name not in live),
        )
        return (*(outputs[x] for x in part.outputs), *(finals[c.name] for c in part.lasting))

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        values = dict(zip(ctx.pair.saved, ctx.saved_tensors, strict=True))
        for node in ctx.pair.backward.part.spare:
            values[node] = _to_overwrite(values[node])
        found = _gradients(ctx.fused, ctx.pair, values, given, ctx.span)
        wants = zip(ctx.fused.inputs, ctx.needs_input_grad[3:], strict=True)
        return (None, None, None, *(found.get(x) if wanted else None for x, wanted in wants))


def _to_overwrite(saved: Tensor) -> Tensor:
    """A copy if the graph is retained. Otherwise itself, which autograd then refuses to reuse."""
    if keeps_graph():
        return saved.clone()
    torch.autograd.graph.increment_version(saved)
    return saved


def _gradients(
    fused: Fused, pair: _Pair, values: Values, given: Sequence[Tensor | None], span: Span
) -> Values:
    """The gradients of a part's inputs, from those of its outputs and last values."""
    part, gradient = fused.part, pair.gradient
    for node in pair.derived:
        values[node] = evaluate(node, [values[x] for x in node.inputs], span)
    zero = torch.zeros((), dtype=span.dtype, device=span.device)
    for node, tensor in zip(part.outputs, given, strict=False):
        if node in gradient.seeds:
            values[gradient.seeds[node]] = zero if tensor is None else tensor
    last = zip(part.lasting, given[len(part.outputs) :], strict=True)
    starts = {c.name: x for c, x in last if x is not None}
    if replay := gradient.backward.replay:
        starts.update((c.name, values[c.read]) for c in replay.lasting)
    outputs, first = run_once(pair.backward, values, starts, span)
    values.update(outputs)

    found = {node: outputs[output] for node, output in gradient.sequences.items()}
    found.update((carry.read, first[carry.name]) for carry in part.lasting if carry.name in first)
    terms = [(node, first[name]) for node, name in gradient.sums]
    for node, outer in gradient.outers:
        sides, ends = outer.inputs[:2], [values[x] for x in outer.inputs[2:]]
        a, x = (
            values[x].to(span.dtype).expand(span.steps, *concrete(x.shape, span.batch))
            for x in sides
        )
        if outer.op.form is Form.OUTER:
            term = fused.target.outer_sum(a.flatten(2), x.flatten(2), *ends)
        else:
            frames = a.flatten(0, 1), x.flatten(0, 1)
            term = evaluate(outer, frames, span, fused.target.shortcuts.get(outer.op))
        terms.append((node, term))
    for node, term in terms:
        term = term.sum_to_size(concrete(node.shape, span.batch))
        found[node] = found[node] + term if node in found else term
    return found
