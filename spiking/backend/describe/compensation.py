"""Keeps float32 from losing the small changes of a variable that changes slowly.

Adding -65 to a sum of -6.5e7 rounds by a few per cent, and multiplying by `exp(-0.1 / 1e7)`, which
rounds to 1, does nothing at all. So such a variable gets a second carry, its *low part*, which
collects what each operation rounded away, and hands it over once it is large enough to count. This
is compensated (Kahan) summation, extended to decays. It is plain arithmetic, for every engine.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from spiking.backend.describe.decay import Share, shares
from spiking.backend.describe.symbol import Symbol, leaf, node_of, number, owned_by
from spiking.backend.graph.nodes import Algebra, Carry, Form, Graph, Node, Operation, Trait, ordered
from spiking.backend.graph.operations import LATE, NUMBER, STATE
from spiking.backend.shapes import BATCH, per_sample

#: The end of the name of a low part.
LOW = "[low]"
#: That of the name of the factor which does the decaying for a variable: see `lazy_decay`.
SCALE = "[scale]"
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
        if carry.delay > 1 or (per_sample(carry.read.shape) and horizon <= FIRST_LATE_STEP):
            continue
        if name + SCALE in carries:
            continue
        path = shares(carry)
        if horizon <= _EXACT_COUNT and _only_counts(path) and name not in graph.tensors:
            continue
        if _is_slow(path.get(carry.write), learned=name in graph.tensors):
            with owned_by(carry.write.owner):
                carries[name], carries[name + LOW] = _with_low_part(carry, path)
            kept += [name + LOW] * (name in graph.kept)
    return replace(graph, carries=carries, kept=tuple(kept))


def _only_counts(path: Collection[Node]) -> bool:
    """Whether all the arithmetic on a variable adds spikes or whole numbers, which is exact."""
    arithmetic = (Algebra.PRODUCT, Algebra.QUOTIENT, Algebra.AFFINE)
    sums = (node for node in path if node.op.algebra in (Algebra.SUM, Algebra.DIFFERENCE))
    added = (x for node in sums for x in node.inputs if x not in path)
    return not any(node.op.algebra in arithmetic for node in path) and all(map(_is_unit, added))


def _is_unit(node: Node) -> bool:
    """Whether it is 0, 1 or -1."""
    if node.op.form is Form.VIEW or node.op.algebra is Algebra.PRODUCT:
        return all(map(_is_unit, node.inputs))
    return node.op.has(Trait.BINARY) or (node.op is NUMBER and node.options["value"] in (0, 1, -1))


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
    inherited = [errors[x] if x in errors else _of_input(x) for x in node.inputs]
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
    bounded = a if a.node in errors else b  # A bound is exact where it holds.
    return errors[bounded.node].where(y == bounded, 0)


def _of_input(node: Node) -> Symbol | None:
    """The error that a term has from its constants: `1 - decay` may have lost most digits."""
    if not node.varying:
        return _rounding(node)
    if node.op.algebra is Algebra.PRODUCT and not all(x.varying for x in node.inputs):
        x, factor = sorted(node.inputs, key=lambda each: not each.varying)
        if (error := _rounding(factor)) is not None:
            return Symbol(x) * error
    return None


def _rounding(static: Node) -> Symbol | None:
    """What a static that is worked out from tensors lacks of its value in float64."""

    def is_formula(node: Node) -> bool:
        return node.op.form in (Form.ELEMENTWISE, Form.VIEW)

    nodes = ordered([static], inputs=lambda node: node.inputs if is_formula(node) else ())
    if not any(node.op.form is Form.ELEMENTWISE for node in nodes):
        return None
    given = [node for node in nodes if not is_formula(node)]
    return Symbol(node_of(_ROUNDING, [static, *given], static.shape, nodes=nodes, given=given))


def _lost_to_float32(
    value: Tensor, *tensors: Tensor, nodes: Sequence[Node], given: Sequence[Node]
) -> Tensor:
    device = "cpu" if value.is_mps else value.device  # That one has no float64.
    exact = {node: x.detach().to(device).double() for node, x in zip(given, tensors, strict=True)}
    for node in nodes:
        if node.op is NUMBER:
            exact[node] = torch.full_like(exact[node], node.options["value"])
        elif node not in exact:
            exact[node] = node.op.torch(*(exact[x] for x in node.inputs), **node.options).double()
    return (exact[nodes[-1]] - value.detach().to(device)).to(value.dtype).to(value.device)


_ROUNDING = Operation("rounding", _lost_to_float32, form=Form.LIBRARY)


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
    if not factor.varying:
        return _total(Symbol(factor) - 1, _rounding(factor))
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
