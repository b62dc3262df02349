"""`psp` strings: arithmetic on `w` and `pre.r`. They are parsed, and never run as code."""

import ast
import operator
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

#: What one synapse contributes, from its weight and its pre neuron's value.
Psp = Callable[[Tensor, Tensor], Tensor]

_LONGEST, _DEEPEST = 500, 30
_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    **{
        name: (1, getattr(torch, name))
        for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tanh")
    },
    "pos": (1, torch.relu),
    "pow": (2, torch.pow),
    "min": (2, torch.minimum),
    "max": (2, torch.maximum),
    "clip": (3, torch.clamp),
}


def parse_psp(psp: str | Psp) -> Psp | None:
    """The function that a string describes, or None for the plain product of `w` and `pre.r`."""
    if callable(psp):
        return psp
    if not isinstance(psp, str):
        raise TypeError(f"psp must be a string or a function of (w, r), not {psp!r}")
    if len(psp) > _LONGEST:
        raise ValueError(f"a psp may have {_LONGEST} characters, not {len(psp)}; pass a function")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(psp.strip().replace("^", "**"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            f"the psp {psp!r} is not an expression, such as 'w*log(1+pre.r)'"
        ) from None
    function = _function(tree, _DEEPEST)
    return None if ast.unparse(tree) in ("w * pre.r", "pre.r * w") else function


def _function(node: ast.expr, depth: int) -> Psp:
    if not depth:
        raise ValueError(f"a psp may be nested {_DEEPEST} deep; pass a function")
    match node:
        case ast.Name("w"):
            return lambda w, r: w
        case ast.Attribute(ast.Name("pre"), "r"):
            return lambda w, r: r
        case ast.Constant(int() | float() as value) if (
            not isinstance(value, bool) and value < 1e308
        ):
            return lambda w, r: r.new_full((), float(value))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            apply, operands = _OPERATORS[type(op)], [operand]
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            apply, operands = _OPERATORS[type(op)], [left, right]
        case ast.Call(ast.Name(name), operands, []) if name in _FUNCTIONS:
            count, apply = _FUNCTIONS[name]
            if len(operands) != count:
                raise ValueError(f"in a psp, {name} takes {count} arguments, not {len(operands)}")
        case _:
            raise ValueError(
                f"a psp cannot contain this {type(node).__name__} (at character "
                f"{node.col_offset + 1}): use numbers, w, pre.r, + - * / **, and "
                f"{', '.join(_FUNCTIONS)}; or pass a function"
            )
    parts = [_function(each, depth - 1) for each in operands]
    return lambda w, r: apply(*(part(w, r) for part in parts))
