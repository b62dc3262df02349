"""The graph of one time step: immutable nodes, and the carries that link one step to the next."""

import enum
import inspect
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from string import Formatter
from typing import Any

from torch import Tensor

from spiking.backend.errors import GraphError
from spiking.backend.shapes import Shape, broadcast


class Form(enum.Enum):
    """How an operation walks its operands, which is all that the compiler needs to know of it."""

    LEAF = enum.auto()
    ELEMENTWISE = enum.auto()
    VIEW = enum.auto()  #: The same elements in the same order.
    REDUCTION = enum.auto()
    PRODUCT = enum.auto()  #: Each sample's vector times one matrix.
    OUTER = enum.auto()  #: Products of pairs of neurons, summed over the batch.
    HISTORY = enum.auto()  #: Works on the past values of each sample.
    EDGES = enum.auto()  #: Follows a list of synapses, for each sample.
    WINDOW = enum.auto()  #: Moves a window over each channel of each sample.
    CONVOLUTION = enum.auto()  #: Moves a window over all channels at once.
    SELECTION = enum.auto()  #: Chooses among the elements of each sample.
    LIBRARY = enum.auto()  #: A PyTorch function that treats the samples alike.
    PYTHON = enum.auto()  #: Must be called once a step.


class Trait(enum.Flag):
    """What else a pass may need to know of an operation. No pass goes by its name."""

    NONE = 0
    INTERNAL = enum.auto()  #: It relies on how the package uses it, so users cannot ask for it.
    INDICES = enum.auto()  #: It gives integers. All other values have the dtype of the run.
    WEIGHTED = enum.auto()  #: Its second operand is weights, which an event-driven kernel may skip.
    TRANSPOSES = enum.auto()  #: It applies the transpose: of its matrix, or of a moving window.
    LISTED = enum.auto()  #: Its result has one element for each synapse of a list.
    OVER_BATCH = enum.auto()  #: It reduces over the samples.
    SLIDES = enum.auto()  #: It moves the window that is its first operand on by one step.
    BINARY = enum.auto()  #: It gives only 0 and 1, or passes a NaN on.
    ITERATES = enum.auto()  #: It repeats until its values say stop, which only a kernel does well.
    FRESH = enum.auto()  #: In PyTorch its result is new memory, which autograd does not keep.


class Algebra(enum.Enum):
    """What an elementwise operation makes of its operands a, b and c, for passes that reason."""

    SUM = enum.auto()  #: a + b
    DIFFERENCE = enum.auto()  #: a − b
    PRODUCT = enum.auto()  #: a·b
    QUOTIENT = enum.auto()  #: a / b
    NEGATION = enum.auto()  #: −a
    EXPONENTIAL = enum.auto()  #: exp(a)
    AFFINE = enum.auto()  #: a·b + c
    AT_LEAST = enum.auto()  #: a, but no less than b, or than 0 if there is no b.
    AT_MOST = enum.auto()  #: a, but no more than b.
    CHOICE = enum.auto()  #: b where a is not zero, and c elsewhere.


@dataclass(frozen=True, eq=False)
class Operation:
    """Everything that is known about one operation.

    Attributes:
        torch: Its meaning, on tensors; takes the node's options as keywords, as `shape` does.
        kernel: Its form in generated source, for every target: an expression of the operands
            `{0}`, `{1}`, ...; for a reduction the expression that joins two values. An operation
            of another form has a routine in each target's registry instead.
        derivative: `(gradient, result, *operands) -> gradients`, on symbols. An operand that takes
            no gradient has None. Without a derivative nothing flows back, except through a
            library or Python call, which autograd differentiates.
        shape: The shape of the result from those of the operands.
        identity: What a reduction starts from.
    """

    name: str
    torch: Callable[..., Any]
    kernel: str = ""
    derivative: Callable[..., tuple[Any, ...]] | None = None
    form: Form = Form.ELEMENTWISE
    shape: Callable[..., Shape] = broadcast
    identity: float = 0.0
    traits: Trait = Trait.NONE
    algebra: Algebra | None = None

    def has(self, trait: Trait) -> bool:
        return trait in self.traits

    @cached_property
    def arity(self) -> int:
        """The number of operands that its value depends on."""
        if self.form is Form.ELEMENTWISE or self.shape is broadcast:
            return len({field for _, field, *_ in Formatter().parse(self.kernel) if field})
        parameters = inspect.signature(self.shape).parameters.values()
        return sum(each.kind is each.POSITIONAL_OR_KEYWORD for each in parameters)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One value of a step.

    Attributes:
        owner: The path of the part of the network that made it.
        varying: Whether it changes from step to step. The others are *static*.
    """

    op: Operation
    inputs: tuple["Node", ...]
    shape: Shape
    options: Mapping[str, Any] = field(default_factory=dict)
    owner: str = ""
    varying: bool = False

    def __repr__(self) -> str:
        return f"<{self.op.name} {self.shape} of {self.owner!r}>"

    @property
    def operands(self) -> tuple["Node", ...]:
        """The inputs that its value depends on. Any others only serve its derivative."""
        return self.inputs[: self.op.arity]

    @property
    def is_window(self) -> bool:
        """Whether it is a sliding window, as `edges` has them, before or after this step's push."""
        return "width" in self.options and not self.op.has(Trait.INDICES)


@dataclass(frozen=True, eq=False)
class Carry:
    """A variable that passes from step to step: `read` is what `write` was `delay` steps ago.

    Its tensor has the variable's shape, after an axis of length `delay` (oldest first) if that
    is more than 1.
    """

    name: str
    read: Node
    write: Node
    initial: Node
    delay: int = 1


