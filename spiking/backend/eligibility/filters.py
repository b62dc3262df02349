"""Carries traces on through a readout, if that is linear and its neurons are all alike.

Such neurons filter the product of weights and spikes. But the two commute, so the filter can be
applied to the spikes instead. There it is only some more variables of the neurons that fire.
"""

from collections.abc import Sequence
from typing import NamedTuple

from spiking.backend.describe.symbol import Symbol, leaf, number
from spiking.backend.graph.nodes import Algebra, Carry, Form, Node
from spiking.backend.graph.operations import NUMBER, STATE
from spiking.backend.shapes import Shape, per_sample, sample_size


class Filtered(NamedTuple):
    """A new variable. Its `product` with the weights is the spikes' share of the `original`."""

    carry: Carry
    original: str
    product: Node


def filtered(
    product: Node, nodes: Sequence[Node], carries: Sequence[Carry], shape: Shape
) -> list[Filtered]:
    """The readout's carries, for the product's input in that shape; none if it is not linear.

    `nodes` lead from the product and those carries to their new values.
    """
    names = [f"{carry.name} behind {product.owner}" for carry in carries]
    reads = [leaf(STATE, shape, varying=True, name=name) for name in names]
    images = {carry.read: read for carry, read in zip(carries, reads, strict=True)}
    images[product] = Symbol(product.inputs[0]).reshape(shape)
    for node in (each for each in nodes if not images.keys().isdisjoint(each.inputs)):
        if (image := _image(node, images)) is None:
            return []
        images[node] = image
    zero = number(0, shape)
    return [
        Filtered(Carry(name, read.node, images.get(c.write, zero).node, zero.node), c.name, product)
        for c, name, read in zip(carries, names, reads, strict=True)
    ]


def _image(node: Node, images: dict[Node, Symbol]) -> Symbol | None:
    """The linear part of a node, which leaves out whatever is only added."""
    a, b, *_ = (*map(images.get, node.inputs), None)
    if node.op.form is Form.VIEW:
        return a
    match node.op.algebra:
        case Algebra.SUM | Algebra.DIFFERENCE | Algebra.NEGATION:
            if node.op.algebra is Algebra.NEGATION:
                a, b = None, a
            b = b if b is None or node.op.algebra is Algebra.SUM else -b
            return a if b is None else b if a is None else a + b
        case Algebra.PRODUCT if a is None or b is None:
            factor = _one_number(node.inputs[b is None])
            return None if factor is None else factor * (b if a is None else a)
        case Algebra.QUOTIENT if a is not None and b is None:
            divisor = _one_number(node.inputs[1])
            return None if divisor is None else a / divisor
    return None


def _one_number(node: Node) -> Symbol | None:
    """The value, if it is the same for all neurons, samples and steps."""
    if node.op is NUMBER:
        return number(node.options["value"])
    if node.varying or per_sample(node.shape) or sample_size(node.shape) > 1:
        return None
    return Symbol(node).detach().reshape(())
