"""Uses the traces at the start of a run, and brings them up to date at its end.

Over a piece of a run, a trace becomes `transition @ trace + news`. The transition is the derivative
of a neuron's last state by its first. Both it and the news follow from the ordinary backward pass
of the system, once for each of its variables. Those passes run together, as further samples.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from spiking.backend.eligibility.sources import Weights, source_of
from spiking.backend.eligibility.systems import System, systems_of, trained_names
from spiking.backend.graph.nodes import Graph, Node, ordered
from spiking.backend.memory import require_memory
from spiking.backend.run.program import Program
from spiking.backend.run.reference import Carried, Span, Values
from spiking.backend.run.statics import Statics
from spiking.backend.schedule.batch_norm import with_fixed_norms
from spiking.backend.shapes import concrete, sample_size
from spiking.backend.tensors import refuse_second_derivative, without_autocast

#: In the name of a trace, this comes between a variable of its group and what it is a trace of.
BY = "[by "


class Eligibility:
    """The traces of a graph. `compile` makes the program for a graph without recordings.

    Attributes:
        graph: The same graph, with names for the values that the traces need.
        names: Those, which a run has to record.
    """

    def __init__(
        self, graph: Graph, groups: Collection[str], compile: Callable[[Graph], Program]
    ) -> None:
        graph = with_fixed_norms(graph)
        self._groups = [_Traces(x, compile(x.graph)) for x in systems_of(graph, groups)]
        needed = dict.fromkeys(node for each in self._groups for node in each.recorded)
        self._nodes = {f"[for traces {k}]": node for k, node in enumerate(needed)}
        self.graph, self.names = (
            replace(graph, values={**graph.values, **self._nodes}),
            [*self._nodes],
        )
        self._statics = Statics(graph, [x for each in self._groups for x in each.statics], {})

    def check(self, span: Span, state: Mapping[str, Tensor]) -> None:
        """Refuse traces that cannot fit, and those of a state that are not this graph's."""
        shapes = {
            name: (span.batch, *x) for each in self._groups for name, x in each.shapes.items()
        }
        for name, shape in shapes.items():
            if name in state and state[name].shape != shape:
                raise ValueError(
                    f"the state's trace {name!r} has shape {tuple(state[name].shape)}, but this "
                    f"run needs {shape}; start from rest after a change to the network"
                )
        if shapes:
            largest = max(shapes, key=lambda name: sample_size(shapes[name]))
            require_memory(
                3 * sum(map(sample_size, shapes.values())) * span.dtype.itemsize,  # Old, news, new.
                span.device,
                f"the eligibility traces, of which {largest!r} has shape {shapes[largest]}, would",
                "use a smaller batch, freeze those weights, or pass recompute=True instead",
            )

    def run(
        self,
        run: Callable[[Carried], tuple[dict[str, Tensor], Carried]],
        start: Carried,
        state: Mapping[str, Tensor],
        span: Span,
    ) -> tuple[dict[str, Tensor], Carried]:
        """Call `run` from a start that has the old traces behind it, and add the new ones."""
        with torch.enable_grad():
            statics = self._statics.values({}, span)
        names = (name for each in self._groups for name in each.shapes if name in state)
        old = {name: state[name].detach().to(span.device, span.dtype) for name in names}
        attached = dict(start)
        for each in self._groups if torch.is_grad_enabled() else ():
            each.attach(attached, start, old, statics, span)
        recorded, carried = run(attached)
        values = {node: recorded[name].detach() for name, node in self._nodes.items()}
        values |= {node: x.detach() for node, x in statics.items()}
        with without_autocast(span.device):
            for each in self._groups:
                carried = carried | each.advanced(old, values, start.keys(), span)
        return recorded, carried


