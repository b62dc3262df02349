"""The text of one function in LLVM's intermediate representation (IR), as it is being written."""

import itertools
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple


class Options(NamedTuple):
    """What the code of a kernel depends on, apart from its source.

    Attributes:
        real: LLVM's name for the type of the reals, "float" or "double".
        x86: The processor is of that family.
        avx512: It has 32 registers of 64 bytes, and masked loads and stores that cost nothing.
        check_bounds: Every access to an array is checked.
    """

    real: str
    x86: bool
    avx512: bool
    check_bounds: bool


@dataclass
class Phi:
    """A value that depends on which block ran last. A loop adds to `sources` after its body."""

    name: str
    type: str
    sources: list[tuple[str, str]] = field(default_factory=list)

    def __str__(self) -> str:
        sources = ", ".join(f"[{value}, %{block}]" for value, block in self.sources)
        return f"  {self.name} = phi {self.type} {sources}"


class Function:
    """A list of blocks, each a label and then instructions of which the last jumps elsewhere.

    Attributes:
        block: The label of the block being written; empty after a jump, where nothing can run.
        linked: The symbols of the other functions of ours that it calls.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.block = options, ""
        self.linked: dict[str, None] = {}
        self._lines: list[str | Phi] = []
        self._declarations: dict[str, None] = {}
        self._numbers = itertools.count()
        self.begin("entry")

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def begin(self, label: str) -> None:
        self._lines.append(f"{label}:")
        self.block = label

    def do(self, instruction: str) -> None:
        """Write an instruction that has no result."""
        self._lines.append(f"  {instruction}")

    def compute(self, instruction: str) -> str:
        """Write an instruction, and return the name of its result."""
        name = f"%v{next(self._numbers)}"
        self.do(f"{name} = {instruction}")
        return name

    def allocate(self, element: str, count: int = 1) -> str:
        """Room on the stack. It is taken at the entry, or a loop would take it again and again."""
        name = f"%v{next(self._numbers)}"
        self._lines.insert(1, f"  {name} = alloca {element}, i32 {count}")
        return name

    def phi(self, type: str) -> Phi:
        self._lines.append(phi := Phi(f"%v{next(self._numbers)}", type))
        return phi

    def call(self, result: str, function: str, *arguments: object, flags: str = "") -> str:
        """Call an LLVM intrinsic or a C function. Each argument prints as its type and its name."""
        texts = [str(argument) for argument in arguments]
        types = (text[: _end_of_type(text)] for text in texts)
        self._declarations[f"declare {result} @{function}({', '.join(types)})"] = None
        instruction = f"call {flags} {result} @{function}({', '.join(texts)})"
        if result != "void":
            return self.compute(instruction)
        self.do(instruction)
        return ""

    def jump(self, label: str) -> None:
        self.do(f"br label %{label}")
        self.block = ""

    def branch(self, condition: str, yes: str, no: str) -> None:
        self.do(f"br i1 {condition}, label %{yes}, label %{no}")
        self.block = ""

    def text(self) -> str:
        """A module with this function as `kernel`, which takes the address of its arguments."""
        head = "define void @kernel(i64* %arguments) nounwind {"
        return "\n".join([*self._declarations, head, *map(str, self._lines), "}"])


def _end_of_type(argument: str) -> int:
    """A type has no space in it, except within the brackets of a vector."""
    return argument.index(" ", argument.index(">") if argument.startswith("<") else 0)


#: The function to which the operators of values write.
WRITING: ContextVar[Function] = ContextVar("writing")


def code() -> Function:
    """The function that is being written."""
    return WRITING.get()
