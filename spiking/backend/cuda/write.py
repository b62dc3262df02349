"""Writes the Triton source of one sweep: a loop over some steps, for a block of its elements.

As on the CPU, all names are made of a word and a count, and every size and number is an argument.
"""

import enum
from typing import NamedTuple

from spiking.backend.graph.nodes import Carry, Form, Node, Trait
from spiking.backend.graph.operations import NUMBER
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.schedule.sweep import Sweep
from spiking.backend.shapes import Shape, sample_size


class Role(enum.Enum):
    """What an array holds. The value begins its name."""

    STATIC = "static"
    SEQUENCE = "sequence"
    OUTPUT = "output"
    STATE = "state"
    STEP = "step"  #: A value of this step, on its way between a kernel and PyTorch or another.
    TERMS = "terms"  #: The operand of a reduction, which PyTorch then does.


class Array(NamedTuple):
    """A tensor that a kernel is given. A static is broadcast to `shape`."""

    role: Role
    of: Node | Carry
    shape: Shape


class Generator:
    """The source of a sweep. In it, k counts the elements, b is their sample and e their rank.

    Attributes:
        arrays, sizes, numbers: Its arguments, after the fixed ones. Arrays have strides in time.
    """

    def __init__(self, plan: StepPlan, sweep: Sweep) -> None:
        self.arrays: dict[Array, str] = {}
        self.sizes: list[int] = []
        self.numbers: dict[Node, str] = {}
        self._plan, self._sweep, self._space = plan, sweep, sweep.space
        self._carries = {c.read: c for c in plan.part.carries if c.read not in plan.sliding}
        self._registers: dict[object, str] = {}
        self._before: list[str] = []
        self._step: list[str] = []
        self._after: list[str] = []
        self._count = 0
        self._own_size = self._size(sweep.space.size)

        for node in sweep.nodes:
            if node.op.form is Form.OUTER and not node.op.has(Trait.LISTED):
                self._outer(node)
            elif node.op.form is Form.REDUCTION:
                terms = Array(Role.TERMS, node, node.inputs[0].shape)
                self._store(terms, self._operand(node.inputs[0], node), self._step)
            elif node.op.form is Form.OUTER:
                self._operand(node, node)
            else:
                value = node.op.kernel.format(*(self._operand(x, node) for x in node.operands))
                self._assign(node, f"({value}).to(real)", self._step)
        self._stores(sweep)
        self.text = self._text(backwards=plan.part.backwards)

    def _size(self, size: int) -> str:
        self.sizes.append(size)
        return f"n{len(self.sizes) - 1}"

    def _assign(self, key: object, expression: str, lines: list[str]) -> str:
        self._count += 1
        name = self._registers[key] = f"x{self._count}"
        lines.append(f"{name} = {expression}")
        return name

    def _array(self, node: Node, shape: Shape | None = None) -> Array:
        node = self._plan.stored_as(node)
        if node in self._carries:
            return Array(Role.STATE, self._carries[node], node.shape)
        if node in self._plan.part.sequences:
            return Array(Role.SEQUENCE, node, node.shape)
        return Array(Role.STEP if node.varying else Role.STATIC, node, shape or node.shape)

    def _is_timed(self, array: Array) -> bool:
        """Whether each step has its own place in it. A delayed carry is a ring."""
        ring = isinstance(array.of, Carry) and array.of.delay > 1
        return ring or array.role in (Role.SEQUENCE, Role.OUTPUT)

    def _address(self, array: Array, offset: str) -> str:
        name = self.arrays.setdefault(array, f"{array.role.value}{len(self.arrays)}")
        if not self._is_timed(array):
            return f"{name} + {offset}"
        clock = f"t % {self._size(array.of.delay)}" if isinstance(array.of, Carry) else "t"
        return f"{name} + {clock} * {name}_stride + {offset}"

    def _operand(self, x: Node, reader: Node) -> str:
        """The register that holds an operand. What does not change is loaded before the loop."""
        origin, space = self._plan.source(x), self._space
        if origin in self._registers:
            return self._registers[origin]
        if origin.op is NUMBER:
            if origin not in self.numbers:
                load = f"tl.load(numbers + {len(self.numbers)} + nowhere)"
                self.numbers[origin] = self._assign(origin, load, self._before)
            return self.numbers[origin]
        seen, shape = self._sweep.sees(x, reader)
        if seen.size == space.size:
            offset = "k" if seen.per_sample or not space.per_sample else "e"
        elif seen.size == 1:
            offset = "b" if seen.per_sample else "nowhere"
        else:
            offset = f"e {'//' if seen.rows > 1 else '%'} {self._size(space.lanes)}"
            offset += f" + b * {self._size(seen.size)}" if seen.per_sample else ""
        array = self._array(x, shape)
        key = array if seen.size == space.size else (array, seen)
        if key not in self._registers:
            load = f"tl.load({self._address(array, offset)}, inside, 0)"
            self._assign(key, load, self._step if self._is_timed(array) else self._before)
        return self._registers[key]

    def _outer(self, node: Node) -> None:
        """Each element sums its own products over the batch, so the matrix is never in memory."""
        (a, x), total = node.inputs, self._assign(node, "nowhere.to(real)", self._step)
        rows, columns = (self._size(sample_size(each.shape)) for each in (a, x))
        left = self._address(self._array(a), f"sample * {rows} + e // {columns}")
        right = self._address(self._array(x), f"sample * {columns} + e % {columns}")
        self._step += [
            "for sample in range(batch):",
            f"    {total} += tl.load({left}, inside, 0) * tl.load({right}, inside, 0)",
        ]

    def _store(self, array: Array, value: str, lines: list[str]) -> None:
        lines.append(f"tl.store({self._address(array, 'k')}, {value}, inside)")

    def _stores(self, sweep: Sweep) -> None:
        """State stays in registers from the first step to the last."""
        carried = []
        for node, target in sweep.stores:
            value = self._registers[node]
            if isinstance(target, Node):
                self._store(Array(Role.OUTPUT, target, target.shape), value, self._step)
                continue
            array = self._array(target.read if target else node)
            if self._is_timed(array):
                self._step.append("tl.debug_barrier()")
            if target and target.delay == 1:
                register = self._registers.get(array)
                register = register or self._assign(array, "nowhere.to(real)", self._before)
                carried.append(f"{register} = {value}")
                self._store(array, register, self._after)
            else:
                self._store(array, value, self._step)
        self._step += carried
        if any(isinstance(x.of, Carry) and x.of.delay > 1 for x in self.arrays):
            self._step.append("tl.debug_barrier()")

    def _text(self, *, backwards: bool) -> str:
        strides = [f"{name}_stride" for name in self.arrays.values()]
        integers = ["start", "steps", "batch", "count", *strides]
        integers += (f"n{k}" for k in range(len(self.sizes)))
        arguments = ["numbers", *self.arrays.values(), *integers]
        body = [
            "real: tl.constexpr = numbers.dtype.element_ty",
            "k = tl.program_id(0).to(tl.int64 if WIDE else tl.int32) * BLOCK + tl.arange(0, BLOCK)",
            "inside = k < count",
            "nowhere = k * 0",
            f"b = k // {self._own_size}",
            f"e = k % {self._own_size}",
            *self._before,
            "for done in range(steps):",
            f"    t = (start {'-' if backwards else '+'} done).to(tl.int64)",
            *(f"    {line}" for line in self._step),
            *self._after,
        ]
        return "\n".join(
            [
                f"@triton.jit(do_not_specialize={integers})",
                f"def kernel({', '.join(arguments)}, BLOCK: tl.constexpr, WIDE: tl.constexpr):",
                *(f"    {line}" for line in body),
            ]
        )