class _Traces:
    """Those of one system: one for each product, and one for all that is given to each neuron.

    Attributes:
        recorded, statics: The nodes whose values it needs.
        shapes: That of each trace, without the batch.
    """

    def __init__(self, system: System, program: Program) -> None:
        self._system, self._program = system, program
        self._variables = list(system.graph.carries.values())
        self._size = sample_size(self._variables[0].read.shape)
        self._anchor = system.own[0].name if system.own else system.filters[0].original
        self._taken = Counter[str]()
        sources = {name: source_of(system.given[name]) for name in system.products}
        #: For each product's trace: its input in the system, and its weights.
        self._products = {self._name([x.weight]): (name, x) for name, x in sources.items()}
        #: What has a value for each neuron, and the shape in which the system sees it.
        self._each = [(x, system.graph.values[k].shape) for k, x in system.parameters.items()]
        self._each += ((carry.initial, carry.read.shape) for carry in system.starts)
        self._of_each = self._name([x for x, _ in self._each]) if self._each else ""

        count = len(self._variables)
        self.shapes = {k: (x.rows, count, x.columns) for k, (_, x) in self._products.items()}
        if self._each:
            self.shapes[self._of_each] = (self._size, count, len(self._each))
        self.recorded = [*system.given.values(), *(carry.read for carry in system.own)]
        self.recorded += (x.node.inputs[0] for x in sources.values())
        self.statics = [x for each in sources.values() for x in each.node.inputs[1:]]
        self.statics += [
            *(x for x, _ in self._each),
            *(x.product.inputs[1] for x in system.filters),
        ]

    def _name(self, nodes: Sequence[Node]) -> str:
        self._taken[label := ", ".join(trained_names(ordered(nodes)))] += 1
        return f"{self._anchor}{BY}{label}{f' #{self._taken[label]}' * (self._taken[label] > 1)}]"

    def attach(
        self, attached: Carried, start: Carried, old: Carried, statics: Values, span: Span
    ) -> None:
        """Add to each variable a zero, whose gradient reaches the weights through the traces.

        A variable that still has its history needs none, since autograd goes on into that.
        """
        pairs = [
            (k, x.weight, partial(_to_weights, x, statics)) for k, (_, x) in self._products.items()
        ]
        found = [(old[k], statics[weight], gradient) for k, weight, gradient in pairs if k in old]
        for k, (node, shape) in enumerate(self._each if self._of_each in old else ()):
            to_each = partial(_to_each, concrete(shape, span.batch), statics[node].shape)
            found.append((old[self._of_each][..., k : k + 1], statics[node], to_each))
        if not found:
            return
        traces, weights, gradients = zip(*found, strict=True)
        shape = (span.batch, self._size, len(self._variables))
        zeros = _ThroughTraces.apply(shape, traces, gradients, *weights).unbind(2)
        names = [*(c.name for c in self._system.own), *(x.original for x in self._system.filters)]
        products = [*[None] * len(self._system.own), *(x.product for x in self._system.filters)]
        for name, product, zero in zip(names, products, zeros, strict=True):
            if name in start and start[name].grad_fn is None:
                if product:
                    zero = product.op.torch(zero, statics[product.inputs[1]].detach())
                attached[name] = attached[name] + zero.reshape(start[name].shape)

    def advanced(
        self, old: Carried, values: Values, started: Collection[str], span: Span
    ) -> Carried:
        """The traces after a piece, of which these are the values."""
        system = self._system
        by_input, by_start = self._slopes(values, span)
        transition = torch.stack([*by_start.values()], 3).movedim(0, 2)
        found = {}
        for name, (given, source) in self._products.items():
            news = source.news(by_input[given], values[source.node.inputs[0]], values)
            found[name] = _moved_on(old.get(name), source.by_row(transition, values), news)
        if self._each:
            columns = [by_input[name] for name in system.parameters]
            columns += (by_start[c.name] * (c.name not in started) for c in system.starts)
            news = torch.stack(columns, 3).movedim(0, 2)
            found[self._of_each] = _moved_on(old.get(self._of_each), transition, news)
        return found

    def _slopes(self, values: Values, span: Span) -> tuple[Carried, Carried]:
        """The derivatives of the last state by the inputs that matter, and by the first state.

        Each is [variables, batch, neurons], after an axis of steps if it is a sequence.
        """
        system, count = self._system, len(self._variables)
        wide = span._replace(batch=count * span.batch)
        with torch.inference_mode(False), torch.enable_grad():
            sequences = {k: torch.cat([values[x]] * count, 1) for k, x in system.given.items()}
            constants = {
                name: torch.cat([values[x].expand(concrete(shape, span.batch))] * count)
                for name, (x, shape) in zip(system.parameters, self._each, strict=False)
            }
            start = {c.name: torch.cat([values[c.read][0]] * count) for c in system.own}
            for carry, *_ in system.filters:  # They are linear, so their values do not matter.
                shape = concrete(carry.read.shape, wide.batch)
                start[carry.name] = torch.zeros(shape, dtype=span.dtype, device=span.device)
            inputs = {name: sequences[name] for name in system.products} | constants
            wanted = [x.requires_grad_() for x in (*inputs.values(), *start.values())]
            feeds: dict[str, Any] = {k: partial(_steps_of, x) for k, x in sequences.items()}
            last = self._program.run(feeds | constants, start, 0, wide).carried
            # Copy k of the batch finds the derivatives of variable k.
            own = (
                last[name][k * span.batch : (k + 1) * span.batch] for k, name in enumerate(start)
            )
            # Its slopes may all be zero, if only a variable's start is trained.
            total = torch.stack([x.sum() for x in own]).sum().requires_grad_()
            slopes = torch.autograd.grad(total, wanted, allow_unused=True, materialize_grads=True)
        shape, lead = (count, span.batch, self._size), len(system.products)
        shaped = [x.reshape(*[span.steps] * (k < lead), *shape) for k, x in enumerate(slopes)]
        return dict(zip(inputs, shaped, strict=False)), dict(
            zip(start, shaped[len(inputs) :], strict=True)
        )


