"""The proof that a weight update may skip the synapses at which nothing has happened.

A synapse is *idle* in a step if all outer products are zero there. The proof follows the update
with only that knowledge, and succeeds if what comes out is the old weight.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from spiking.backend.graph.nodes import Algebra, Carry, Form, Node
from spiking.backend.graph.operations import NUMBER


class _Idle(NamedTuple):
    """What a value is at an idle synapse: zero, or an old value that is held within bounds.

    Attributes:
        unchecked: The bounds that have not been applied since the value was last added to. Without
            any, applying the bounds again changes nothing.
    """

    old: Node | None
    bounds: frozenset[object] = frozenset()
    unchecked: frozenset[object] = frozenset()


_ZERO = _Idle(None)


def unchanged_when_idle(
    nodes: Sequence[Node],
    stores: Sequence[tuple[Node, Node | Carry | None]],
    source: Callable[[Node], Node],
) -> tuple[bool, bool]:
    """Whether all stores put back what was there; and whether they first bring it within bounds.

    `source` looks through views.
    """
    carries = [target for _, target in stores if isinstance(target, Carry) and target.delay == 1]
    if len(carries) < len(stores):
        return False, False
    idle = {carry.read: _Idle(carry.read) for carry in carries}
    for node in nodes:
        if result := _when_idle(node, [idle.get(source(x)) for x in node.inputs]):
            idle[node] = result
    results = [idle.get(node, _ZERO) for node, _ in stores]
    pairs = zip(results, carries, strict=True)
    unchanged = all(x.old is carry.read and not x.unchecked for x, carry in pairs)
    return unchanged, unchanged and any(x.bounds for x in results)


def _plus(a: _Idle | None, b: _Idle | None) -> _Idle | None:
    other = a if b == _ZERO else b if a == _ZERO else None
    return other and other._replace(unchecked=other.bounds)


def _times(a: _Idle | None, b: _Idle | None) -> _Idle | None:
    return _ZERO if _ZERO in (a, b) else None


def _when_idle(node: Node, operands: list[_Idle | None]) -> _Idle | None:
    """None stands for a value of which nothing is known."""
    if node.op.form is Form.OUTER:
        return _ZERO
    match node.op.algebra, operands:
        case Algebra.PRODUCT, [a, b]:
            return _times(a, b)
        case Algebra.QUOTIENT | Algebra.NEGATION, [a, *_] if a == _ZERO:
            return _ZERO
        case Algebra.SUM, [a, b]:
            return _plus(a, b)
        case Algebra.DIFFERENCE, [a, b] if b == _ZERO:
            return _plus(a, b)
        case Algebra.AFFINE, [a, x, b]:
            return _plus(_times(a, x), b)
        case Algebra.AT_LEAST | Algebra.AT_MOST as side, [_Idle(Node()) as a, _]:
            if not (limit := node.inputs[1]).varying:
                bound = {(side, limit.options["value"] if limit.op is NUMBER else limit)}
                return _Idle(a.old, a.bounds | bound, a.unchecked - bound)
        case Algebra.CHOICE, [_, _Idle() as a, _Idle() as b] if a.old is b.old:
            if not (node.inputs[0].varying and (a.bounds or b.bounds)):
                return _Idle(a.old, a.bounds | b.bounds, a.unchecked | b.unchecked)
    return None
