"""How much of its old value a variable keeps in each step, as far as the graph shows.

The new value is followed from the old one through sums, scalings, choices and bounds. Whatever
passes through any other operation, such as a spike, counts as input.
"""

import math
from typing import NamedTuple

from spiking.backend.graph.nodes import Algebra, Carry, Form, Node, ordered
from spiking.backend.graph.operations import NUMBER


class Share(NamedTuple):
    """The multiple of the old value that a node holds.

    Attributes:
        gain: NaN if it depends on a tensor.
        gated: It has also been multiplied by something that varies, such as `1 - spikes`.
        rounded: There has been arithmetic on the way, rather than choices alone.
    """

    gain: float
    gated: bool = False
    rounded: bool = True


def shares(carry: Carry) -> dict[Node, Share]:
    """Those of the nodes between a carry's read and its write, inputs first."""

    def followed(node: Node) -> tuple[Node, ...]:
        return (
            node.inputs if node.varying and (node.op.algebra or node.op.form is Form.VIEW) else ()
        )

    found = {carry.read: Share(1.0, rounded=False)}
    for node in ordered([carry.write], inputs=followed):
        given = [found.get(x) for x in node.inputs]
        if node.shape == carry.read.shape and any(given) and (share := _share(node, given)):
            found[node] = share
    return found


def fixed_gain(carry: Carry) -> float:
    """The gain of a whole step; NaN if it depends on a tensor, and 0 if nothing is kept."""
    return shares(carry).get(carry.write, Share(0.0)).gain


def _share(node: Node, given: list[Share | None]) -> Share | None:
    if node.op.form is Form.VIEW:
        return given[0]
    match node.op.algebra, given:
        case Algebra.SUM, [a, b]:
            return _plus(a, b)
        case Algebra.DIFFERENCE, [a, b]:
            return _plus(a, b and b._replace(gain=-b.gain))
        case Algebra.NEGATION, [Share() as a]:
            return a._replace(gain=-a.gain)
        case Algebra.PRODUCT, [a, b]:
            return _times(a, b, node)
        case Algebra.AFFINE, [a, b, c] if not (a and b):
            return _plus(_times(a, b, node), c)
        case Algebra.QUOTIENT, [Share() as a, None]:
            return _scaled(a, node.inputs[1], power=-1)
        case Algebra.AT_LEAST | Algebra.AT_MOST, [a] | [a, None] | [None, a]:
            return a
        case Algebra.CHOICE, [_, a, b] if a or b:
            # A branch that only holds the value, as in a refractory time, says nothing of a decay.
            return max(filter(None, (a, b)), key=lambda x: (x.rounded, math.isnan(x.gain), x.gain))
    return None


def _plus(a: Share | None, b: Share | None) -> Share | None:
    if not (a and b):
        return (only := a or b) and only._replace(rounded=True)
    # Beside another term, a gated one may well be nothing, as `g * (e - v)` is for a closed
    # channel.
    terms = [x for x in (a, b) if not x.gated] or [a, b]
    return Share(sum(x.gain for x in terms), gated=a.gated and b.gated)


def _times(a: Share | None, b: Share | None, node: Node) -> Share | None:
    if a and not b:
        return _scaled(a, node.inputs[1])
    return _scaled(b, node.inputs[0]) if b and not a else None


def _scaled(share: Share, factor: Node, power: int = 1) -> Share:
    if factor.varying:
        return Share(share.gain, gated=True)
    value = factor.options["value"] if factor.op is NUMBER else math.nan
    return Share(share.gain * (value**power if value else 0.0), share.gated)
