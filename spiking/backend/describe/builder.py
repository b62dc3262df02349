"""`Backend`: the calls through which the parts of a network describe themselves."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.backend.describe.description import (
    UPDATED,
    Callback,
    Declaration,
    Description,
    UpdatedRead,
    Write,
)
from spiking.backend.describe.symbol import OWNER, Symbol, apply, leaf, lift, node_of, number
from spiking.backend.errors import GraphError, TraceError, suggest
from spiking.backend.graph.nodes import Node, Periodic, Trait, ordered
from spiking.backend.graph.operations import (
    CALL,
    INPUT,
    ITEM,
    MODULE,
    NUMBER,
    OPERATIONS,
    PLACEHOLDER,
    STATE,
    TENSOR,
)
from spiking.backend.shapes import BATCH, Batch, Shape, as_shape, broadcast, fits, sample_size

Operand = str | float | Tensor | Symbol


class Variable(NamedTuple):
    """A name in the graph, and the shape of its value in one step."""

    name: str
    shape: Shape


class _Variables(Mapping[str, Variable]):
    def __init__(self, description: Description) -> None:
        self._description = description

    def __getitem__(self, name: str) -> Variable:
        plain = name.removesuffix(UPDATED)
        if plain in self._description.declared:
            return Variable(name, self._description.declared[plain].read.shape)
        if plain in self._description.temporaries:
            return Variable(name, self._description.temporaries[plain].shape)
        raise KeyError(f"there is no variable {name!r}; {suggest(plain, self)}")

    def __contains__(self, name: object) -> bool:
        plain = str(name).removesuffix(UPDATED)
        return plain in self._description.declared or plain in self._description.temporaries

    def __iter__(self) -> Iterator[str]:
        return iter([*self._description.declared, *self._description.temporaries])

    def __len__(self) -> int:
        return len(self._description.declared) + len(self._description.temporaries)


class Backend:
    """The graph of named variables and operations that one step of a network consists of.

    A *declared* name reads the value at the start of the step, and `name + "[updated]"` the value
    written in this step. Any other output is a *temporary*, which is read by its plain name.

    Attributes:
        dt: The length of a step in ms.
        variables: The name and shape of everything declared or written so far.
        like, description: For the package's own use: an empty tensor of the kind with which to try
            out Python code, and all that has been added.
    """

    def __init__(self, dt: float = 1.0) -> None:
        self.dt = dt
        self.like = torch.empty(0)
        self.description = Description()
        self._variables = _Variables(self.description)

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self._variables

    def add_variable(
        self,
        name: str,
        shape: Iterable[int | Batch],
        value: float | Tensor | Symbol = 0.0,
        *,
        delay: int = 1,
        per_run: bool = False,
    ) -> None:
        """Declare state that starts at `value`. If nothing writes it, it is a constant.

        Args:
            shape: Starts with `BATCH` for a value per sample; otherwise the samples share it.
            delay: The plain name reads what was written this many steps ago.
            per_run: Start at `value` in every run, and stay out of `State`.
        """
        with _blaming(f"variable {name!r}"):
            shape, start = as_shape(shape), lift(value)
            if not fits(start.shape, shape) or (start.node.varying and not self._is_fixed(start)):
                raise GraphError(f"its value must be a constant that broadcasts to {shape}")
            if not isinstance(delay, int) or delay < 1:
                raise GraphError(f"delay must be a whole number of steps from 1 up, not {delay}")
            read = leaf(STATE, shape, varying=True, name=name).node
            initial = start.broadcast_to(shape).node
            self._declare(name, Declaration(read, initial, OWNER.get(), delay, per_run=per_run))

    def add_operation(self, operation: Sequence[Operand], /, **options: Any) -> None:
        """Add `[output, op, *inputs]`. An input is a name or a number."""
        with _blaming(f"operation {operation!r}"):
            if isinstance(operation, str) or len(operation) < 3:
                raise GraphError("write it as [output, op, *inputs]")
            output, name, *inputs = operation
            known = [op.name for op in OPERATIONS.values() if not op.has(Trait.INTERNAL)]
            if name not in known or not isinstance(name, str):
                raise GraphError(f"there is no such operation; {suggest(str(name), known)}")
            if len(inputs) != (count := OPERATIONS[name].arity):
                raise GraphError(f"{name!r} takes {count} inputs, not {len(inputs)}")
            try:
                result = apply(name, *map(self._operand, inputs), **options)
            except TypeError as error:
                raise GraphError(str(error)) from error
            self._write(output, result)

    def read(self, name: str) -> Symbol:
        """The value of a name, to compute with as with a tensor and to pass to `write`."""
        with _blaming(f"reading {name!r}"):
            return self._operand(name)

    def write(self, name: str, value: float | Tensor | Symbol) -> None:
        """Make `value` the new value of a declared variable, or the value of a temporary."""
        with _blaming(f"writing {name!r}"):
            self._write(name, lift(value))

    def latest(self, name: str) -> str:
        """The name to read in order to build on what others have written to `name` so far."""
        declaration = self.description.declared.get(name)
        return name + UPDATED if declaration and declaration.writes else name

    def is_plastic(self, name: str) -> bool:
        """Whether operations write a variable, and no standalone function changes it afterwards."""
        return self.latest(name) != name and not self.description.is_given_to_callback(name)

    def register_standalone(
        self,
        output: str | None,
        function: Callable[..., Any],
        inputs: Sequence[str | float],
        *,
        shape: Iterable[int | Batch] | None = None,
    ) -> None:
        """Call `function(*inputs)` on tensors once a step. That part of the graph is not fused.

        Args:
            output: The name of the result. With None, the function runs at the end of the step,
                sees this step's values, and may change them in place.
            shape: The shape of the result, unless `output` is declared or the shape is that of
                the inputs.
        """
        label = f"the standalone function {getattr(function, '__name__', function)!r}"
        with _blaming(label):
            if not callable(function) or isinstance(inputs, str):
                raise GraphError("call register_standalone(output, function, [inputs])")
            if output is None:
                for name in inputs:
                    self._operand(name.removesuffix(UPDATED) if isinstance(name, str) else name)
                self.description.callbacks.append(Callback(function, tuple(inputs), OWNER.get()))
                return
            operands = [self._operand(name) for name in inputs]
            if shape is None and output in self.description.declared:
                shape = self._variables[output].shape
            shape = _common_shape(operands) if shape is None else as_shape(shape)
            reason = f"{label} is called once a step"
            node, results = call(lambda *x: (function(*x),), operands, {output: shape}, reason)
            self.description.calls.append(node)
            self._write(output, results[output])

    def register_periodic(
        self, function: Callable[..., object], inputs: Sequence[str], *, every: int | None = None
    ) -> None:
        """Call `function(*tensors)` between steps, in training mode. The graph stays fused.

        Args:
            inputs: Names of parameters or buffers, which the function may change in place.
            every: The interval in steps, counted across runs that carry state. With None, the
                function is called at the end of each run.
        """
        with _blaming(f"the periodic function {getattr(function, '__name__', function)!r}"):
            tensors = [name for name, each in self.description.declared.items() if each.fetch]
            for name in inputs:
                if name not in tensors:
                    raise GraphError(
                        f"{name!r} is no parameter or buffer; {suggest(name, tensors)}"
                    )
            if every is not None and (not isinstance(every, int) or every < 1):
                raise GraphError(f"every must be a whole number of steps from 1 up, not {every}")
            self.description.periodic.append(Periodic(function, tuple(inputs), every, OWNER.get()))

    def _declare(self, name: str, new: Declaration) -> None:
        _check_name(name)
        old = self.description.declared.get(name)
        if old and _same_constant(old, new):
            return
        if name in self._variables:
            owner = (old or self.description.temporaries[name]).owner
            raise GraphError(f"{owner!r} already uses that name; start yours with self.path")
        self.description.declared[name] = new

    def _is_fixed(self, value: Symbol) -> bool:
        """Whether a value depends only on parameters and buffers."""
        leaves = (node for node in ordered([value.node]) if node.varying and not node.inputs)
        declared = self.description.declared
        return all(node.op is STATE and declared[node.options["name"]].fetch for node in leaves)

    def _operand(self, operand: Operand) -> Symbol:
        if not isinstance(operand, str):
            return lift(operand)
        name = operand.removesuffix(UPDATED)
        if name in self.description.temporaries:
            return Symbol(self.description.temporaries[name])
        if name not in self.description.declared:
            raise GraphError(f"there is no variable {name!r}; {suggest(name, self._variables)}")
        declaration = self.description.declared[name]
        if name == operand:
            return Symbol(declaration.read)
        later = leaf(PLACEHOLDER, declaration.read.shape, varying=True, name=name)
        read = UpdatedRead(later.node, name, len(declaration.writes))
        self.description.updated_reads.append(read)
        return later

    def _write(self, name: Any, value: Symbol) -> None:
        _check_name(name)
        declaration = self.description.declared.get(name)
        if declaration is None:
            self.description.temporaries[name] = value.node
            return
        shape = declaration.read.shape
        if not fits(value.shape, shape):
            raise GraphError(f"{name!r} has shape {shape}, but its new value has {value.shape}")
        if declaration.writes and declaration.writes[-1].owner != OWNER.get():
            sources = (n for n in ordered([value.node]) if n.op is PLACEHOLDER)
            if not any(node.options.get("name") == name for node in sources):
                raise GraphError(
                    f"it would discard what {declaration.writes[-1].owner!r} wrote to {name!r}; "
                    f"start from backend.latest({name!r})"
                )
        declaration.writes.append(Write(value.broadcast_to(shape).node, OWNER.get()))


# These three declare what only the package's own parts can, so they are no methods of `Backend`.


def add_input(backend: Backend, name: str, shape: Shape, *, constant: bool) -> None:
    """Declare a value that each run is given."""
    backend._write(name, leaf(INPUT, shape, varying=not constant, name=name))


def add_window(backend: Backend, name: str, x: Symbol, steps: int) -> Symbol:
    """Keep the latest values of x, and return them with this step's."""
    width = sample_size(x.shape)
    shape = (BATCH, steps * width)
    before = leaf(STATE, shape, varying=True, name=name, width=width)
    backend._declare(name, Declaration(before.node, number(0, shape).node, OWNER.get()))
    after = before.apply("push", x.flatten(1), width=width)
    backend._write(name, after)
    return after


