"""The reference engine: the meaning of a graph, in plain PyTorch, one step after another."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.backend.errors import GraphError
from spiking.backend.graph.nodes import Node, Trait
from spiking.backend.graph.operations import CALL, INDEX, ITEM, NUMBER, STATE, TENSOR
from spiking.backend.schedule.part import Part
from spiking.backend.shapes import concrete
from spiking.backend.tensors import moved, without_autocast

Values = dict[Node, Tensor]
Carried = dict[str, Tensor]


class Span(NamedTuple):
    """A stretch of a run: its length, and the kind of tensors that it computes with.

    Attributes:
        half: Under autocast, the dtype of the sequences that a part lists as `narrow`.
    """

    steps: int
    batch: int
    dtype: torch.dtype
    device: torch.device
    half: torch.dtype | None = None


def evaluate(
    node: Node, inputs: Sequence[Any], span: Span, shortcut: Callable[..., Tensor] | None = None
) -> Any:
    """The value of a node from those of its inputs, in the dtype of the run."""
    if node.op is NUMBER:
        shape = concrete(node.shape, span.batch)
        value = torch.full((), node.options["value"], dtype=span.dtype, device=span.device)
        return value.expand(shape) if shape else value
    if node.op in (TENSOR, INDEX):
        return _fetched(node, span)
    result = (shortcut or node.op.torch)(*inputs, **node.options)
    if node.op is CALL:
        return result
    if node.op is ITEM:
        return _returned(node, result, span)
    return (
        result
        if result.dtype is span.dtype or node.op.has(Trait.INDICES)
        else result.to(span.dtype)
    )


def _fetched(node: Node, span: Span) -> Tensor:
    tensor = node.options["fetch"]()
    if tensor.shape != node.shape:
        raise GraphError(
            f"{node.options.get('name', 'a tensor')} of {node.owner!r} has changed its shape from "
            f"{node.shape} to {tuple(tensor.shape)}; build a new network for new sizes"
        )
    if tensor.dtype is span.dtype and tensor.device == span.device:
        return tensor
    return moved(tensor, span.device, None if node.op is INDEX else span.dtype)


def _returned(node: Node, result: object, span: Span) -> Tensor:
    """What a Python function returned, checked against the shape that the graph relies on."""
    shape = concrete(node.shape, span.batch)
    subject = f"the function that computes {node.options['label']!r} for {node.owner!r}"
    if result is None:
        raise GraphError(f"{subject} returned None; return a tensor, or pass output=None")
    tensor = torch.as_tensor(result, dtype=span.dtype, device=span.device)
    if tensor.shape != shape and (
        tensor.ndim >= len(shape) or tensor.shape != shape[len(shape) - tensor.ndim :]
    ):
        raise GraphError(
            f"{subject} returned the shape {tuple(tensor.shape)}, but {node.shape} was expected; "
            "for a standalone function, declare the output or pass shape="
        )
    return tensor.expand(shape)


@dataclass(frozen=True)
class Stepped:
    """Runs a part step by step. `reason` says why it is not fused, if it was meant to be."""

    part: Part
    reason: str = ""

    def run(self, values: Values, carried: Carried, span: Span) -> None:
        """Add the part's outputs, [steps, ...], to `values`, and advance `carried`."""
        with without_autocast(span.device):  # State has the network's dtype, as in a kernel.
            self._run(values, carried, span)

    def _run(self, values: Values, carried: Carried, span: Span) -> None:
        part = self.part
        sequences = {x: values[x].to(span.dtype).contiguous().unbind(0) for x in part.sequences}
        queues = {
            c.name: deque(carried[c.name].unbind(0) if c.delay > 1 else [carried[c.name].clone()])
            for c in part.carries
        }
        outputs: dict[Node, list[Tensor]] = {node: [] for node in part.outputs}
        now = {node: values[node] for node in part.statics}

        for step in range(span.steps):
            now.update((node, sequence[step]) for node, sequence in sequences.items())
            for node in part.nodes:
                if node.op is STATE:
                    now[node] = queues[node.options["name"]].popleft()
                else:
                    now[node] = evaluate(node, [now[x] for x in node.inputs], span)
            for carry in part.carries:
                queues[carry.name].append(now[carry.write])
            for node, history in outputs.items():
                history.append(now[node])

        values.update((node, torch.stack(history)) for node, history in outputs.items())
        for c in part.carries:
            queue = torch.stack([*queues[c.name]])
            carried[c.name] = queue if c.delay > 1 else queue[0]
