"""Branches and loops: where paths meet, and what each variable holds there.

LLVM names every value once. So where paths meet with different values of a variable, it gets a new
one, a *phi*, that lists which value comes from which block.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from spiking.backend.cpu.compiler.arrays import Array
from spiking.backend.cpu.compiler.ir import Phi, code
from spiking.backend.cpu.compiler.values import Value, integer, truth, vector

Variables = dict[str, Any]


@dataclass(frozen=True)
class Loop:
    """What a `for` statement runs over in machine code: a counter, and what to make of it."""

    first: Any
    goes_on: Callable[[Any], Any]
    advance: Callable[[Any], Any]
    item: Callable[[Any], Any] = lambda counter: counter


def counting(first: Any, end: Any = None, step: Any = 1) -> Loop:
    """`range` as a `Loop`. Only a constant step may be negative."""
    first, end = (0, first) if end is None else (first, end)
    down = isinstance(step, int) and step < 0
    return Loop(first, lambda k: k > end if down else k < end, lambda k: k + step)


class Junction:
    """A block that is reached from several others, all of which are written before it."""

    def __init__(self) -> None:
        self._label = code().label()
        self._arrivals: list[tuple[str, Variables]] = []

    def arrive(self, variables: Variables) -> None:
        """End the current block with a jump here, unless it has ended already."""
        if code().block:
            self._arrivals.append((code().block, dict(variables)))
            code().jump(self._label)

    def enter(self) -> Variables:
        """Begin the block, if anything leads to it. It has the variables that all paths have."""
        if not self._arrivals:
            return {}
        code().begin(self._label)
        (_, first), *others = self._arrivals
        variables = {}
        for name, value in first.items():
            if all(name in other for _, other in others):
                if any(other[name] is not value for _, other in others):
                    value, phis = _with_phis(value)
                    for block, each in self._arrivals:
                        _connect(name, phis, each[name], block)
                variables[name] = value
        return variables


class LoopHead:
    """The first block of a loop, which its own end jumps back to.

    Attributes:
        variables: Those at the start of each turn. The ones that `change` in the loop are phis.
    """

    def __init__(self, variables: Variables, change: Iterable[str]) -> None:
        self._label, before = code().label(), code().block
        code().jump(self._label)
        code().begin(self._label)
        self.variables, self._phis = dict(variables), {}
        for name in (name for name in change if name in variables):
            self.variables[name], self._phis[name] = _with_phis(variables[name])
            _connect(name, self._phis[name], variables[name], before)

    def repeat(self, variables: Variables) -> None:
        """End the current block with a jump back, unless it has ended already."""
        if code().block:
            for name, phis in self._phis.items():
                _connect(name, phis, variables[name], code().block)
            code().jump(self._label)


def fork(condition: Any) -> Iterator[bool]:
    """Begin the block in which a condition holds, and then that in which it does not.

    The caller must end each block. A constant condition has one case, and needs no new block.
    """
    if not isinstance(condition, Value):
        yield bool(condition)
        return
    labels = {True: code().label(), False: code().label()}
    code().branch(truth(condition), *labels.values())
    for holds, label in labels.items():
        code().begin(label)
        yield holds


def either(condition: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    """`yes() if condition else no()`, of which only one side runs."""
    if not isinstance(condition, Value):
        return yes() if condition else no()
    after = Junction()
    for holds in fork(condition):
        after.arrive({"the result": yes() if holds else no()})
    return after.enter()["the result"]


def _rebuilt(x: Any, change: Callable[[Value], Value]) -> Any:
    """A variable's content, with a function applied to each of the values that it consists of."""
    if isinstance(x, tuple | list):
        return [_rebuilt(each, change) for each in x]
    if isinstance(x, Array):
        return Array(change(x.pointer), tuple(_rebuilt(x.bounds, change)))
    if isinstance(x, int | float):
        x = integer(x) if isinstance(x, int) else vector(x, 1)
    return x if x is None else change(x)


def _with_phis(x: Any) -> tuple[Any, list[Phi]]:
    """A variable like x that consists of new phis, and those."""
    phis: list[Phi] = []

    def new(value: Value) -> Value:
        phis.append(code().phi(value.type))
        return value.named(phis[-1].name)

    return _rebuilt(x, new), phis


def _connect(name: str, phis: list[Phi], x: Any, block: str) -> None:
    """Say that the phis of a variable hold x when they are reached from a block."""
    values: list[Value] = []
    _rebuilt(x, lambda value: values.append(value) or value)  # type: ignore[func-returns-value]
    if [value.type for value in values] != [phi.type for phi in phis]:
        raise TypeError(f"{name} has different types on paths that meet")
    for phi, value in zip(phis, values, strict=True):
        phi.sources.append((value.name, block))
