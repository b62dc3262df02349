"""Kernels: the functions that Python launches, and how their arguments reach them.

A kernel's signature is the one declaration of its arguments. In machine code it takes the address
of a block of 64-bit words, which all its threads share: a counter of tasks, a flag for an index out
of range, and then one word for each `int` and three for each array.
"""

import inspect
from array import array
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar

from spiking.backend.cpu.compiler.arrays import (
    OUT_OF_BOUNDS,
    Array,
    Int32s,
    Int64s,
    Reals,
    end_kernel_if,
)
from spiking.backend.cpu.compiler.flow import Loop
from spiking.backend.cpu.compiler.ir import WRITING, Function, Options, code
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import Integer, Value

#: The annotation of a whole number for each value of which the kernel is compiled anew.
Fixed = Annotated[int, "fixed"]
#: The position of the word that is set when a kernel that checks bounds has found a fault.
FAULT = 1
#: In the x86 floating-point mode: flush subnormal results to zero, and read such operands as zero.
_NO_SUBNORMALS = 0x8040


class Kernel:
    """A decorator. The function's arguments are `int`, `Fixed`, `Reals`, `Int32s` or `Int64s`.

    Attributes:
        fixed: The names of those that are `Fixed`.
        positions: Where each of the others begins in the block of words.
    """

    def __init__(self, function: Callable[..., int | None]) -> None:
        self.function = function
        self._kinds = {
            x.name: x.annotation for x in inspect.signature(function).parameters.values()
        }
        self.fixed = [name for name, kind in self._kinds.items() if kind is Fixed]
        self.positions: dict[str, int] = {}
        self._words = FAULT + 1
        for name, kind in self._kinds.items():
            if kind is not Fixed:
                self.positions[name] = self._words
                self._words += 1 if kind is int else 3

    def block(self, arguments: Mapping[str, int | Sequence[int]]) -> "array[int]":
        """The words for some arguments. An array is its address, its size and its stride."""
        words = array("q", bytes(8 * self._words))
        for name, value in arguments.items():
            at = self.positions[name]
            if isinstance(value, int):
                words[at] = value
            else:
                words[at], words[at + 1], words[at + 2] = value
        return words

    def translate(self, options: Options, fixed: Sequence[int]) -> Function:
        """Its LLVM IR."""
        token = WRITING.set(function := Function(options))
        try:
            words = Array(Value("i64*", "%arguments"), ())
            arguments = {name: self._read(words, name) for name in self.positions}
            restore_mode = self._set_mode()
            result = routine(self.function)(
                **arguments, **dict(zip(self.fixed, fixed, strict=True))
            )
            if result is not None:
                words[0] = result
            function.jump("exit")
            function.begin(OUT_OF_BOUNDS)
            words[FAULT] = 1
            function.jump("exit")
            function.begin("exit")
            restore_mode()
            function.do("ret void")
        finally:
            WRITING.reset(token)
        return function

    def _set_mode(self) -> Callable[[], None]:
        return _flush_subnormals()

    def _read(self, words: Array, name: str) -> Any:
        kind, at, options = self._kinds[name], self.positions[name], code().options
        if kind is int:
            return words[at]
        element = {Reals: options.real, Int32s: "i32", Int64s: "i64"}[kind]
        pointer = Value(f"{element}*", code().compute(f"inttoptr {words[at]} to {element}*"))
        return Array(pointer, (0, words[at + 1]) if options.check_bounds else (), words[at + 2])


class Linked(Kernel):
    """A routine that is compiled once and called, where `routine` would inline it in each kernel.

    That spares the compiler most of its work. Arguments are declared as a kernel's, and it may
    return a whole number.
    """

    known: ClassVar[dict[str, "Linked"]] = {}

    def __init__(self, function: Callable[..., int | None]) -> None:
        super().__init__(function)
        self.known[function.__name__] = self

    @classmethod
    def named(cls, symbol: str) -> tuple["Linked", tuple[int, ...]]:
        """The routine that a symbol stands for, and the values of its `Fixed` arguments."""
        _, name, *fixed = symbol.replace("minus", "-").split(".")
        return cls.known[name], tuple(map(int, fixed))

    def __call__(self, *given: Any) -> Any:
        arguments = dict(zip(self._kinds, given, strict=True))
        fixed = (str(int(arguments.pop(name))).replace("-", "minus") for name in self.fixed)
        symbol = ".".join(["spiking", self.function.__name__, *fixed])
        words = Array(Value("i64*", code().allocate("i64", self._words)), ())
        for name, x in arguments.items():
            at = self.positions[name]
            if not isinstance(x, Array):
                words[at] = x
                continue
            words[at] = Integer("i64", code().compute(f"ptrtoint {x.pointer} to i64"))
            if x.bounds:
                x.check(0, x.bounds[0] > 0)  # The routine will take the array to begin there.
                words[at + 1] = x.bounds[1]
        words[FAULT] = 0
        code().linked[symbol] = None
        code().call("void", symbol, words.pointer)
        if code().options.check_bounds:
            end_kernel_if(words[FAULT])
        return words[0]

    def _set_mode(self) -> Callable[[], None]:
        """Its caller has done so."""
        return lambda: None


def next_task() -> Any:
    """0 for the first thread that asks, 1 for the second, and so on."""
    return Integer("i64", code().compute("atomicrmw add i64* %arguments, i64 1 monotonic"))


def tasks(count: int) -> Any:
    """The numbers below `count`, of which each goes to whichever thread asks first."""
    return Loop(next_task(), lambda task: task < count, lambda _: next_task())


def _flush_subnormals() -> Callable[[], None]:
    """Make this thread treat subnormal numbers as zero. Returns what undoes that.

    Every decaying trace and gradient passes through them, which on x86 is a hundred times slower.
    """
    if not code().options.x86:
        return lambda: None
    slot = Array(Value("i32*", code().allocate("i32")), ())
    address = Value("i8*", code().compute(f"bitcast {slot.pointer} to i8*"))

    def set_mode(mode: Integer) -> None:
        slot[0] = mode
        code().call("void", "llvm.x86.sse.ldmxcsr", address)

    code().call("void", "llvm.x86.sse.stmxcsr", address)
    before = slot[0]
    set_mode(before | _NO_SUBNORMALS)
    return lambda: set_mode(before)