def _steps_of(x: Tensor, steps: range) -> Tensor:
    return x if len(steps) == len(x) else x[steps.start : steps.stop]


def _moved_on(trace: Tensor | None, transition: Tensor, news: Tensor) -> Tensor:
    if trace is None:
        return news.contiguous()
    terms = (x.flatten(0, 1) for x in (news, transition, trace))
    return torch.baddbmm(*terms).view(trace.shape)


def _terms(for_state: Tensor, trace: Tensor) -> Tensor:
    """[batch, rows, columns]: each sample's gradient, from that of its state."""
    return (for_state[:, :, None] @ trace)[:, :, 0]


def _to_weights(source: Weights, statics: Values, for_state: Tensor, trace: Tensor) -> Tensor:
    return source.gradient(_terms(source.by_row(for_state, statics), trace))


def _to_each(seen: Sequence[int], shape: Sequence[int], for_state: Tensor, trace: Tensor) -> Tensor:
    return (for_state * trace[..., 0]).sum(2).view(*seen).sum_to_size(shape)


class _ThroughTraces(torch.autograd.Function):
    """Zeros, [batch, neurons, variables], whose derivatives by some weights are the traces."""

    @staticmethod
    def forward(
        ctx: Any,
        shape: Sequence[int],
        traces: Sequence[Tensor],
        gradients: Sequence[Callable[[Tensor, Tensor], Tensor]],
        *weights: Tensor,
    ) -> Tensor:
        ctx.save_for_backward(*traces)
        ctx.gradients = gradients
        return traces[0].new_zeros(shape)

    @staticmethod
    def backward(ctx: Any, for_state: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        pairs = zip(ctx.gradients, ctx.saved_tensors, strict=True)
        return None, None, None, *(gradient(for_state, trace) for gradient, trace in pairs)
