"""The values that are the same in every step of a run, and so are worked out once."""

from collections.abc import Container, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from spiking.backend.graph.nodes import Form, Graph, Node, ordered
from spiking.backend.graph.operations import INPUT, NOISE, NUMBER, STATISTIC, TENSOR
from spiking.backend.run import noise
from spiking.backend.run.batched import Shortcuts
from spiking.backend.run.reference import Span, Values, evaluate


class Statics:
    """Those that a program needs.

    Attributes:
        nodes: All of them, inputs first.
        random: Those that are drawn, in an order that does not depend on the engine.
        stale: Those that must be worked out again after a periodic function has changed a tensor.
    """

    def __init__(self, graph: Graph, roots: Iterable[Node], shortcuts: Shortcuts) -> None:
        self.nodes = ordered(roots)
        self._shortcuts = {
            op: each for op, each in shortcuts.items() if op.form is Form.CONVOLUTION
        }
        self._numbers = [node for node in self.nodes if node.op is NUMBER]
        self._computed = [node for node in self.nodes if node.op not in (NUMBER, STATISTIC, NOISE)]
        self.random = [node for node in self.nodes if node.op is NOISE]
        if len(self.random) > 1:
            initial = (carry.initial for carry in graph.carries.values())
            self.random.sort(key=ordered([*graph.values.values(), *initial]).index)
            self.random.sort(key=lambda x: not x.options["starts"])  # As a stream draws them.
        self._constants: tuple[int, Values] = (0, {})

        changing = {name for each in graph.periodic for name in each.variables}
        leaves = [node for node in self._computed if node.op is TENSOR]
        overwritten = {node for node in leaves if node.options.get("name") in changing}
        self.stale: dict[Node, None] = {}
        for node in self._computed:
            if node in overwritten or any(x in self.stale for x in node.inputs):
                self.stale[node] = None
        # Autograd must not be left holding a tensor that is about to be changed in place. A learned
        # one is safe: only its carry's part sees it, and under autograd that works on a copy.
        self._to_clone = {node for node in overwritten if node.options["name"] not in graph.carries}

    def values(self, feeds: Mapping[str, Any], span: Span, started: Container[str] = ()) -> Values:
        """No first value is drawn for a variable that has `started` already."""
        batch, numbers = self._constants
        if batch != span.batch:
            with torch.inference_mode(False):
                numbers = {node: evaluate(node, (), span) for node in self._numbers}
            self._constants = (span.batch, numbers)
        if self.random:
            numbers = numbers | noise.draw_for_run(self.random, span, started)
        return self._with(self._computed, numbers, feeds, span)

    def refreshed(self, values: Values, feeds: Mapping[str, Any], span: Span) -> Values:
        """The same after a periodic function."""
        return self._with(self.stale, values, feeds, span)

    def _with(
        self, nodes: Iterable[Node], known: Values, feeds: Mapping[str, Any], span: Span
    ) -> Values:
        values = dict(known)
        for node in nodes:
            if node.op is INPUT:
                value: Tensor = feeds[node.options["name"]]
            else:
                inputs = [values[x] for x in node.inputs]
                value = evaluate(node, inputs, span, self._shortcuts.get(node.op))
            if node in self._to_clone and torch.is_grad_enabled():
                value = value.clone()
            values[node] = value
        return values
