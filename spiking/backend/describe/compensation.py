"""Keeps float32 from losing the small changes of a variable that changes slowly.

Adding -65 to a sum of -6.5e7 rounds by a few per cent, and multiplying by `exp(-0.1 / 1e7)`, which
rounds to 1, does nothing at all. So such a variable gets a second carry, its *low part*, which
collects what each operation rounded away, and hands it over once it is large enough to count. This
is compensated (Kahan) summation, extended to decays. It is plain arithmetic, for every engine.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

from spiking.backend.describe.decay import Share, shares
from spiking.backend.describe.symbol import Symbol, leaf, number, owned_by
from spiking.backend.graph.nodes import Algebra, Carry, Form, Graph, Node, Trait
from spiking.backend.graph.operations import LATE, NUMBER, STATE
from spiking.backend.shapes import BATCH, per_sample

#: The end of the name of a low part.
LOW = "[low]"
#: Up to this step, rounding cannot add up to more than about a part in 10,000. The state of each
#: sample is compensated only from here on, so that short runs do not pay for it.
FIRST_LATE_STEP = 4096
#: float32 counts exactly up to this number.
_EXACT_COUNT = 2**24
#: A variable that keeps more than this of its value in each step is slow.
_SLOW = 1 - 1 / 2048


def horizon_of(last_step: int) -> float:
    """A run's last step, rounded up to where more has to be compensated."""
    if last_step <= FIRST_LATE_STEP:
        return FIRST_LATE_STEP
    return _EXACT_COUNT if last_step <= _EXACT_COUNT else math.inf


def compensated(graph: Graph, horizon: float) -> Graph:
    """With a low part for each slow variable that needs one in runs up to that step."""
    carries, kept = dict(graph.carries), list(graph.kept)
    for name, carry in graph.carries.items():
        if carry.delay > 1 or (per_sample(carry.read.shape) and horizon <= _exact_until(carry)):
            continue
        path = shares(carry)
        path = shares(carry)
        if _is_slow(path.get(carry.write), learned=name in graph.tensors):
            with owned_by(carry.write.owner):
                carries[name], carries[name + LOW] = _with_low_part(carry, path)
            kept += [name + LOW] * (name in graph.kept)
    return replace(graph, carries=carries, kept=tuple(kept))


def _exact_until(carry: Carry) -> int:
    """The step up to which a variable of each sample needs no help."""
    write = carry.write
    if write.op.algebra is Algebra.SUM and write.inputs[0] is carry.read:
        counts_spikes = _is_binary(write.inputs[1]) and carry.initial.options.get("value") == 0
        return _EXACT_COUNT if counts_spikes else FIRST_LATE_STEP
    return FIRST_LATE_STEP


def _is_binary(node: Node) -> bool:
    if node.op.form is Form.VIEW or node.op.algebra is Algebra.PRODUCT:
        return all(map(_is_binary, node.inputs))
    return node.op.has(Trait.BINARY)


def _is_slow(share: Share | None, *, learned: bool) -> bool:
    """A weight that is only added to is left alone, or no rule could skip the idle synapses."""
    if share is None or not share.rounded or (learned and share.gain == 1):
        return False
    return math.isnan(share.gain) or _SLOW < share.gain < 1 / _SLOW


def _with_low_part(carry: Carry, path: Iterable[Node]) -> tuple[Carry, Carry]:
    shape = carry.read.shape
    low = leaf(STATE, shape, varying=True, name=carry.name + LOW)
    errors = {carry.read: low}
    for node in path:
        if node is not carry.read:
            errors[node] = _error(node, errors)
    error, value = errors[carry.write].detach(), Symbol(carry.write)
    counts = error.abs() < math.inf  # The error of an infinite value is NaN.
    if per_sample(shape):
        counts = counts * leaf(LATE, (BATCH, *[1] * (len(shape) - 1)), varying=True)
    error = error.where(counts, 0)
    total = value + error
    rest = (error - (total - value)).where(counts, 0).detach()
    return (
        replace(carry, write=total.node),
        Carry(carry.name + LOW, low.node, rest.node, number(0, shape).node),
    )


def _error(node: Node, errors: dict[Node, Symbol]) -> Symbol:
    """What must be added to a node's value to make it exact, from the errors of its operands."""
    if node.op.form is Form.VIEW:
        return errors[node.inputs[0]]
    y, (a, *others) = Symbol(node), map(Symbol, node.inputs)
    b = others[0] if others else a
    inherited = [errors.get(x) for x in node.inputs]
    match node.op.algebra:
        case Algebra.SUM:
            return _total(_of_sum(y, a, b), *inherited)
        case Algebra.DIFFERENCE:
            return _total(_of_sum(y, a, -b), inherited[0], _negated(inherited[1]))
        case Algebra.NEGATION:
            return -errors[a.node]
        case Algebra.PRODUCT:
            return _of_product(y, a, b, errors)
        case Algebra.AFFINE:
            product = a * b
            own = _of_product(product, a, b, errors) if errors.keys() & {a.node, b.node} else None
            return _total(_of_sum(y, product, others[1]), own, inherited[2])
        case Algebra.QUOTIENT:
            return errors[a.node] / b + _of_scaling(y, a, -_less_one(b.node) / b)
        case Algebra.CHOICE:
            yes, no = (number(0) if x is None else x for x in inherited[1:])
            return yes.where(a, no)
    return errors[a.node].where(y == a, 0)  # A bound, which is exact where it holds.


def _total(first: Symbol, *others: Symbol | None) -> Symbol:
    return sum((x for x in others if x is not None), first)


def _negated(x: Symbol | None) -> Symbol | None:
    return None if x is None else -x


def _of_sum(y: Symbol, a: Symbol, b: Symbol) -> Symbol:
    """Exactly what `y = a + b` rounded away: Knuth's two-sum."""
    if any(x.node.op is NUMBER and not x.node.options["value"] for x in (a, b)):
        return number(0)
    from_b = y - a
    return (a - (y - from_b)) + (b - from_b)


def _of_product(y: Symbol, a: Symbol, b: Symbol, errors: dict[Node, Symbol]) -> Symbol:
    x, factor = (a, b) if a.node in errors else (b, a)
    return errors[x.node] * factor + _of_scaling(y, x, _less_one(factor.node))


def _of_scaling(y: Symbol, x: Symbol, change: Symbol) -> Symbol:
    """What `y = x * (1 + change)` lost, if the factor is near 1, where `x - y` is exact."""
    return ((x - y) + x * change).where(change.abs() < 0.5, 0)


def _less_one(factor: Node) -> Symbol:
    """`factor - 1`, from before the factor was rounded to something near 1, where that is known."""
    operands = [Symbol(x) for x in factor.inputs]
    ones = [x.op is NUMBER and x.options["value"] == 1 for x in factor.inputs]
    match factor.op.algebra, ones:
        case Algebra.EXPONENTIAL, _:
            return operands[0].expm1()
        case Algebra.DIFFERENCE, [True, _]:
            return -operands[1]
        case Algebra.SUM, [first, second] if first or second:
            return operands[first]
    return Symbol(factor) - 1
