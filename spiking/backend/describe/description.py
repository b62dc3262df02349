"""What a `Backend` has been told, before names are resolved."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from spiking.backend.graph.nodes import Node, Operation, Periodic, ordered

UPDATED = "[updated]"


class Write(NamedTuple):
    """A value given to a declared variable, and by whom."""

    node: Node
    owner: str


@dataclass
class Declaration:
    """A variable that has a value before the step begins.

    Attributes:
        read: The leaf for that value.
        fetch: For a parameter or buffer, how to get its tensor.
        mask: Where it is zero, the variable is zero and stays so.
        per_run: It starts afresh in every run.
    """

    read: Node
    initial: Node
    owner: str
    delay: int = 1
    fetch: Callable[[], Tensor] | None = None
    mask: Node | None = None
    per_run: bool = False
    writes: list[Write] = field(default_factory=list)


class UpdatedRead(NamedTuple):
    """A read of `name[updated]`, made when the variable had been written `position` times."""

    node: Node
    name: str
    position: int


class Callback(NamedTuple):
    """A function for the end of each step, which may change its inputs in place."""

    function: Callable[..., object]
    inputs: tuple[str | float, ...]
    owner: str


@dataclass
class Description:
    """Everything that the parts of a network have added.

    Attributes:
        calls: The nodes of hooks, and of standalone functions with an output. They run even if
            nothing reads their results.
        learners: The owners whose work is done only in training mode, and without gradients.
    """

    declared: dict[str, Declaration] = field(default_factory=dict)
    temporaries: dict[str, Node] = field(default_factory=dict)
    updated_reads: list[UpdatedRead] = field(default_factory=list)
    calls: list[Node] = field(default_factory=list)
    callbacks: list[Callback] = field(default_factory=list)
    periodic: list[Periodic] = field(default_factory=list)
    learners: set[str] = field(default_factory=set)

    def nodes_of(self, op: Operation) -> list[Node]:
        """All that have this operation."""
        roots = [*self.temporaries.values(), *self.calls]
        for each in self.declared.values():
            roots += [each.initial, *(write.node for write in each.writes)]
        return [node for node in ordered(roots) if node.op is op]

    def is_given_to_callback(self, name: str) -> bool:
        """Whether a function at the end of the step may change the variable in place."""
        return any({name, name + UPDATED} & set(each.inputs) for each in self.callbacks)
