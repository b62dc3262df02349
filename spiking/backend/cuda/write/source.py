"""The parts of a kernel's text: its stages, and names for its arrays, sizes and numbers.

As on the CPU, all names are made of a word and a count, and every size and number is an argument.
"""

import enum
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

from spiking.backend.cuda.write.lines import Line, add_barriers, indented
from spiking.backend.graph.nodes import Carry, Node
from spiking.backend.schedule.barriers import Access
from spiking.backend.shapes import Shape

_WORDS = re.compile(r"\w+")
#: The sizes of tiles: for a flat value, for the rows that a product sums, and for a matrix.
CONSTANTS = ("BLOCK", "DEPTH", "ROWS", "COLUMNS", "WIDE")


class Role(enum.Enum):
    """What an array holds. The value begins its name."""

    STATIC = "static"  #: An input that is the same in every step.
    TRANSPOSED = "transposed"  #: The same, for a matrix whose axes are swapped.
    SEQUENCE = "sequence"  #: An input with a value for each step.
    OUTPUT = "output"  #: A result with a value for each step.
    STATE = "state"  #: A carry, which is changed in place.
    WINDOW = "window"  #: A sequence whose steps overlap, and whose samples lie a *pitch* apart.
    SCRATCH = "scratch"  #: A value that passes from one stage of a step to another.
    COPY = "copy"  #: This step's value of something that lies elsewhere.
    CHECKSUM = "checksum"  #: The sum of some weights, when they were bound.
    INDEX = "index"  #: One end of each edge of a list of synapses.
    STARTS = "starts"  #: With `IDS`, such a list in the order of its ends. See `library.edges`.
    IDS = "ids"
    EVENTS = "events"  #: A list of which each program has its own.
    UNSETTLED = "unsettled"  #: For each row of a matrix, whether it needs another visit.


class End(NamedTuple):
    """One end of a list of synapses: each edge's neuron there, and the number of neurons."""

    neurons: Node
    size: int


class Array(NamedTuple):
    """A tensor that a kernel is given.

    Attributes:
        shape: That of one step's value; a static is broadcast to it.
    """

    role: Role
    of: "Node | Carry | Array | tuple[End, ...] | int"
    shape: Shape = ()


class Stage(NamedTuple):
    """A piece of a step, which the programs divide in one way.

    Attributes:
        accesses: What the programs touch, as far as they could get in each other's way.
        owns_sample: Each program has one sample.
    """

    lines: list[Line]
    accesses: list[Access]
    owns_sample: bool


class Kernel(NamedTuple):
    """Its text, and the names of its arguments."""

    text: str
    tensors: list[str]
    integers: list[str]
    constants: list[str]
    owns_sample: bool


def call(function: str, *arguments: object) -> str:
    return f"{function}({', '.join(map(str, arguments))})"


