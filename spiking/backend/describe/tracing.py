"""Running a user's Python on symbols, and refusing whenever the graph would not mean the same."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from spiking.backend.describe.symbol import Symbol, apply, leaf, lift
from spiking.backend.errors import TraceError
from spiking.backend.graph.nodes import Form, Node, ordered, substitute
from spiking.backend.graph.operations import NOISE, PLACEHOLDER, TENSOR
from spiking.backend.internals import is_traced
from spiking.backend.randomness import Rehearsal, draws
from spiking.backend.tensors import has_values

_METADATA = {"shape", "dtype", "device", "ndim", "size", "dim", "numel"}
_DRAWS = "it draws random numbers other than by rand_like, randn_like or bernoulli on a variable"
_tracing = ContextVar("tracing", default=False)


class _KeepTensorsLive(TorchFunctionMode):
    """Turns arithmetic on tensors from outside into nodes too, as they may change or be trained."""

    def __init__(self) -> None:
        super().__init__()
        self._made_here: dict[int, Tensor] = {}

    def __enter__(self) -> "_KeepTensorsLive":
        self._token = _tracing.set(True)
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        _tracing.reset(self._token)
        super().__exit__(*error)

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        given = (*args, *kwargs.values())
        operands = [x for arg in given for x in (arg if isinstance(arg, list | tuple) else [arg])]
        name = getattr(function, "__self__", None) if function.__name__ == "__get__" else function
        if getattr(name, "__name__", "") not in _METADATA and any(
            isinstance(x, Symbol) or (isinstance(x, Tensor) and id(x) not in self._made_here)
            for x in operands
        ):
            return Symbol.__torch_function__(function, types, args, kwargs)
        if draws(function, kwargs):
            raise TraceError(_DRAWS)
        result = function(*args, **kwargs)
        if isinstance(result, Tensor):
            self._made_here[id(result)] = result
        return result


def trace(function: Callable[[], Mapping[str, Any]]) -> dict[str, Symbol]:
    """Call a function that computes on symbols, and return its results.

    It is called twice, to see that it does the same each time.

    Raises:
        TraceError: With the reason why the function cannot be a part of the graph.
    """
    if _tracing.get():
        return {name: lift(value) for name, value in function().items()}
    attempts = []
    with Rehearsal() as rehearsal:
        for _ in range(2):
            try:
                with _KeepTensorsLive():
                    attempts.append({name: lift(value) for name, value in function().items()})
            except TraceError:
                raise
            except Exception as error:
                raise TraceError(str(error).partition("\n")[0] or type(error).__name__) from error
    if rehearsal.drew:
        raise TraceError(_DRAWS)
    first, second = ([symbol.node for symbol in each.values()] for each in attempts)
    if len(first) != len(second) or not _alike([*zip(first, second, strict=True)]):
        raise TraceError("it does something different each time that it is called")
    return attempts[0]


def _alike(pairs: list[tuple[Node, Node]]) -> bool:
    """Whether each two were computed in the same way. What they share is not looked into."""
    seen = set()
    while pairs:
        a, b = pair = pairs.pop()
        if a is not b and pair not in seen:
            seen.add(pair)
            values = (repr(node.options.get("value")) for node in pair)
            if a.op is not b.op or len(a.inputs) != len(b.inputs) or len({*values}) > 1:
                return False
            if a.op is TENSOR and not _equal(*(node.options["fetch"]() for node in pair)):
                return False
            pairs += zip(a.inputs, b.inputs, strict=True)
    return True


def _equal(a: Tensor, b: Tensor) -> bool:
    """Two that the code has made, say from the numbers of a NumPy generator of its own."""
    if a is b or is_traced() or not has_values(a):
        return True
    return a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all())


def trace_spike(
    x: Symbol, function: Callable[[Tensor], Tensor], derivative: Callable[[Any], Any]
) -> Symbol:
    """The node for `function(x)`, a step whose gradient is taken to be `derivative(x)`."""
    argument = leaf(PLACEHOLDER, x.shape, varying=True)
    try:
        template = trace(lambda: {"slope": derivative(Symbol(argument.node))})["slope"].node
    except (TraceError, AttributeError) as error:
        raise TraceError(f"in the surrogate's derivative, {error}") from error
    forms = (Form.LEAF, Form.ELEMENTWISE)
    if any(node.op.form not in forms or node.op is NOISE for node in ordered([template])):
        raise TraceError("the surrogate's derivative is not elementwise")
    tensors = [node for node in ordered([template]) if node.op is TENSOR]

    def slope(*operands: Symbol) -> Symbol:
        pairs = zip([argument.node, *tensors], operands, strict=True)
        replaced = {old: new.node for old, new in pairs if old is not new.node}
        return Symbol(substitute([template], replaced, final=True)[template])

    return apply("spike", x, *map(Symbol, tensors), function=function, slope=slope)
