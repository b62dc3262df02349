"""Choices between parameter objects."""

from torch import Tensor

from spiking.parameters.expression import Expression, Operand, call_text, evaluate
from spiking.parameters.sites import Sites

__all__ = ["conditional"]


def conditional(condition: Operand, param_if_true: Operand, param_if_false: Operand) -> Expression:
    """The first value where the condition is not 0, else the second; each is drawn only there."""
    operands = condition, param_if_true, param_if_false
    return Expression(call_text("logic.conditional", *operands), _choose, *operands)


def _choose(sites: Sites, condition: Operand, yes: Operand, no: Operand) -> Tensor:
    tested = evaluate(condition, sites).expand(sites.shape)
    values = tested.new_empty(sites.shape)
    for chosen, x in ((tested != 0, yes), (tested == 0, no)):
        values[chosen] = evaluate(x, sites.select(chosen) if isinstance(x, Expression) else sites)
    return values