class Source:
    """The text of a part's kernels as it is being written.

    Args:
        team: Programs divide the neurons. Each is then one `member` of some `members`.
        by_samples: Programs divide the samples, in the stages that treat each by itself.

    Attributes:
        arrays, sizes, numbers: The name of each. The numbers come in one array, in this order.
        axes: The sizes of the axes that stages go along.
        has_sample: b is a sample at this point of the text.
    """

    def __init__(self, *, team: bool = False, by_samples: bool = False) -> None:
        self.team, self._by_samples, self.has_sample = team, by_samples, False
        self.arrays: dict[Array, str] = {}
        self.sizes: dict[int, str] = {}
        self.numbers: dict[Node, str] = {}
        self.axes: set[int] = set()
        self.stages: list[Stage] = []
        self.lines: list[Line] = []
        self._roles: dict[str, Role] = {}
        self._crossing: set[str] = set()
        self._registers = 0

    def name(self, array: Array, *, own: bool = False) -> str:
        """With `own`, the access keeps to the stretch that the program has in this stage."""
        name = self.arrays.setdefault(array, f"{array.role.value}{len(self.arrays)}")
        self._roles[name] = array.role
        if not own:
            self._crossing.add(name)
        return name

    def size(self, size: int) -> str:
        return self.sizes.setdefault(size, f"n{len(self.sizes)}")

    def number(self, node: Node) -> str:
        return self.numbers.setdefault(node, f"c{len(self.numbers)}")

    def line(self, text: str, *, writes: bool = False) -> None:
        """It reads the arrays that it names, except that it may write the first.

        No element of an output is written twice, or read, so those need no barriers.
        """
        names = [word for word in _WORDS.findall(text) if word in self._roles]
        accesses = [Access(x, None, writes and not k) for k, x in enumerate(names)]
        self.lines.append(Line(text, [x for x in accesses if self._is_reused(x.memory)]))

    def _is_reused(self, name: Hashable) -> bool:
        return self._roles[str(name)] is not Role.OUTPUT

    def assign(self, expression: str, *, writes: bool = False) -> str:
        """Returns the name of a new variable that has the value."""
        self._registers += 1
        self.line(f"x{self._registers} = {expression}", writes=writes)
        return f"x{self._registers}"

    @contextmanager
    def writing_to(self, lines: list[Line]) -> Iterator[None]:
        outer, self.lines = self.lines, lines
        yield
        self.lines = outer

    @contextmanager
    def block(self, header: str) -> Iterator[None]:
        self.lines.append(line := Line(header))
        with self.writing_to(line.body):
            yield

    @contextmanager
    def each_sample(self, wanted: bool = True) -> Iterator[None]:
        """A loop over the samples, unless the text has one already."""
        had, self.has_sample = self.has_sample, self.has_sample or wanted
        with self.block("for b in range(samples)") if wanted and not had else nullcontext():
            yield
        self.has_sample = had

    @contextmanager
    def stage(
        self, title: str, axis: int, *, per_sample: bool, divided: bool = True
    ) -> Iterator[tuple[str, str]]:
        """Gives the stretch of an axis that a program has. If not `divided`, one has it all."""
        self.lines, self._crossing = [Line(f"# {title}")], set()
        self.has_sample = owns_sample = per_sample and self._by_samples
        self.axes.add(axis)
        size = self.size(axis)
        with (
            self.block("if member == 0") if self.team and not divided else nullcontext(),
            self.each_sample(per_sample),
        ):
            yield (f"{size}_first", f"{size}_last") if self.team and divided else ("0", size)
        accesses = [
            x._replace(share=(None if x.memory in self._crossing else axis) if divided else "first")
            for x in Line("", body=self.lines).all_accesses()
            if self._roles[str(x.memory)] is not Role.EVENTS
        ]
        self.stages.append(Stage(self.lines, accesses, owns_sample))

    def kernel(self, body: Sequence[Line], *, owns_sample: bool = False) -> Kernel:
        """The function around a body. It takes and sets up only what the body uses."""
        add_barriers(body, frozenset())
        lines = list(indented(body, 1))
        used = set(_WORDS.findall("\n".join(lines)))
        for name, line in reversed(self._preamble(owns_sample).items()):
            if name in used:
                lines.insert(0, f"    {line}")
                used.update(_WORDS.findall(line))
        tensors = [x for x in ("numbers", "clock", *self.arrays.values()) if x in used]
        integers = ["start", "steps", "batch", "members", "count", *self.sizes.values()]
        integers += (f"{name}_{kind}" for name in tensors for kind in ("stride", "pitch"))
        integers, constants = ([x for x in names if x in used] for names in (integers, CONSTANTS))
        parameters = [*tensors, *integers, *(f"{name}: tl.constexpr" for name in constants)]
        head = f"@triton.jit(do_not_specialize={integers})", f"def {call('kernel', *parameters)}:"
        return Kernel("\n".join([*head, *lines]), tensors, integers, constants, owns_sample)

    def _preamble(self, owns_sample: bool) -> dict[str, str]:
        """By the name that each line sets. A line needs only those before it."""
        lines = {
            "real": "real: tl.constexpr = numbers.dtype.element_ty",
            "program": "program = tl.program_id(0).to(tl.int64)",
            "member": "member = tl.program_id(0) % members",
            "samples": "samples = batch.to(tl.int64)",
        }
        if owns_sample:
            lines["b"] = "b = program // members" if self.team else "b = program"
        for k, name in enumerate(self.numbers.values()):
            lines[name] = f"{name} = tl.load(numbers + {k})"
        for n in self.sizes.values():
            lines[f"{n}_last"] = f"{n}_first, {n}_last = stretch({n}, member, members)"
        for array, name in self.arrays.items():
            if array.role is Role.EVENTS:
                lines[name] = f"{name} += program * {name}_stride"
        return lines