@dataclass(frozen=True)
class Periodic:
    """A callback between steps: each `every` steps, or at the end of the run for None."""

    function: Callable[..., object]
    variables: tuple[str, ...]
    every: int | None
    owner: str


@dataclass(frozen=True)
class Graph:
    """A whole network, in training or in evaluation mode.

    Attributes:
        values: This step's value of each name.
        carries: The variables that pass from step to step, by name.
        kept: The carries whose last values a run must deliver, whatever else is asked of it.
        effects: Callbacks, which run whether or not their results are used.
        tensors: How to fetch each parameter and buffer. One that is also a carry is being learned.
    """

    values: Mapping[str, Node]
    carries: Mapping[str, Carry]
    kept: tuple[str, ...]
    effects: tuple[Node, ...]
    tensors: Mapping[str, Callable[[], Tensor]]
    periodic: tuple[Periodic, ...]

    def substituted(self, standing_for: Mapping[Node, Node]) -> "Graph":
        """The graph with some of its computed nodes replaced by others."""
        writes = (carry.write for carry in self.carries.values())
        new = substitute([*self.values.values(), *self.effects, *writes], standing_for)
        return replace(
            self,
            values={name: new[node] for name, node in self.values.items()},
            carries={name: replace(c, write=new[c.write]) for name, c in self.carries.items()},
            effects=tuple(new[node] for node in self.effects),
        )


def ordered(
    roots: Iterable[Node],
    *,
    stop: Container[Node] = (),
    inputs: Callable[[Node], Iterable[Node]] = lambda node: node.inputs,
) -> list[Node]:
    """The roots and all that they need, inputs first, without `stop` and what lies behind it."""
    done: dict[Node, None] = {}
    path: dict[Node, None] = {}
    pending = [iter(roots)]
    while pending:
        node = next(pending[-1], None)
        if node is None:
            pending.pop()
            if path:
                done[path.popitem()[0]] = None
        elif node in path:
            cycle = list(path)[list(path).index(node) :]
            names = sorted({n.options["name"] for n in cycle if "name" in n.options})
            owners = sorted({n.owner for n in cycle})
            raise GraphError(
                f"the new value of {', '.join(names)} depends on itself within one step (in "
                f"{', '.join(owners)}); read one of them without '[updated]'"
            )
        elif node not in done and node not in stop:
            path[node] = None
            pending.append(iter(inputs(node)))
    return list(done)


def substitute(
    roots: Iterable[Node], standing_for: Mapping[Node, Node], *, final: bool = False
) -> dict[Node, Node]:
    """Rebuild the roots with some nodes replaced by others. Returns the new node for each old.

    The replacements are rebuilt too, unless they are `final`. A node whose option `is_steady`
    gives False varies even if its inputs do not: it may draw random numbers, for instance.
    """

    def inputs(node: Node) -> tuple[Node, ...]:
        return (standing_for[node],) if node in standing_for else node.inputs

    new = dict(standing_for) if final else {}
    for node in ordered(roots, stop=standing_for if final else (), inputs=inputs):
        operands = tuple(new[operand] for operand in inputs(node))
        if node in standing_for:
            new[node] = operands[0]
            continue
        # Only now is it known which inputs vary, so only now is a user's function asked about.
        steady = node.options.get("is_steady", lambda: True)
        varying = (varies(node.op, operands) or not steady()) if operands else node.varying
        same = operands == node.inputs and varying == node.varying
        new[node] = node if same else replace(node, inputs=operands, varying=varying)
    return new


def varies(op: Operation, inputs: Iterable[Node]) -> bool:
    """Whether the result of an operation changes from step to step."""
    return op.form is Form.PYTHON or any(node.varying for node in inputs)


def viewed(node: Node) -> Node:
    """The node that it is a view of, or else itself."""
    while node.op.form is Form.VIEW:
        node = node.inputs[0]
    return node


def is_cross(node: Node) -> bool:
    """Whether it combines a changing column with a changing row, in each sample."""
    if node.op.form is not Form.ELEMENTWISE or len(node.shape) != 3:
        return False
    _, post, pre = node.shape
    sides = {x.shape[-2:] for x in node.inputs if x.varying}
    return 1 not in (post, pre) and {(post, 1), (1, pre)} <= sides


def is_outer(node: Node) -> bool:
    """Whether it is an outer product: summed over the batch, or one for each sample."""
    return node.op.form is Form.OUTER or (node.op.algebra is Algebra.PRODUCT and is_cross(node))


def sums_pairs(node: Node) -> bool:
    """Whether it gives each weight the product of its neurons' values, summed over the batch."""
    form = node.op.form
    return form is Form.OUTER or (form is Form.CONVOLUTION and node.op.has(Trait.OVER_BATCH))


def factors(outer: Node) -> tuple[Node, Node]:
    """Those of an outer product: the values of the post and of the pre neurons."""
    a, b = outer.inputs[:2]
    return (a, b) if outer.op.form is Form.OUTER or a.shape[-1] == 1 else (b, a)


def is_binary(node: Node) -> bool:
    """Whether its values are sure to be 0, 1 or NaN."""
    picks = node.op.form is Form.WINDOW and node.options.get("operation", "max") in ("max", "min")
    if picks or node.op.form is Form.VIEW or node.op.algebra is Algebra.PRODUCT:
        return all(map(is_binary, node.inputs))
    return node.op.has(Trait.BINARY)
