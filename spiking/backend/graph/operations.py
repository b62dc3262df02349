"""The table of operations: each one's meaning, kernel form, derivative and shape rule."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from spiking.backend.errors import GraphError
from spiking.backend.graph import choices, edges, nonlinear, windows
from spiking.backend.graph.nodes import Algebra, Form, Operation, Trait
from spiking.backend.shapes import BATCH, Shape, concrete, per_sample, sample_shape, sample_size
from spiking.backend.tensors import moved


def heaviside(x: Tensor) -> Tensor:
    """`x >= 0` in the dtype of x. A NaN stays a NaN, so that it cannot pass for silence."""
    return torch.where(x.isnan(), x.detach(), (x >= 0).to(x.dtype))


def _share(g: Any, wins: Any, loses: Any) -> tuple[Any, Any]:
    """The gradients of a maximum or minimum of two, which share it where they tie."""
    first = g.where(wins, (0.5 * g).where(~loses, 0))
    return first, g - first


def _clamp(
    name: str, kernel: str, beyond: Callable[[Any, Any], Any], algebra: Algebra
) -> Operation:
    """A bound on x, which takes the gradient where x is beyond it."""
    return Operation(
        name,
        lambda x, bound: torch.where(beyond(x, bound), bound, x),
        kernel,
        lambda g, y, x, bound: (g.where(~beyond(x, bound), 0), g.where(beyond(x, bound), 0)),
        algebra=algebra,
    )


def _power_derivative(g: Any, y: Any, x: Any, p: Any) -> tuple[Any, Any]:
    return (g * p * x ** (p - 1)).where(p != 0, 0), (g * y * x.log()).where((x != 0) | (p < 0), 0)


def _pool_derivative(g: Any, y: Any, x: Any, **options: Any) -> tuple[Any]:
    chosen = options.get("operation", "max") in ("max", "min")
    return (g.apply("unpool", *[x] * chosen, shape=x.shape, **options),)


def _conv_derivative(g: Any, y: Any, x: Any, w: Any, **options: Any) -> tuple[Any, Any]:
    swapped = windows.swap_channels(w, options.get("groups", 1))
    return (
        g.apply("conv_back", swapped, shape=x.shape, **options),
        g.apply("conv_pre", x, kernel_size=w.shape[2:], **options),
    )


def _reshape_shape(x: Shape, *, shape: Shape) -> Shape:
    if per_sample(x) != per_sample(shape) or sample_size(x) != sample_size(shape):
        raise GraphError(f"{x} cannot be reshaped to {shape}")
    return shape


def _reduction_shape(x: Shape, *, axes: tuple[int, ...] = (-1,)) -> Shape:
    if not all(-len(sample_shape(x)) <= axis < 0 for axis in axes):
        raise GraphError(f"{x} has no axes {axes} to reduce; 'batch_sum' sums over the batch")
    return tuple(1 if axis in axes else x[axis] for axis in range(-len(x), 0))


def _batch_sum_shape(x: Shape) -> Shape:
    if not per_sample(x):
        raise GraphError(f"{x} has no batch axis to sum over")
    return x[1:]


def _product_shape(x: Shape, w: Shape, inner: int) -> Shape:
    if len(w) != 2 or per_sample(w) or not x or x[-1] != w[inner]:
        size = x[-1] if x else "n"
        wanted = f"(any, {size})" if inner else f"({size}, any)"
        raise GraphError(f"a value of shape {x} needs a matrix of shape {wanted}, not {w}")
    return (*x[:-1], w[1 - inner])


def _outer_shape(a: Shape, x: Shape) -> Shape:
    if not (per_sample(a) and per_sample(x)):
        raise GraphError(f"both operands must start with BATCH, but they are {a} and {x}")
    return (sample_size(a), sample_size(x))


def _shift_shape(history: Shape, x: Shape, kept: Shape) -> Shape:
    if len(history) != 3 or not per_sample(history) or not x == kept == (BATCH, history[2]):
        raise GraphError(
            f"needs (BATCH, steps, n) and twice (BATCH, n), not {history}, {x}, {kept}"
        )
    return history


def _filter_shape(history: Shape, taps: Shape) -> Shape:
    if len(history) != 3 or taps != (history[1],) or not per_sample(history):
        raise GraphError(f"needs (BATCH, steps, n) and (steps,), not {history} and {taps}")
    return (BATCH, history[2])


def _permuted_shape(x: Shape, *, axes: tuple[int, ...]) -> Shape:
    if sorted(axes) != [*range(len(x))] or (per_sample(x) and axes[0]):
        raise GraphError(f"{axes} is no order of the axes of {x} that keeps BATCH first")
    return tuple(x[axis] for axis in axes)


def _library(
    name: str,
    function: Callable[..., Tensor],
    shape: Callable[..., Shape],
    traits: Trait = Trait.NONE,
) -> Operation:
    return Operation(name, function, form=Form.LIBRARY, shape=shape, traits=traits)


def _rows(x: Tensor) -> Tensor:
    return x.reshape(len(x), -1)


_TABLE = [
    # Arithmetic.
    Operation("add", torch.add, "{0} + {1}", lambda g, y, a, b: (g, g), algebra=Algebra.SUM),
    Operation(
        "minus", torch.sub, "{0} - {1}", lambda g, y, a, b: (g, -g), algebra=Algebra.DIFFERENCE
    ),
    Operation(
        "var_mult",
        torch.mul,
        "{0} * {1}",
        lambda g, y, a, b: (g * b, g * a),
        algebra=Algebra.PRODUCT,
    ),
    Operation(
        "div",
        torch.div,
        "divide({0}, {1})",
        lambda g, y, a, b: (g / b, -g * (a / b / b)),
        algebra=Algebra.QUOTIENT,
    ),
    Operation(
        "var_linear",
        lambda a, x, b: a * x + b,
        "{0} * {1} + {2}",
        lambda g, y, a, x, b: (g * x, g * a, g),
        algebra=Algebra.AFFINE,
    ),
    Operation("neg", torch.neg, "-{0}", lambda g, y, x: (-g,), algebra=Algebra.NEGATION),
    Operation("pow", torch.pow, "power({0}, {1})", _power_derivative),
    # Functions.
    Operation("abs", torch.abs, "absolute({0})", lambda g, y, x: (g * x.sign(),)),
    Operation("sqrt", torch.sqrt, "sqrt({0})", lambda g, y, x: (g / (2 * y),)),
    Operation("exp", torch.exp, "exp({0})", lambda g, y, x: (g * y,), algebra=Algebra.EXPONENTIAL),
    Operation("expm1", torch.expm1, "expm1({0})", lambda g, y, x: (g * (y + 1),)),
    Operation("log", torch.log, "log({0})", lambda g, y, x: (g / x,)),
    Operation("log1p", torch.log1p, "log1p({0})", lambda g, y, x: (g / (x + 1),)),
    Operation("sin", torch.sin, "sin({0})", lambda g, y, x: (g * x.cos(),)),
    Operation("cos", torch.cos, "cos({0})", lambda g, y, x: (-g * x.sin(),)),
    Operation("atan", torch.atan, "atan({0})", lambda g, y, x: (g / (1 + x * x),)),
    Operation("tanh", torch.tanh, "tanh({0})", lambda g, y, x: (g * (1 - y * y),)),
    Operation(
        "sigmoid", torch.sigmoid, "divide(1, 1 + exp(-{0}))", lambda g, y, x: (g * (1 - y) * y,)
    ),
    Operation(
        "erf",
        torch.erf,
        "erf({0})",
        lambda g, y, x: (g * (2 / math.sqrt(math.pi)) * (-x * x).exp(),),
    ),
    # Choices.
    Operation(
        "where",
        lambda condition, a, b: torch.where(condition != 0, a, b),
        "where({0}, {1}, {2})",
        lambda g, y, c, a, b: (None, g.where(c, 0), g.where(c == 0, 0)),
        algebra=Algebra.CHOICE,
    ),
    Operation(
        "relu",
        torch.relu,
        "maximum({0}, 0)",
        lambda g, y, x: (g.where(~(y <= 0), 0),),
        algebra=Algebra.AT_LEAST,
    ),
    Operation(
        "maximum",
        torch.maximum,
        "maximum({0}, {1})",
        lambda g, y, a, b: _share(g, a > b, a < b),
        algebra=Algebra.AT_LEAST,
    ),
    Operation(
        "minimum",
        torch.minimum,
        "minimum({0}, {1})",
        lambda g, y, a, b: _share(g, a < b, a > b),
        algebra=Algebra.AT_MOST,
    ),
    _clamp("clamp_min", "where({0} < {1}, {1}, {0})", lambda x, bound: x < bound, Algebra.AT_LEAST),
    _clamp("clamp_max", "where({0} > {1}, {1}, {0})", lambda x, bound: x > bound, Algebra.AT_MOST),
    # Steps, through which no gradient flows. Comparisons give 1 or 0.
    Operation(
        "threshold",
        lambda v, level: heaviside(v - level),
        "heaviside({0} - {1})",
        traits=Trait.BINARY,
    ),
    Operation("greater", torch.gt, "{0} > {1}", traits=Trait.BINARY),
    Operation("greater_equal", torch.ge, "{0} >= {1}", traits=Trait.BINARY),
    Operation("equal", torch.eq, "{0} == {1}", traits=Trait.BINARY),
    Operation("not_equal", torch.ne, "{0} != {1}", traits=Trait.BINARY),
    Operation("sign", lambda x: x.detach().sign(), "where({0} < 0, -1, {0} > 0)"),
    Operation("floor", lambda x: x.detach().floor(), "floor({0})"),
    Operation("round", lambda x: x.detach().round(), "rint({0})"),
    Operation(
        "count_up",
        choices.count_up,
        "count_up({0}, {1}, {2}, {3})",
        traits=Trait.INTERNAL | Trait.ITERATES,
    ),
    # A step whose gradient is a surrogate's. Further operands are the tensors that it refers to.
    Operation(
        "spike",
        lambda x, *tensors, function, slope: function(x),
        "heaviside({0})",
        lambda g, y, x, *tensors, function, slope: (g * slope(x, *tensors), *[None] * len(tensors)),
        shape=lambda x, *tensors, function, slope: x,
        traits=Trait.BINARY,
    ),
    # Views.
    Operation("assign", lambda x: x, "{0}", lambda g, y, x: (g,), Form.VIEW),
    Operation("detach", torch.detach, "{0}", None, Form.VIEW),
    Operation(
        "reshape",
        lambda x, shape: x.reshape(concrete(shape, -1)),
        "{0}",
        lambda g, y, x, shape: (g.reshape(x.shape),),
        Form.VIEW,
        _reshape_shape,
    ),
    # Reductions. `sum` and `max` leave their axes (by default the last) in place, with size 1.
    Operation(
        "sum",
        lambda x, axes=(-1,): x.sum(axes, keepdim=True),
        "{0} + {1}",
        lambda g, y, x, axes=(-1,): (g,),
        Form.REDUCTION,
        _reduction_shape,
    ),
    Operation(
        "max",
        lambda x, axes=(-1,): x.amax(axes, keepdim=True),
        "maximum({0}, {1})",
        lambda g, y, x, axes=(-1,): (g / (x == y).sum(axes, keepdim=True) * (x == y),),
        Form.REDUCTION,
        _reduction_shape,
        identity=-math.inf,
    ),
    Operation(
        "batch_sum",
        lambda x: x.sum(0),
        "{0} + {1}",
        lambda g, y, x: (g,),
        Form.REDUCTION,
        _batch_sum_shape,
        traits=Trait.OVER_BATCH,
    ),
    # Products: x·w, x·wᵀ and aᵀ·x.
    Operation(
        "mat_mult",
        torch.matmul,
        "",
        lambda g, y, x, w: (g.apply("mat_mult_weight", w), x.apply("mat_mult_pre", g)),
        Form.PRODUCT,
        lambda x, w: _product_shape(x, w, 0),
        traits=Trait.WEIGHTED | Trait.FRESH,
    ),
    Operation(
        "mat_mult_weight",
        torch.nn.functional.linear,
        "",
        lambda g, y, x, w: (g.apply("mat_mult", w), g.apply("mat_mult_pre", x)),
        Form.PRODUCT,
        lambda x, w: _product_shape(x, w, 1),
        traits=Trait.WEIGHTED | Trait.TRANSPOSES | Trait.FRESH,
    ),
    Operation(
        "mat_mult_pre",
        lambda a, x: _rows(a).T @ _rows(x),
        "",
        lambda g, y, a, x: (
            x.flatten(1).apply("mat_mult_weight", g).reshape(a.shape),
            a.flatten(1).apply("mat_mult", g).reshape(x.shape),
        ),
        Form.OUTER,
        _outer_shape,
    ),
    # Windows in space.
    Operation(
        "conv",
        windows.conv,
        "",
        _conv_derivative,
        Form.CONVOLUTION,
        windows.conv_shape,
        traits=Trait.WEIGHTED | Trait.FRESH,
    ),
    Operation(
        "conv_back",
        windows.conv_back,
        form=Form.CONVOLUTION,
        shape=lambda gradient, swapped, *, shape, **options: shape,
        traits=Trait.INTERNAL | Trait.WEIGHTED | Trait.TRANSPOSES,
    ),
    Operation(
        "conv_pre",
        windows.conv_pre,
        "",
        lambda g, y, post, x, kernel_size, **options: (
            x.apply("conv", g, **options),
            _conv_derivative(post, y, x, g, **options)[0],
        ),
        Form.CONVOLUTION,
        windows.conv_pre_shape,
        traits=Trait.OVER_BATCH,
    ),
    Operation("pool", windows.pool, "", _pool_derivative, Form.WINDOW, windows.pool_shape),
    Operation(
        "unpool",
        windows.unpool,
        "",
        None,
        Form.WINDOW,
        lambda *_, shape, **options: shape,
        traits=Trait.INTERNAL | Trait.TRANSPOSES,
    ),
    Operation(
        "winners",
        choices.winners,
        form=Form.SELECTION,
        shape=lambda spikes, strength, earlier, *, count, radius: spikes,
        traits=Trait.INTERNAL | Trait.BINARY,
    ),
    _library("pad", windows.pad, windows.pad_shape),
    _library(
        "reduce_windows",
        nonlinear.reduce_windows,
        lambda x, weight, mask, *, windows, is_steady: (BATCH, len(windows.corners), weight[0]),
        Trait.INTERNAL,
    ),
    # Rearrangements: of the axes, and of the elements along the last.
    _library("permute", lambda x, axes: x.permute(axes), _permuted_shape),
    _library(
        "take",
        lambda x, index: x.index_select(-1, moved(index, x.device)),
        lambda x, *, index: (*x[:-1], len(index)),
    ),
    # A window of past values, newest first: push one in and scale the rest by `kept`, or sum them
    # with a weight for each age. No gradient.
    Operation(
        "shift",
        lambda history, x, kept: torch.cat(
            [x[:, None], history[:, :-1] * kept[:, None]], 1
        ).detach(),
        "",
        None,
        Form.HISTORY,
        _shift_shape,
    ),
    Operation(
        "filter",
        lambda history, taps: (taps @ history).detach(),
        "",
        None,
        Form.HISTORY,
        _filter_shape,
    ),
    # Lists of synapses: the product; each edge's product of its ends, over the batch or in each
    # sample; and the value at one end.
    Operation(
        "spread",
        edges.spread,
        "",
        lambda g, y, x, w, sources, targets, size: (
            g.apply("spread", w, targets, sources, size=x.shape[1]),
            g.apply("edge_pairs", x, sources, targets),
            None,
            None,
        ),
        Form.EDGES,
        edges.spread_shape,
        traits=Trait.INTERNAL | Trait.WEIGHTED,
    ),
    Operation(
        "edge_pairs",
        lambda *operands: edges.products(*operands).sum(0),
        form=Form.OUTER,
        shape=edges.pairs_shape,
        traits=Trait.INTERNAL | Trait.LISTED,
    ),
    Operation(
        "edge_products",
        edges.products,
        form=Form.OUTER,
        shape=lambda post, pre, sources, targets: (BATCH, *sources),
        traits=Trait.INTERNAL | Trait.LISTED,
    ),
    Operation(
        "gather",
        lambda x, index: x.detach().index_select(1, index),
        form=Form.EDGES,
        shape=edges.gather_shape,
        traits=Trait.INTERNAL | Trait.LISTED,
    ),
    # Sliding windows.
    Operation(
        "push",
        edges.push,
        "",
        lambda g, y, window, x, width: (
            g.apply("excerpt", start=-width, size=g.shape[1]),
            g.apply("excerpt", start=g.shape[1] - width, size=width),
        ),
        Form.HISTORY,
        lambda window, x, *, width: window,
        traits=Trait.INTERNAL | Trait.SLIDES,
    ),
    Operation(
        "excerpt",
        edges.excerpt,
        "",
        lambda g, y, x, start, size: (g.apply("excerpt", start=-start, size=x.shape[1]),),
        Form.HISTORY,
        lambda x, *, start, size: (BATCH, size),
        traits=Trait.INTERNAL,
    ),
    _library(
        "by_slots",
        edges.by_slots,
        lambda weight, places, *, slots, spread: (places[0], slots, places[1]),
        Trait.INTERNAL,
    ),
    Operation(
        "shift_index",
        edges.shift_index,
        form=Form.LIBRARY,
        shape=lambda index, slots, *, width: index,
        traits=Trait.INTERNAL | Trait.INDICES,
    ),
]

OPERATIONS = {op.name: op for op in _TABLE}


def _outside(*inputs: Tensor, **options: Any) -> Tensor:
    raise AssertionError("a run supplies the values of leaves")


# The nodes below are made by the backend itself, so they cannot be asked for by name.

#: `value`, repeated to fill the node's shape.
NUMBER = Operation("number", _outside, form=Form.LEAF)
#: A parameter, buffer or constant, which `fetch()` returns at the start of each run.
TENSOR = Operation("tensor", _outside, form=Form.LEAF)
#: The same, for a tensor of integers.
INDEX = Operation("index", _outside, form=Form.LEAF, traits=Trait.INDICES)
#: Random numbers for each sample: uniform from 0 to 1, or `normal`. With `per_run` they are drawn
#: once in a run, and perhaps only for the variable that it `starts`.
NOISE = Operation("noise", _outside, form=Form.LEAF)
#: 1 from the step on in which rounding is compensated, and 0 before.
LATE = Operation("late", _outside, form=Form.LEAF)
#: The input `name` of a run.
INPUT = Operation("input", _outside, form=Form.LEAF)
#: The value of the variable `name` at the start of the step.
STATE = Operation("state", _outside, form=Form.LEAF)
#: Stands for a value that is supplied later.
PLACEHOLDER = Operation("placeholder", _outside, form=Form.LEAF)
#: Its first operand while `module` is in training mode, and otherwise its second. Lowering chooses.
BY_MODE = Operation("by_mode", _outside)
#: Two forms of one value: the first if its third operand proves static, and otherwise the second.
IF_STATIC = Operation("if_static", _outside)
#: `function(*inputs)` of a module or of hooks, which sees all steps at once unless it is on a
#: cycle.
MODULE = Operation("module", lambda *inputs, function, **_: function(*inputs), form=Form.LIBRARY)
#: `function(*inputs)`, a tuple; `reason` says why it is Python.
CALL = Operation("call", lambda *inputs, function, reason: function(*inputs), form=Form.PYTHON)
#: One element of a call's tuple.
ITEM = Operation("item", lambda results, index, label: results[index], form=Form.PYTHON)
#: Passes its first operand on, once it has taken the statistics of batch norm's `module` from all
#: its steps. The operands after it are the weight, the bias and what to add to the running mean.
NORMALIZE = Operation("batch_norm", _outside, form=Form.LIBRARY)
#: One of the `results` of that: the mean, the scale or the shift of each channel.
STATISTIC = Operation("statistic", _outside, form=Form.LEAF)
