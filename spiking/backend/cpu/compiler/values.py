"""Stand-ins for the numbers that a kernel computes. Their operators write instructions.

Kernels use explicit vectors because an auto-vectoriser gives up, silently, on a step with many
arrays or a call to `exp`. LLVM splits a vector into as many registers as the processor needs.
Arithmetic is IEEE and is never contracted, so that it rounds exactly as PyTorch's does.
"""

import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

from spiking.backend.cpu.compiler.ir import code

#: The bytes of an element, by LLVM's name for its type.
BYTES = {"float": 4, "double": 8, "i32": 4, "i64": 8}


class Value:
    """The result of an instruction, or a constant. It prints as an operand: type, then name."""

    def __init__(self, type: str, name: str) -> None:
        self.type, self.name = type, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> NoReturn:
        raise TypeError("only the body of a @routine or @kernel can branch on a computed value")

    def named(self, name: str) -> Any:
        """Another value of the same type."""
        return type(self)(self.type, name)


def _whole(instruction: str, *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """An operator of integers. A comparison gives 1 or 0."""

    def operator(self: Any, other: Any) -> Any:
        if not isinstance(other, Integer | int):
            return NotImplemented
        a, b = (integer(other), self) if reflected else (self, integer(other))
        name = code().compute(f"{instruction} {a}, {b.name}")
        if instruction.startswith("icmp"):
            name = code().compute(f"zext i1 {name} to i64")
        return self.named(name)

    return operator


class Integer(Value):
    """A whole number of 64 bits, which is also what truth values are."""

    __add__ = __radd__ = _whole("add nsw")
    __mul__ = __rmul__ = _whole("mul nsw")
    __sub__, __rsub__ = _whole("sub"), _whole("sub", reflected=True)
    __and__ = __rand__ = _whole("and")
    __or__ = __ror__ = _whole("or")
    __xor__, __rlshift__ = _whole("xor"), _whole("shl", reflected=True)
    __lshift__, __rshift__ = _whole("shl"), _whole("lshr")  # Zeros come in at either end.
    __lt__, __le__ = _whole("icmp slt"), _whole("icmp sle")
    __gt__, __ge__ = _whole("icmp sgt"), _whole("icmp sge")
    __eq__, __ne__ = _whole("icmp eq"), _whole("icmp ne")
    _unsigned_quotient, _signed_quotient = _whole("udiv"), _whole("sdiv")

    def __floordiv__(self, divisor: Any) -> Any:
        """For operands that are not negative. Dividing by 0 would end the process, so 1 is used."""
        if isinstance(divisor, int):
            return self._unsigned_quotient(divisor)
        # LLVM looks through an unsigned division, and then repeats it inside the innermost loop.
        return self._signed_quotient(largest(divisor, 1))

    def __rfloordiv__(self, other: int) -> Any:
        return integer(other) // self

    def __mod__(self, divisor: Any) -> Any:
        return self - self // divisor * divisor

    def __neg__(self) -> Any:
        return 0 - self

    def __invert__(self) -> Any:
        return self ^ -1

    def intrinsic(self, name: str, *others: object) -> Any:
        return self.named(code().call("i64", f"llvm.{name}.i64", self, *others))


def integer(x: Any) -> Integer:
    """A whole number as an operand, whether it is computed or constant."""
    if not isinstance(x, Integer | int):
        raise TypeError(f"a whole number is needed here, not {x}")
    return x if isinstance(x, Integer) else Integer("i64", str(int(x)))


def smallest(a: Any, b: Any) -> Any:
    """`min` in a kernel."""
    return min(a, b) if _are_constant(a, b) else integer(a).intrinsic("smin", integer(b))


def largest(a: Any, b: Any) -> Any:
    """`max` in a kernel."""
    return max(a, b) if _are_constant(a, b) else integer(a).intrinsic("smax", integer(b))


def _are_constant(*operands: Any) -> bool:
    return not any(isinstance(x, Value) for x in operands)


def _arithmetic(instruction: str, *, reflected: bool = False) -> Callable[[Any, Any], "Vector"]:
    def operator(self: Any, other: Any) -> "Vector":
        a, b = alike(other, self) if reflected else alike(self, other)
        return a.named(code().compute(f"{instruction} {a}, {b.name}"))

    return operator


def _comparison(relation: str) -> Callable[[Any, Any], Any]:
    return lambda self, other: self.choose(relation, other, 1, 0)


#: Of a NaN, only `!=` holds.
_RELATIONS = {">": "ogt", ">=": "oge", "<": "olt", "==": "oeq", "!=": "une"}


class Vector(Value):
    """Some reals, its *lanes*; a single real has one. A comparison gives 1 or 0 in each lane."""

    def __init__(self, lanes: int, name: str) -> None:
        self.lanes, self.element = lanes, code().options.real
        super().__init__(vector_type(lanes, self.element), name)

    def named(self, name: str) -> "Vector":
        return Vector(self.lanes, name)

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", reflected=True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", reflected=True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", reflected=True)
    __gt__, __ge__, __lt__ = _comparison(">"), _comparison(">="), _comparison("<")
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def __neg__(self) -> "Vector":
        return self.named(code().compute(f"fneg {self}"))

    @property
    def suffix(self) -> str:
        """How the names of LLVM's intrinsics spell its type."""
        return f"{f'v{self.lanes}' * (self.lanes > 1)}f{8 * BYTES[self.element]}"

    def intrinsic(self, name: str, *others: Any) -> "Vector":
        """A function of LLVM's that works lane by lane, such as `sqrt`."""
        first, *rest = alike(self, *others)
        return first.named(code().call(first.type, f"llvm.{name}.{first.suffix}", first, *rest))

    def test(self, relation: str, other: Any) -> Value:
        """The mask of the lanes in which the relation holds."""
        a, b = alike(self, other)
        holds = code().compute(f"fcmp {_RELATIONS[relation]} {a}, {b.name}")
        return Value(vector_type(a.lanes, "i1"), holds)

    def choose(self, relation: str, other: Any, yes: Any, no: Any) -> "Vector":
        """`yes` in the lanes where the relation holds, and `no` in the rest."""
        a, b, yes, no = alike(self, other, yes, no)
        return a.named(code().compute(f"select {a.test(relation, b)}, {yes}, {no}"))

    def shuffle(self, other: "Vector", order: Sequence[int]) -> "Vector":
        """The lanes of this and the other vector, numbered through, in the given order."""
        indices = literal("i32", order)
        return Vector(len(order), code().compute(f"shufflevector {self}, {other}, {indices}"))


def vector_type(lanes: int, element: str) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def literal(element: str, numbers: Iterable[object]) -> Value:
    """A constant vector, from numbers as LLVM writes them."""
    lanes = [f"{element} {number}" for number in numbers]
    return Value(vector_type(len(lanes), element), f"<{', '.join(lanes)}>")


def repeated(x: Value, lanes: int) -> Value:
    """One number of any type, in every lane."""
    type = vector_type(lanes, x.type)
    first = code().compute(f"insertelement {type} undef, {x}, i32 0")
    order = f"<{lanes} x i32> zeroinitializer"
    return Value(type, code().compute(f"shufflevector {type} {first}, {type} undef, {order}"))


def vector(x: Any, lanes: int) -> Vector:
    """A vector as it is, or any single number in every lane."""
    real = code().options.real
    if isinstance(x, Integer):
        x = Vector(1, code().compute(f"sitofp {x} to {real}"))
    if isinstance(x, Vector):
        if x.lanes not in (1, lanes):
            raise TypeError(f"a vector of {x.lanes} lanes meets one of {lanes}")
        return x if x.lanes == lanes else Vector(lanes, repeated(x, lanes).name)
    # LLVM wants the bits of a double, even for a float, which must then be rounded beforehand.
    rounded = struct.unpack("f", struct.pack("f", x))[0] if real == "float" else x
    bits = f"0x{struct.pack('>d', rounded).hex()}"
    return Vector(lanes, literal(real, [bits] * lanes).name if lanes > 1 else bits)


def alike(*operands: Any) -> list[Vector]:
    """Vectors and numbers, all as vectors of the same length."""
    lanes = max(x.lanes if isinstance(x, Vector) else 1 for x in operands)
    return [vector(x, lanes) for x in operands]


def truth(x: Value) -> str:
    """The condition that a single number is not zero."""
    if isinstance(x, Vector) and x.lanes == 1:
        return x.test("!=", 0).name
    return code().compute(f"icmp ne {integer(x)}, 0")
