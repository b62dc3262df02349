"""`Expression`: a lazy tree of operations, which is evaluated on whole tensors."""

import numbers
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from spiking.parameters.sites import Sites

# How tightly each form binds, as in Python.
_COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)


def _infix(symbol: str, function: Callable[..., Any], level: int) -> tuple[Any, Any]:
    """An operator's method, and its reflected one."""

    def method(a: Any, b: Any) -> Any:
        if not all(isinstance(x, Expression | numbers.Real) for x in (a, b)):
            return NotImplemented
        left = _enclosed(a, level + (level in (_COMPARISON, _POWER)))
        right = _enclosed(b, _SIGN if level == _POWER else level + 1)
        text = f"{left}{symbol}{right}"
        return Expression(text, _elementwise, function, a, b, level=level)

    return method, lambda b, a: method(a, b)


class Expression:
    """A parameter object: a recipe for one value per neuron or synapse.

    Make one with `random`, `spatial`, `spatial_distributions`, `math` and `logic`, and combine it
    by arithmetic and comparisons. Each occurrence of a random object is drawn anew.
    """

    __array_ufunc__ = None

    def __init__(
        self, text: str, function: Callable[..., Tensor], *arguments: Any, level: int = _ATOM
    ) -> None:
        self._text, self._function, self._arguments, self._level = text, function, arguments, level

    def sample(self, *shape: int) -> Tensor:
        """Values of an expression that needs no positions."""
        return tensor_for(self, Sites("a sample", shape))

    def __repr__(self) -> str:
        return self._text

    def __bool__(self) -> NoReturn:
        raise TypeError(
            f"{self} has a value for each neuron or synapse, so it is neither true nor false; use "
            "logic.conditional, and multiply comparisons instead of 'and' or a < x < b"
        )

    def __neg__(self) -> "Expression":
        return Expression(f"-{_enclosed(self, _SIGN)}", _elementwise, torch.neg, self, level=_SIGN)

    def __pos__(self) -> "Expression":
        return self

    def __abs__(self) -> "Expression":
        return applied("abs", torch.abs, self)

    __add__, __radd__ = _infix(" + ", operator.add, _SUM)
    __sub__, __rsub__ = _infix(" - ", operator.sub, _SUM)
    __mul__, __rmul__ = _infix(" * ", operator.mul, _PRODUCT)
    __truediv__, __rtruediv__ = _infix(" / ", operator.truediv, _PRODUCT)
    __pow__, __rpow__ = _infix(" ** ", operator.pow, _POWER)
    __lt__ = _infix(" < ", operator.lt, _COMPARISON)[0]
    __le__ = _infix(" <= ", operator.le, _COMPARISON)[0]
    __gt__ = _infix(" > ", operator.gt, _COMPARISON)[0]
    __ge__ = _infix(" >= ", operator.ge, _COMPARISON)[0]
    __eq__ = _infix(" == ", operator.eq, _COMPARISON)[0]
    __ne__ = _infix(" != ", operator.ne, _COMPARISON)[0]
    __hash__ = object.__hash__


Operand = Expression | float


def _enclosed(x: Any, level: int) -> str:
    own = x._level if isinstance(x, Expression) else _SIGN if x < 0 else _ATOM
    return f"({x})" if own < level else str(x)


def _elementwise(sites: Sites, function: Callable[..., Tensor], *operands: Operand) -> Tensor:
    return function(*(evaluate(x, sites) for x in operands)).double()


def call_text(name: str, *operands: Any, **options: Any) -> str:
    """How a call prints. It also checks that all arguments are numbers or expressions."""
    for x in (*operands, *options.values()):
        if not isinstance(x, Expression | numbers.Real):
            raise TypeError(f"{name} takes numbers and parameter objects, not {x!r}")
    return f"{name}({', '.join([*map(str, operands), *(f'{k}={v}' for k, v in options.items())])})"


def applied(
    name: str, function: Callable[..., Tensor], *operands: Any, **options: Any
) -> Expression:
    """A function of tensors, called on the values of the operands and then of the options."""
    text = call_text(name, *operands, **options)
    return Expression(text, _elementwise, function, *operands, *options.values())


def require(holds: Any, text: object, condition: str) -> None:
    """Check a condition on arguments, unless an expression among them defers it."""
    if not isinstance(holds, Expression) and not holds:
        raise ValueError(f"{text} needs {condition}")


def evaluate(x: Operand, sites: Sites) -> Tensor:
    """In float64 on the CPU, in a shape that broadcasts to that of the sites."""
    if isinstance(x, Expression):
        return x._function(sites, *x._arguments)
    return torch.tensor(float(x), dtype=torch.float64, device="cpu")


def tensor_for(x: Operand, sites: Sites, dtype: torch.dtype | None = None) -> Tensor:
    """A new tensor with a finite value for each site."""
    values = evaluate(x, sites)
    if not values.isfinite().all():
        bad = values[~values.isfinite()][0].item()
        raise ValueError(
            f"{x} gives {bad} for {sites.subject}; keep it finite with math.min or max"
        )
    return torch.empty(sites.shape, dtype=dtype).copy_(values)
