"""The proof that a weight update may skip the synapses at which nothing has happened.

A synapse is *idle* in a step if all outer products are zero there, and so are some *gates*: values
such as a reward, of which there is one for a whole row. The proof follows the update with only that
knowledge, and sees what comes out.
"""

import enum
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from spiking.backend.graph.nodes import Algebra, Carry, Form, Node, is_outer
from spiking.backend.graph.operations import NUMBER
from spiking.backend.schedule.sweep import Sweep


class Visits(enum.Enum):
    """The synapses that an update has to visit in a step."""

    #: Those that are not idle, for the others keep their values.
    ACTIVE = enum.auto()
    #: The same, and all in the first step, which may find weights beyond their bounds.
    ACTIVE_AFTER_FIRST = enum.auto()
    #: The rows that are not idle, and any other until a visit leaves it as it was. What becomes of
    #: an idle row depends on nothing but that row, so more visits would change nothing.
    UNSETTLED = enum.auto()
    ALL = enum.auto()

    @property
    def only_active(self) -> bool:
        return self in (Visits.ACTIVE, Visits.ACTIVE_AFTER_FIRST)


class _Idle(NamedTuple):
    """What a value is at an idle synapse: zero, an old value held within bounds, or steady.

    A steady value is some function of the old values and of statics.

    Attributes:
        unchecked: The bounds that have not been applied since the value was last added to. Without
            any, applying the bounds again changes nothing.
    """

    old: Node | str
    bounds: frozenset[object] = frozenset()
    unchecked: frozenset[object] = frozenset()


_ZERO, _STEADY = _Idle("zero"), _Idle("steady")


def visits_of(
    sweeps: Sequence[Sweep], gates: Collection[Node], source: Callable[[Node], Node]
) -> Visits:
    """Those of some sweeps together. `source` looks through views."""
    stores = [store for sweep in sweeps for store in sweep.stores]
    carries = [carry for sweep in sweeps for carry in sweep.carries if carry.delay == 1]
    idle: dict[Node, _Idle | None] = {carry.read: _Idle(carry.read) for carry in carries}
    idle |= dict.fromkeys(gates, _ZERO)
    nodes = [node for sweep in sweeps for node in sweep.nodes]
    for node in nodes:
        operands = [idle.get(source(x)) if x.varying else _STEADY for x in node.operands]
        idle[node] = _when_idle(node, operands) or (_STEADY if all(operands) else None)

    sums = [node for node in nodes if node.op.form is Form.REDUCTION]
    results = [idle[node] or _STEADY for node, _ in stores]
    if not sums and all(
        target in carries and isinstance(target, Carry) and x.old is target.read and not x.unchecked
        for x, (_, target) in zip(results, stores, strict=True)
    ):
        return Visits.ACTIVE_AFTER_FIRST if any(x.bounds for x in results) else Visits.ACTIVE
    in_place = all(target is None or target in carries for _, target in stores)
    steady = all(idle[node] for node in (*sums, *(node for node, _ in stores)))
    return Visits.UNSETTLED if in_place and steady else Visits.ALL


def _plus(a: _Idle | None, b: _Idle | None) -> _Idle | None:
    other = a if b == _ZERO else b if a == _ZERO else None
    return other and other._replace(unchecked=other.bounds)


def _times(a: _Idle | None, b: _Idle | None) -> _Idle | None:
    return _ZERO if _ZERO in (a, b) else None


def _when_idle(node: Node, operands: list[_Idle | None]) -> _Idle | None:
    """None stands for a value of which nothing is known."""
    if is_outer(node) or (node.op.form is Form.REDUCTION and operands == [_ZERO]):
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
        case Algebra.CHOICE, [condition, _, b] if condition == _ZERO:
            return b
        case Algebra.CHOICE, [_, _Idle() as a, _Idle() as b] if a.old is b.old and a != _STEADY:
            if not (node.inputs[0].varying and (a.bounds or b.bounds)):
                return _Idle(a.old, a.bounds | b.bounds, a.unchecked | b.unchecked)
    return None
