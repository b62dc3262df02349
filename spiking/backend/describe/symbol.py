"""Symbols: stand-ins for tensors, on which ordinary arithmetic builds graph nodes."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any, NoReturn

import torch
from torch import Tensor

from spiking.backend.errors import GraphError, TraceError
from spiking.backend.graph.nodes import Form, Node, Operation, varies
from spiking.backend.graph.operations import BY_MODE, NOISE, NUMBER, OPERATIONS, TENSOR
from spiking.backend.shapes import (
    BATCH,
    Shape,
    as_shape,
    broadcast,
    per_sample,
    sample_shape,
    sample_size,
)

#: The owner of the nodes that are being made.
OWNER: ContextVar[str] = ContextVar("owner", default="")


@contextmanager
def owned_by(owner: str) -> Iterator[None]:
    """Attribute the nodes made within the block to a part of the network."""
    token = OWNER.set(owner)
    try:
        yield
    finally:
        OWNER.reset(token)


def node_of(op: Operation, inputs: Iterable[Node], shape: Shape, /, **options: Any) -> Node:
    """A node whose shape is already known."""
    inputs = tuple(inputs)
    return Node(op, inputs, shape, options, OWNER.get(), varies(op, inputs))


def leaf(op: Operation, shape: Shape, *, varying: bool = False, **options: Any) -> "Symbol":
    """A value that comes from outside the step."""
    return Symbol(Node(op, (), shape, options, OWNER.get(), varying))


def number(value: float, shape: Shape = ()) -> "Symbol":
    """A constant with the same value in every element."""
    return leaf(NUMBER, shape, value=float(value))


def noise(
    shape: Shape, *, normal: bool = False, per_run: bool = False, starts: str = ""
) -> "Symbol":
    """Random numbers, as `NOISE` has them."""
    return leaf(NOISE, shape, varying=not per_run, per_run=per_run, normal=normal, starts=starts)


def by_mode(module: torch.nn.Module, training: Any, evaluation: Any) -> "Symbol":
    """One of two values, by the mode that a module is in at each run."""
    shape = broadcast(lift(training).shape, lift(evaluation).shape)
    nodes = (_expand(x, shape).node for x in (training, evaluation))
    return Symbol(node_of(BY_MODE, nodes, shape, module=module))


def lift(value: Any) -> "Symbol":
    """The symbol for a symbol, number or tensor."""
    if isinstance(value, Symbol):
        return value
    if isinstance(value, numbers.Real):
        return number(float(value))
    if isinstance(value, Tensor):
        return leaf(TENSOR, tuple(value.shape), fetch=lambda: value)
    raise TraceError(f"a {type(value).__name__} cannot be an operand: use a number or a tensor")


def apply(name: str, *operands: Any, **options: Any) -> "Symbol":
    """Apply an operation of the table. Arithmetic on plain numbers is done at once, in float64."""
    if not torch.is_grad_enabled():
        raise TraceError(
            "it computes under torch.no_grad() or inside an autograd Function; use .detach(), "
            "or a subclass of Surrogate"
        )
    op = OPERATIONS[name]
    inputs = [lift(operand).node for operand in operands]
    shape = op.shape(*(node.shape for node in inputs), **options)
    if all(node.op is NUMBER for node in inputs):
        values = [node.options["value"] for node in inputs]
        if op.form is Form.VIEW:
            return number(values[0], shape)
        if op.form is Form.ELEMENTWISE:
            tensors = (torch.tensor(value, dtype=torch.float64, device="cpu") for value in values)
            return number(op.torch(*tensors, **options).item(), shape)
    if op.form is Form.VIEW and op.derivative and shape == inputs[0].shape:  # It changes nothing.
        return Symbol(inputs[0])
    return Symbol(node_of(op, inputs, shape, **options))


def _method(name: str, *, reflected: bool = False) -> Callable[["Symbol", Any], "Symbol"]:
    if reflected:
        return lambda self, other: FUNCTIONS[name](other, self)
    return lambda self, other: FUNCTIONS[name](self, other)


def _in_place(name: str) -> Callable[["Symbol", Any], "Symbol"]:
    def method(self: "Symbol", other: Any) -> "Symbol":
        self.node = FUNCTIONS[name](self, other).node
        return self

    return method


class Symbol:
    """A value in the graph, which takes tensor arithmetic and the common `torch` functions.

    Its shape is that of one step, and starts with `BATCH` if each sample has its own value.
    """

    # Whatever a model creates "like" a symbol keeps its full precision until the run casts it.
    dtype = torch.float64
    device = torch.device("cpu")
    __array_ufunc__ = None

    def __init__(self, node: Node, *, boolean: bool = False) -> None:
        self.node = node
        self._boolean = boolean

    @property
    def shape(self) -> Shape:
        return self.node.shape

    @property
    def ndim(self) -> int:
        return len(self.node.shape)

    def apply(self, name: str, *others: Any, **options: Any) -> "Symbol":
        """The operation `name` of the table, with this symbol as its first operand."""
        return apply(name, self, *others, **options)

    def __repr__(self) -> str:
        return f"Symbol({self.node.op.name}, shape={self.shape})"

    def __getattr__(self, name: str) -> Callable[..., "Symbol"]:
        if name == "where":
            return lambda condition, other: apply("where", condition, self, other)
        if name not in FUNCTIONS:
            raise AttributeError(f"'.{name}' is not a graph operation")
        return partial(FUNCTIONS[name], self)

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> "Symbol":
        name = function.__name__.strip("_") if "__" in function.__name__ else function.__name__
        if function is Tensor.where:
            return lift(args[0]).where(*args[1:], **kwargs or {})
        if name not in FUNCTIONS:
            raise TraceError(f"'{name}' is not a graph operation")
        # Left as a tensor, the subject would be computed with at once, and the result frozen.
        if args and isinstance(args[0], Tensor):
            args = (Symbol(lift(args[0]).node, boolean=_is_boolean(args[0])), *args[1:])
        return FUNCTIONS[name](*args, **kwargs or {})

    def __float__(self) -> float:
        if self.node.op is not NUMBER or self.shape:
            raise TraceError(
                "it needs the value of a tensor in Python (an 'if', 'float' or 'math' call); "
                "use torch.where and torch functions"
            )
        return self.node.options["value"]

    def __bool__(self) -> bool:
        return bool(float(self))

    def __int__(self) -> int:
        return int(float(self))

    def __getitem__(self, index: object) -> NoReturn:
        raise TraceError("it indexes a tensor; use torch.where")

    def __setitem__(self, mask: object, value: Any) -> None:
        if not (isinstance(mask, Symbol) and mask._boolean and mask.shape == self.shape):
            raise TraceError("it assigns to a part of a tensor; use torch.where")
        self.node = apply("where", mask, lift(value).reshape(()), self).node

    def __neg__(self) -> "Symbol":
        return apply("neg", self)

    def __abs__(self) -> "Symbol":
        return apply("abs", self)

    def __invert__(self) -> "Symbol":
        return FUNCTIONS["logical_not"](self)

    __add__, __radd__ = _method("add"), _method("add", reflected=True)
    __sub__, __rsub__ = _method("sub"), _method("sub", reflected=True)
    __mul__, __rmul__ = _method("mul"), _method("mul", reflected=True)
    __truediv__, __rtruediv__ = _method("div"), _method("div", reflected=True)
    __pow__, __rpow__ = _method("pow"), _method("pow", reflected=True)
    __iadd__, __isub__ = _in_place("add"), _in_place("sub")
    __imul__, __itruediv__ = _in_place("mul"), _in_place("div")
    __and__, __or__ = _method("logical_and"), _method("logical_or")
    __matmul__ = _method("matmul")
    __lt__, __le__, __gt__, __ge__ = _method("lt"), _method("le"), _method("gt"), _method("ge")
    __eq__, __ne__ = _method("eq"), _method("ne")  # type: ignore[assignment]
    __hash__ = object.__hash__


def _test(name: str, a: Any, b: Any) -> Symbol:
    return Symbol(apply(name, a, b).node, boolean=True)


def _is_boolean(x: Any) -> bool:
    return (
        x._boolean if isinstance(x, Symbol) else getattr(x, "dtype", type(x)) in (torch.bool, bool)
    )


def _truth(x: Any) -> Symbol:
    return x if isinstance(x, Symbol) and x._boolean else _test("not_equal", x, 0)


def _either(a: Any, b: Any) -> Symbol:
    return Symbol(apply("maximum", _truth(a), _truth(b)).node, boolean=True)


def _both(a: Any, b: Any) -> Symbol:
    return Symbol(apply("var_mult", _truth(a), _truth(b)).node, boolean=True)


def _add(a: Any, b: Any) -> Symbol:
    return _either(a, b) if _is_boolean(a) and _is_boolean(b) else apply("add", a, b)


def _multiply(a: Any, b: Any) -> Symbol:
    return _both(a, b) if _is_boolean(a) and _is_boolean(b) else apply("var_mult", a, b)


def _power(x: Any, exponent: Any) -> Symbol:
    x, p = lift(x), lift(exponent)
    value = float(p) if p.node.op is NUMBER and not p.shape else None
    if value == 0.5:
        return x.sqrt()
    if value is not None and abs(value) in (1, 2, 3, 4):
        product = reduce(partial(apply, "var_mult"), [x] * int(abs(value)))
        return product if value > 0 else 1 / product
    return apply("pow", x, p)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Symbol:
    x = lift(x) if min is None else apply("clamp_min", x, min)
    return x if max is None else apply("clamp_max", x, max)


def _softplus(x: Symbol, beta: float = 1.0, threshold: float = 20.0) -> Symbol:
    scaled = x * beta
    return x.where(scaled > threshold, scaled.clamp(max=threshold).exp().log1p() / beta)


def _cast(x: Any, *targets: Any, **options: Any) -> Symbol:
    for target in (*targets, *options.values()):
        dtype = getattr(target, "dtype", target)
        if dtype is torch.bool:
            return _truth(x)
        if isinstance(dtype, torch.dtype) and not dtype.is_floating_point:
            raise TraceError(f"it casts to {dtype}; the graph holds floating-point values")
    return Symbol(lift(x).node)


def _full_like(x: Any, fill_value: Any, **options: Any) -> Symbol:
    return _cast(number(float(fill_value), x.shape), options.get("dtype"))


def _noise(x: Any, *, normal: bool, **options: Any) -> Symbol:
    if options.get("generator") is not None:
        raise TraceError("it draws random numbers from a generator of its own")
    if not per_sample(x.shape):
        raise TraceError("it draws random numbers that the samples share")
    return noise(x.shape, normal=normal)


def _expand(x: Any, shape: Shape) -> Symbol:
    x = lift(x)
    return x if x.shape == shape else x * number(1, shape)


def _reshape(x: Any, *sizes: Any) -> Symbol:
    shape = list(sizes[0] if isinstance(sizes[0], Iterable) else sizes)
    if per_sample(x.shape) and shape and shape[0] == -1:
        shape[0] = BATCH
    if -1 in shape:
        shape[shape.index(-1)] = sample_size(x.shape) // -math.prod(sample_shape(tuple(shape)))
    if tuple(shape) == x.shape:
        return Symbol(lift(x).node)
    # A kernel may have to move the elements for a view, so one of a view is made of its source.
    node = lift(x).node
    source = Symbol(node.inputs[0]) if node.op is OPERATIONS["reshape"] else x
    return apply("reshape", source, shape=as_shape(shape))


def _unsqueeze(x: Any, dim: int) -> Symbol:
    dim %= x.ndim + 1
    return _reshape(x, (*x.shape[:dim], 1, *x.shape[dim:]))


def _movedim(x: Any, source: int, destination: int) -> Symbol:
    axes = [axis for axis in range(x.ndim) if axis != source % x.ndim]
    axes.insert(destination % x.ndim, source % x.ndim)
    long = [axis for axis in axes if x.shape[axis] != 1]
    if long == sorted(long):
        return _reshape(x, [x.shape[axis] for axis in axes])
    return apply("permute", x, axes=tuple(axes))


def _flatten(x: Any, start_dim: int = 0) -> Symbol:
    return _reshape(x, (*x.shape[:start_dim], sample_size(x.shape[start_dim:])))


def _reduce(name: str, x: Any, dim: Any = None, keepdim: bool = False) -> Symbol:
    x = lift(x)
    dims = range(x.ndim) if dim is None else dim if isinstance(dim, Iterable) else [dim]
    if not all(-x.ndim <= d < x.ndim for d in dims):
        raise GraphError(f"a value of shape {x.shape} has no axis {dim}")
    chosen = {d % x.ndim for d in dims}
    kept = [1 if d in chosen else size for d, size in enumerate(x.shape)]
    axes = tuple(d - x.ndim for d in sorted(chosen) if x.shape[d] not in (1, BATCH))
    result = apply(name, x, axes=axes) if axes else x
    if per_sample(x.shape) and 0 in chosen:
        if name != "sum":
            raise TraceError("only sums and means can be taken over the batch")
        result = apply("batch_sum", result)
    return _reshape(result, [size for d, size in enumerate(kept) if keepdim or d not in chosen])


def _mean(x: Any, dim: Any = None, keepdim: bool = False) -> Symbol:
    total = _reduce("sum", x, dim, keepdim)
    mean = total / (sample_size(x.shape) // sample_size(total.shape))
    over_batch = per_sample(x.shape) and not per_sample(total.shape)
    return mean / apply("batch_sum", number(1, (BATCH,))) if over_batch else mean


def _linear(x: Any, weight: Any, bias: Any = None) -> Symbol:
    y = apply("mat_mult_weight", x, weight)
    return y if bias is None else y + bias


_SAME_NAME = (
    "neg abs sqrt exp expm1 log log1p sin cos atan tanh sigmoid erf sign floor round "
    "maximum minimum clamp_min clamp_max detach where div"
)

#: The `torch` functions and tensor methods that symbols take, in terms of the table's operations.
FUNCTIONS: dict[str, Callable[..., Symbol]] = {
    **{name: partial(apply, name) for name in _SAME_NAME.split()},
    "add": _add,
    "sub": partial(apply, "minus"),
    "rsub": lambda a, b: apply("minus", b, a),
    "mul": _multiply,
    "truediv": partial(apply, "div"),
    "rdiv": lambda a, b: apply("div", b, a),
    "pow": _power,
    "square": lambda x: _power(x, 2),
    "reciprocal": lambda x: 1 / lift(x),
    "rsqrt": lambda x: 1 / lift(x).sqrt(),
    "ceil": lambda x: -apply("floor", -lift(x)),
    "lerp": lambda start, end, weight: start + weight * (lift(end) - start),
    "relu": lambda x, inplace=False: apply("relu", x),
    "leaky_relu": lambda x, negative_slope=0.01, inplace=False: x.where(x > 0, x * negative_slope),
    "softplus": _softplus,
    "clamp": _clamp,
    "clip": _clamp,
    "masked_fill": lambda x, mask, value: apply("where", mask, value, x),
    "gt": partial(_test, "greater"),
    "ge": partial(_test, "greater_equal"),
    "lt": lambda a, b: _test("greater", b, a),
    "le": lambda a, b: _test("greater_equal", b, a),
    "eq": partial(_test, "equal"),
    "ne": partial(_test, "not_equal"),
    "isnan": lambda x: _test("not_equal", x, x),
    "logical_and": _both,
    "logical_or": _either,
    "logical_not": lambda x: _test("equal", x, 0),
    "bool": _truth,
    **dict.fromkeys(["to", "type", "float", "double", "clone", "contiguous", "as_tensor"], _cast),
    "type_as": _cast,
    "full_like": _full_like,
    "zeros_like": lambda x, **options: _full_like(x, 0, **options),
    "ones_like": lambda x, **options: _full_like(x, 1, **options),
    "rand_like": partial(_noise, normal=False),
    "randn_like": partial(_noise, normal=True),
    "bernoulli": lambda p: _cast(_noise(p, normal=False) < p),
    "expand_as": lambda x, other: _expand(x, other.shape),
    "broadcast_to": lambda x, shape: _expand(x, tuple(shape)),
    "reshape": _reshape,
    "view": _reshape,
    "unsqueeze": _unsqueeze,
    "flatten": _flatten,
    "movedim": _movedim,
    "sum": partial(_reduce, "sum"),
    "mean": _mean,
    "amax": partial(_reduce, "max"),
    "amin": lambda x, *args, **options: -_reduce("max", -lift(x), *args, **options),
    "matmul": partial(apply, "mat_mult"),
    "linear": _linear,
}
