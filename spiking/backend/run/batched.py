"""Running what is on no cycle: one call for all steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torch import Tensor

from spiking.backend.graph.nodes import Form, Node, Operation, is_binary
from spiking.backend.run.reference import Carried, Span, Values, evaluate
from spiking.backend.schedule.part import Part
from spiking.backend.shapes import per_sample

#: Faster functions that stand in for the PyTorch forms of some operations.
Shortcuts = Mapping[Operation, Callable[..., Tensor]]


@dataclass(frozen=True)
class Batched:
    """Runs each node of a part once, on all steps."""

    part: Part
    shortcuts: Shortcuts
    spike_shortcuts: Shortcuts

    def run(self, values: Values, carried: Carried, span: Span) -> None:
        """Add the part's outputs, [steps, ...], to `values`."""
        for node in self.part.nodes:
            values[node] = self._evaluate(node, [values[x] for x in node.inputs], span)
        for node in self.part.nodes:
            if node not in self.part.outputs:
                del values[node]

    def _evaluate(self, node: Node, inputs: list[Tensor], span: Span) -> Tensor:
        if node.op.form is Form.ELEMENTWISE:
            return evaluate(node, inputs, span)
        if span.half and node in self.part.narrow:
            span = span._replace(dtype=span.half)
        shortcut = self.shortcuts.get(node.op)
        if node.op in self.spike_shortcuts and is_binary(node.inputs[0]):
            shortcut = self.spike_shortcuts[node.op]
        if shortcut and node.op.form is Form.PRODUCT:
            return evaluate(node, inputs, span, shortcut)
        folded = [_folded(x, value, span) for x, value in zip(node.inputs, inputs, strict=True)]
        result = evaluate(node, folded, span, shortcut)
        return result.unflatten(0, (span.steps, span.batch))


def _folded(node: Node, value: Tensor, span: Span) -> Tensor:
    """With the steps as further samples. What samples share, such as a weight, stays as it is."""
    if not per_sample(node.shape):
        return value
    return (value if node.varying else value.expand(span.steps, *value.shape)).flatten(0, 1)
