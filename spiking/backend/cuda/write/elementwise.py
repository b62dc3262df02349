"""Writes an elementwise loop, in which each element's state stays in registers for all steps."""

from spiking.backend.cuda.write.lines import Line
from spiking.backend.cuda.write.places import Places, is_timed
from spiking.backend.cuda.write.source import Array, Role
from spiking.backend.cuda.write.tiles import Tile
from spiking.backend.graph.nodes import Carry, Node
from spiking.backend.schedule.layout import Space
from spiking.backend.shapes import Shape


class Elementwise(Tile):
    """A program has one tile of the elements k, of all samples. b and i follow from those.

    Attributes:
        before, step, after: The lines before the loop over time, in it, and after it.
    """

    def __init__(self, at: Places) -> None:
        super().__init__(at, at.plan.sweeps[0])
        self.before, self.step, self.after = list[Line](), list[Line](), list[Line]()
        self._carried: dict[str, str] = {}
        size = self.source.size(self.sweep.space.size)
        with self.source.writing_to(self.before):
            program = "tl.program_id(0).to(tl.int64 if WIDE else tl.int32)"
            self.source.line(f"k = {program} * BLOCK + tl.arange(0, BLOCK)")
            self.source.line(f"b, i, inside = k // {size}, k % {size}, k < count")
        with self.source.writing_to(self.step):
            self.write()
            if self._carried:
                self.source.line(
                    f"{', '.join(self._carried)} = {', '.join(self._carried.values())}"
                )

    def place(
        self, of: Node | Array, seen: Space, shape: Shape = (), *, whole: bool = False
    ) -> tuple[str, str]:
        is_window = isinstance(of, Node) and self.at.array(of).role is Role.WINDOW
        if seen == self.sweep.space and not is_window:
            return self.at.address(of, "k", b="", shape=shape), "inside"
        offset = "i" if seen.lanes > 1 else ""
        return self.at.address(of, offset, shape=shape), "inside" * bool(offset or seen.per_sample)

    def load(self, x: Node, seen: Space, shape: Shape) -> str:
        """What does not change is loaded before the loop, and so is the state."""
        with self.source.writing_to(self.step if is_timed(self.at.array(x)) else self.before):
            return super().load(x, seen, shape)

    def store(self, array: Array, value: str) -> None:
        if array.role is not Role.STATE or is_timed(array):
            super().store(array, value)
            return
        assert isinstance(array.of, Carry)
        register = self.loaded(array.of.read, self.sweep.space)
        self._carried[register] = f"tl.broadcast_to({value}, [BLOCK])"
        with self.source.writing_to(self.after):
            super().store(array, register)
