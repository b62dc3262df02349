"""Lets a trace on each synapse decay without a visit to every synapse.

All elements of `e = e * decay + outer products` decay alike. So the graph keeps a `scale` that does
the decaying, and e divided by that, which changes only where an outer product is not zero. When the
scale has become small it is multiplied in, and starts again from 1.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import add

from torch import Tensor

from spiking.backend.describe.compensation import LOW, SCALE
from spiking.backend.describe.symbol import Symbol, leaf, number, owned_by
from spiking.backend.graph.nodes import Algebra, Carry, Graph, Node, is_outer, viewed
from spiking.backend.graph.operations import NUMBER, OPERATIONS, STATE
from spiking.backend.shapes import BATCH

_SMALLEST_SCALE = 2.0**-20


def lazily_decayed(graph: Graph) -> Graph:
    """With a scale for each carry that can have one. Its readers still get its true value."""
    carries, standing_for = dict(graph.carries), {}
    for name, carry in graph.carries.items():
        if carry.delay > 1 or name in graph.tensors or carry.write.op is not OPERATIONS["detach"]:
            continue
        total = carry.write.inputs[0]
        with owned_by(total.owner):
            first, *rest = _terms(total)
            decay, outers = _decay(first, carry.read), [_as_outer(x) for x in rest]
            if 0 < decay < 1 and rest and all(x is not None for x in outers):
                new = _with_scale(carry, decay, reduce(add, outers))  # type: ignore[arg-type]
                carries[name], carries[name + SCALE] = stored, scale = new
                standing_for[carry.read] = (Symbol(stored.read) * Symbol(scale.read)).node
                standing_for[total] = (Symbol(viewed(stored.write)) * Symbol(scale.write)).node
    return replace(graph, carries=carries).substituted(standing_for) if standing_for else graph


def unscaled(carried: dict[str, Tensor]) -> dict[str, Tensor]:
    """The carries of such a graph, as the original would have left them."""
    return {
        name: x * carried[name + SCALE] if name + SCALE in carried else x
        for name, x in carried.items()
        if not name.removesuffix(LOW).endswith(SCALE)
    }


def _terms(node: Node) -> Iterator[Node]:
    if node.op.algebra is Algebra.SUM:
        for x in node.inputs:
            yield from _terms(x)
    else:
        yield node


def _decay(term: Node, old: Node) -> float:
    """The number by which a term multiplies the old value; 0 if it is anything else."""
    if term.op.algebra is not Algebra.PRODUCT or old not in term.inputs:
        return 0.0
    return next((x.options["value"] for x in term.inputs if x.op is NUMBER), 0.0)


def _as_outer(term: Node) -> Symbol | None:
    """On a list of synapses, that is a product of values that were gathered from both its ends."""
    if is_outer(term):
        return Symbol(term)
    ends = [viewed(x) for x in term.inputs]
    if term.op.algebra is not Algebra.PRODUCT or {x.op for x in ends} != {OPERATIONS["gather"]}:
        return None
    (post, targets), (pre, sources) = (map(Symbol, x.inputs) for x in ends)
    return post.apply("edge_products", pre, sources, targets).reshape(term.shape)


def _with_scale(carry: Carry, decay: float, outers: Symbol) -> tuple[Carry, Carry]:
    shape = carry.read.shape
    single = tuple(size if size is BATCH else 1 for size in shape)
    stored = leaf(STATE, shape, varying=True, name=carry.name)
    scale = leaf(STATE, single, varying=True, name=carry.name + SCALE)
    decayed = scale * decay
    is_small = decayed < _SMALLEST_SCALE
    new_scale = number(1).where(is_small, decayed)
    new = (stored * decayed).where(is_small, stored) + outers * (1 / new_scale)
    return (
        replace(carry, read=stored.node, write=new.detach().node),
        Carry(carry.name + SCALE, scale.node, new_scale.node, number(1, single).node),
    )
