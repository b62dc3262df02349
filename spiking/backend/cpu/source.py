"""The parts of a kernel's text: indented lines, and names for its buffers, sizes and numbers.

All names are made of a letter and a count, and every size and number is an argument. So no text of
a user's reaches a kernel, and parts with the same structure have the same source.
"""

import enum
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from spiking.backend.graph import Carry, Node
from spiking.backend.layout import Space
from spiking.backend.shapes import Shape

#: The arguments before the sizes: the task counter, and those that `Source.text` names.
_HEADER = 5


class Role(enum.Enum):
    """What a buffer holds. The value begins the buffer's name.

    A window is a sequence whose samples lie a *pitch* apart, and whose steps may overlap.
    """

    NUMBERS = "numbers"
    STATIC = "static"
    SEQUENCE = "sequence"
    OUTPUT = "output"
    STATE = "state"
    SCRATCH = "scratch"
    INDEX = "index"
    WINDOW = "window"
    EDGES = "edges"
    TABLE = "table"


class Buffer(NamedTuple):
    """An array that a kernel is given.

    Attributes:
        shape: The shape of one step's value; a static is broadcast to it.
        transposed: It holds the last two axes swapped.
        purpose: Tells apart several buffers for one node.
    """

    role: Role
    of: Node | Carry | None
    shape: Shape
    transposed: bool = False
    purpose: str = ""
    edges: "Edges | None" = None


class Edges(NamedTuple):
    """The two ends of a list of synapses, each with its number of neurons; sorted by the first."""

    keys: Node
    size: int
    others: Node
    other_size: int


class Source:
    """A kernel's text as it is being written, and the arguments that it will take."""

    def __init__(self) -> None:
        self._buffers: dict[Buffer, str] = {Buffer(Role.NUMBERS, None, ()): "numbers"}
        self.numbers: dict[Node, str] = {}
        self.sizes: dict[int, str] = {}
        #: The lines that each thread runs once, before its first task.
        self.preamble: list[str] = []
        self._lines: list[str] = []
        self._clocks: dict[str, str] = {}

    @property
    def scratch(self) -> list[Buffer]:
        """The buffers that only the kernel uses. They follow the others, before the pitches."""
        return [buffer for buffer in self._buffers if buffer.role in (Role.SCRATCH, Role.INDEX)]

    @property
    def given(self) -> list[Buffer]:
        """The other buffers."""
        return [buffer for buffer in self._buffers if buffer.role not in (Role.SCRATCH, Role.INDEX)]

    def line(self, text: str) -> None:
        self._lines.append(text)

    @contextmanager
    def block(self, header: str) -> Iterator[None]:
        """Indent what is written within, under `header`."""
        self.line(f"{header}:")
        start = len(self._lines)
        yield
        self._lines[start:] = ["    " + line for line in self._lines[start:]]

    def size(self, size: int) -> str:
        return "1" if size == 1 else self.sizes.setdefault(size, f"n{len(self.sizes)}")

    def number(self, node: Node) -> str:
        return self.numbers.setdefault(node, f"c{len(self.numbers)}")

    def name(self, buffer: Buffer) -> str:
        return self._buffers.setdefault(buffer, f"{buffer.role.value}{len(self._buffers)}")

    def place(self, buffer: Buffer, space: Space, *, b: str = "", j: str = "", i: str = "") -> str:
        """`array, offset` for sample b, row j and lane i of this step's value."""
        name = self.name(buffer)
        terms = [self._clock(buffer, name)]
        if b and buffer.role is Role.WINDOW:
            terms.append(f"{b} * {name}_pitch")
        elif b and space.per_sample:
            terms.append(self._product(b, space.rows, space.lanes))
        if j and space.rows > 1:
            terms.append(self._product(j, space.lanes))
        if i and space.lanes > 1:
            terms.append(i)
        return f"{name}, {' + '.join(filter(None, terms)) or 0}"

    def _product(self, index: str, *sizes: int) -> str:
        return " * ".join([index, *(self.size(size) for size in sizes if size > 1)])

    def _clock(self, buffer: Buffer, name: str) -> str:
        """The variable that holds where this step's value begins. A delayed carry is a ring."""
        if isinstance(buffer.of, Carry) and buffer.of.delay > 1:
            self._clocks[name] = f"t % {self.size(buffer.of.delay)}"
        elif buffer.role in (Role.SEQUENCE, Role.OUTPUT, Role.WINDOW):
            self._clocks[name] = "t"
        return f"{name}_at" if name in self._clocks else ""

    def text(self, *, lanes: int, backwards: bool) -> str:
        """The kernel's body: tasks of samples [b0, b1) and lanes [i0, i1), through all steps."""
        step, self._lines = self._lines, []
        width = self.size(lanes)
        names = ["steps", "batch", "task_samples", "task_lanes", *self.sizes.values()]
        for position, name in enumerate(names, 1):
            self.line(f"{name} = args[{position}]")
        for k, buffer in enumerate([*self.given, *self.scratch]):
            name, position = self._buffers[buffer], _HEADER + len(self.sizes) + 3 * k
            dtype = "int32" if buffer.role in (Role.INDEX, Role.EDGES, Role.TABLE) else "real"
            self.line(f"{name} = buffer(args, {position}, {dtype})")
            if name in self._clocks:
                self.line(f"{name}_stride = args[{position + 2}]")
        windows = [name for buffer, name in self._buffers.items() if buffer.role is Role.WINDOW]
        for k, name in enumerate(windows, _HEADER + len(self.sizes) + 3 * len(self._buffers)):
            self.line(f"{name}_pitch = args[{k}]")
        for k, name in enumerate(self.numbers.values()):
            self.line(f"{name} = splat(numbers, {k})")
        self.line("zero = zeros(numbers)")
        self.line("width = lanes_of(zero)")
        self._lines += self.preamble
        with self.block("while True"):
            self.line(f"b0, b1, i0, i1 = next_tile(args, batch, task_samples, {width}, task_lanes)")
            with self.block("if b0 >= batch"):
                self.line("break")
            with self.block(f"for t in range({'steps - 1, -1, -1' if backwards else 'steps'})"):
                for name, clock in self._clocks.items():
                    self.line(f"{name}_at = {clock} * {name}_stride")
                self._lines += step
        return "\n".join("    " + line for line in self._lines)
