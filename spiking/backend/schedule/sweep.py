"""A sweep: one pass of a kernel over memory."""

from dataclasses import dataclass, field

from spiking.backend.graph.nodes import Carry, Form, Node
from spiking.backend.schedule.layout import Space, flat, matrix
from spiking.backend.shapes import Shape, per_sample, sample_shape, sample_size

#: A view is in a sweep only if it has to move its elements.
ROUTINES = set(Form) - {Form.LEAF, Form.ELEMENTWISE, Form.REDUCTION, Form.OUTER}


@dataclass(eq=False)
class Sweep:
    """One pass over an index space, within which values stay in registers; or one routine's call.

    A space with rows but only one lane is that of a value for each row, such as a norm.

    Attributes:
        stores: Where values go: to an output, a carry, or (for None) the value's scratch space.
        synaptic: It goes over synapses: the rows of a matrix, or a list, which is one long row.
    """

    space: Space
    synaptic: bool = False
    nodes: list[Node] = field(default_factory=list)
    stores: list[tuple[Node, Node | Carry | None]] = field(default_factory=list)

    @property
    def is_routine(self) -> bool:
        return self.nodes[0].op.form in ROUTINES

    @property
    def carries(self) -> list[Carry]:
        """Those that it changes."""
        return [target for _, target in self.stores if isinstance(target, Carry)]

    def sees(self, x: Node, reader: Node) -> tuple[Space, Shape]:
        """The space in which the sweep walks over an operand, and the shape that it must have.

        One that broadcasts along only some of the lanes is expanded to the reader's shape.
        """
        if self.space.rows > 1 and self.space.lanes == 1:
            return Space(per_sample(x.shape), sample_size(x.shape), 1), x.shape
        seen = matrix(x.shape) if self.space.rows > 1 else flat(x.shape)
        if seen.lanes in (1, self.space.lanes):
            return seen, x.shape
        shape = reader.shape if seen.per_sample else sample_shape(reader.shape)
        return flat(shape), shape