def add_tensor(
    backend: Backend, name: str, fetch: Callable[[], Tensor], mask: str | None = None
) -> None:
    """Declare a parameter or buffer. If the graph writes it, it is learned.

    Where the tensor named `mask` is zero, this one reads as zero and is never changed.
    """
    shape = tuple(fetch().shape)
    value = leaf(TENSOR, shape, fetch=fetch, name=name)
    keep = backend.description.declared[mask].initial if mask else None
    if keep:
        value = value.where(Symbol(keep), 0)
    read = leaf(STATE, shape, varying=True, name=name).node
    backend._declare(name, Declaration(read, value.node, OWNER.get(), fetch=fetch, mask=keep))


def call(
    function: Callable[..., Sequence[Any]],
    operands: Sequence[Symbol],
    results: Mapping[str, Shape],
    reason: str,
) -> tuple[Node, dict[str, Symbol]]:
    """The node that calls a Python function once a step, and a symbol for each of its results."""
    node = node_of(CALL, (x.node for x in operands), (), function=function, reason=reason)
    return node, {
        label: Symbol(node_of(ITEM, [node], shape, index=index, label=label))
        for index, (label, shape) in enumerate(results.items())
    }


def call_module(
    function: Callable[..., Tensor],
    operands: Sequence[Symbol],
    shape: Shape,
    module: torch.nn.Module,
    *,
    label: str,
    is_steady: Callable[[], bool],
    is_batch_norm: bool = False,
) -> Symbol:
    """The node for a function that applies `module` to a batch, into which steps may be folded.

    Args:
        label: How to speak of it in a message.
        is_steady: Whether, for inputs that are constant in time, one call can stand for all steps.
        is_batch_norm: The function does just what PyTorch's batch norm does, so it can be fused.
    """
    options = {"function": function, "module": module, "label": label, "is_steady": is_steady}
    inputs = (x.node for x in operands)
    return Symbol(node_of(MODULE, inputs, shape, is_batch_norm=is_batch_norm, **options))


@contextmanager
def _blaming(subject: str) -> Iterator[None]:
    try:
        # `torch.export` notes every switch, even one that changes nothing, and is slow with many.
        with nullcontext() if torch.is_grad_enabled() else torch.enable_grad():
            yield
    except (GraphError, TraceError) as error:
        owner = f" of {OWNER.get()!r}" if OWNER.get() else ""
        raise GraphError(f"{subject}{owner}: {error}") from None


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name or name.endswith(UPDATED):
        raise GraphError(f"{name!r} cannot be a name: use a string without {UPDATED!r}")


def _common_shape(operands: Sequence[Symbol]) -> Shape:
    try:
        return broadcast(*(x.shape for x in operands))
    except GraphError:
        return operands[0].shape


def _same_constant(old: Declaration, new: Declaration) -> bool:
    """Whether a declaration merely repeats another, as a rule's loop over connections may."""
    a, b = old.initial, new.initial
    return (
        a.op is b.op is NUMBER
        and (a.shape, a.options, old.delay) == (b.shape, b.options, new.delay)
        and not old.writes
    )
