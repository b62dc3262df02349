"""Turns calls of PyTorch's batch norm into operations that can join the neurons' kernel.

Either way it becomes `(x - mean) * scale + shift`, with one value of each for a channel. In
evaluation those follow from the module's tensors. In training a `NORMALIZE` node finds them.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

from spiking.backend.describe.symbol import Symbol, leaf, node_of, number, owned_by
from spiking.backend.graph.nodes import Algebra, Graph, Node, ordered
from spiking.backend.graph.operations import MODULE, NORMALIZE, STATISTIC, TENSOR
from spiking.backend.schedule.scheduler import Mode, Scheduled
from spiking.backend.shapes import Shape, fits


def takes_statistics(module: Any) -> bool:
    """Whether a batch norm goes by its input, rather than by its running statistics."""
    return module.training or module.running_mean is None


def expansions(scheduled: Iterable[Scheduled]) -> dict[Node, Node]:
    """What stands for each call of a batch norm.

    One that takes statistics on a cycle does so step by step, and so remains a call.
    """
    found = {}
    for part, mode, _ in scheduled:
        for node in part.nodes:
            if node.op is MODULE and node.options["is_batch_norm"] and node.inputs[0].varying:
                training = takes_statistics(node.options["module"])
                if mode is Mode.BATCHED or not training:
                    with owned_by(node.owner):
                        found[node] = _expanded(node, training).node
    return found


def with_fixed_norms(graph: Graph) -> Graph:
    """The graph with arithmetic in place of each batch norm that goes by running statistics."""
    found = {}
    for node in ordered([*graph.values.values(), *(c.write for c in graph.carries.values())]):
        is_norm = node.op is MODULE and node.options["is_batch_norm"]
        if is_norm and not takes_statistics(node.options["module"]):
            with owned_by(node.owner):
                found[node] = _expanded(node, False).node
    return graph.substituted(found) if found else graph


def _expanded(node: Node, training: bool) -> Symbol:
    module, channels = node.options["module"], node.shape[1]
    shape = (channels, *[1] * (len(node.shape) - 2))

    def tensor(name: str, otherwise: float = 0.0) -> Symbol:
        if getattr(module, name) is None:
            return number(otherwise, shape)
        fetch, name = partial(getattr, module, name), f"{node.owner}.{name}"
        return leaf(TENSOR, (channels,), fetch=fetch, name=name).reshape(shape)

    x, offset = _without_bias(node.inputs[0], shape)
    weight, shift = tensor("weight", 1.0), tensor("bias")
    if training:
        results = [leaf(STATISTIC, shape, name=f"{node.owner}.{each}") for each in _RESULTS]
        operands = (each.node for each in (x, weight, shift, offset))
        nodes = [each.node for each in results]
        x = Symbol(node_of(NORMALIZE, operands, x.shape, module=module, results=nodes))
        mean, scale, shift = results
    else:
        mean = tensor("running_mean") - offset
        scale = weight / (tensor("running_var") + module.eps).sqrt()
    return (x - mean) * scale + shift


_RESULTS = ("mean", "scale", "shift")


def _without_bias(x: Node, shape: Shape) -> tuple[Symbol, Symbol]:
    """x as a sequence plus a value for each channel, which only moves the mean."""
    if x.op.algebra is Algebra.SUM:
        sequence, bias = x.inputs
        if sequence.shape == x.shape and not bias.varying and fits(bias.shape, shape):
            return Symbol(sequence), Symbol(bias).broadcast_to(shape)
    return Symbol(x), number(0, shape)
