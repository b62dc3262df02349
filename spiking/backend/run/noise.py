"""The random numbers of a graph, drawn for a chunk of steps at a time."""

from collections.abc import Callable, Container, Sequence

import torch
from torch import Tensor

from spiking.backend.graph.nodes import Graph, Node, ordered
from spiking.backend.graph.operations import NOISE
from spiking.backend.run.reference import Span, Values
from spiking.backend.shapes import concrete, sample_size


def plain_uniform(shape: Sequence[int], device: torch.device) -> Tensor:
    return torch.rand(shape, dtype=torch.float32, device=device)


def in_order(graph: Graph, used: Container[Node]) -> list[Node]:
    """What is drawn in each step. It is all that the graph has, whatever a run records.

    A stream first draws what a run would before its first step, which is only what is `used`.
    """
    nodes = [x for x in ordered(graph.values.values()) if x.op is NOISE and x.varying]
    masks = [x for x in nodes if x.options["per_run"] and x in used]
    return [*masks, *(x for x in nodes if not x.options["per_run"])]


def draw(
    nodes: Sequence[Node], span: Span, uniform: Callable[..., Tensor] = plain_uniform
) -> Values:
    """They come from one stream, step by step, so that it does not matter how a run is split."""
    sizes = [span.batch * sample_size(node.shape) for node in nodes]
    numbers = uniform((span.steps, sum(sizes)), span.device)
    values = {}
    for node, x in zip(nodes, numbers.split(sizes, 1), strict=True):
        if node.options["normal"]:
            x = x.mul_(2).sub_(1 - 2**-24).clamp_(max=1 - 2**-24).erfinv_().mul_(2**0.5)
        values[node] = x.to(span.dtype).reshape(span.steps, *concrete(node.shape, span.batch))
    return values


def draw_for_run(nodes: Sequence[Node], span: Span, started: Container[str]) -> Values:
    """Those that hold for all steps. What would start a variable that has `started` is zero."""
    values = {}
    for node in nodes:
        if node.options["starts"] in started:
            zero = torch.zeros((), dtype=span.dtype, device=span.device)
            values[node] = zero.expand(concrete(node.shape, span.batch))
        else:
            values[node] = draw([node], span._replace(steps=1))[node][0]
    return values
