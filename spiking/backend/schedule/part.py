"""Parts: the pieces into which a graph is cut, each of which runs over many steps at a time."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from spiking.backend.graph.nodes import Carry, Node, ordered
from spiking.backend.graph.operations import NUMBER
from spiking.backend.shapes import per_sample


@dataclass(frozen=True, eq=False)
class Part:
    """A loop over time, described without regard to a device.

    Attributes:
        nodes: What one step computes, inputs first. The reads of the carries are among them.
        sequences: The values from outside that differ from step to step.
        statics: The values from outside that do not.
        outputs: The values to deliver for every step.
        backwards: Whether time runs from the last step to the first.
        spare: The sequences that nothing needs afterwards, so that outputs may overwrite them.
        narrow: The sequences and outputs that may be in half precision under autocast, since they
            come from or go to nothing but its products and convolutions.
        transient: The carries that start at their initial numbers, and whose last values nobody
            wants. They need never be in memory as a whole.
        totals: The carries that only add up, from zero. Their last values may have any length
            along the batch axis, as only the sum over that is wanted.
        learned: The carries that it may change where they are, as they are the network's own.
        replay: A part that runs first, forwards in time. Its outputs are among the sequences.
    """

    nodes: tuple[Node, ...]
    sequences: tuple[Node, ...]
    statics: tuple[Node, ...]
    carries: tuple[Carry, ...]
    outputs: tuple[Node, ...]
    backwards: bool = False
    spare: frozenset[Node] = frozenset()
    narrow: frozenset[Node] = frozenset()
    transient: frozenset[str] = frozenset()
    totals: frozenset[str] = frozenset()
    learned: frozenset[str] = frozenset()
    replay: "Part | None" = None

    @classmethod
    def of(
        cls,
        carries: Sequence[Carry],
        outputs: Iterable[Node],
        *,
        given: Container[Node],
        effects: Iterable[Node] = (),
        backwards: bool = False,
    ) -> "Part":
        """The part that computes carries, outputs and effects from `given` and static values."""
        outputs = tuple(dict.fromkeys(outputs))
        roots = [*(c.read for c in carries), *effects, *(c.write for c in carries), *outputs]
        reached = ordered(roots, inputs=lambda n: n.inputs if n.varying and n not in given else ())
        return cls(
            nodes=tuple(node for node in reached if node.varying and node not in given),
            sequences=tuple(node for node in reached if node.varying and node in given),
            statics=tuple(node for node in reached if not node.varying),
            carries=tuple(carries),
            outputs=outputs,
            backwards=backwards,
        )

    @property
    def lasting(self) -> list[Carry]:
        """The carries whose values are given and returned."""
        return [carry for carry in self.carries if carry.name not in self.transient]

    @property
    def phases(self) -> list["Part"]:
        """Its loops over time, in order."""
        return [self.replay, self] if self.replay else [self]

    def closed(self) -> "Part":
        """For a run that starts from rest, and that nothing follows."""
        names = (
            c.name
            for c in self.carries
            if c.initial.op is NUMBER and per_sample(c.read.shape)
            if c.delay == 1 and not c.read.is_window
        )
        return replace(self, transient=frozenset(names))

    def into_ring(self, carry: Carry, start: Tensor, steps: int) -> Tensor:
        """A carry as a kernel keeps it, where step t has the slot t modulo the delay."""
        return start.roll(steps, 0) if carry.delay > 1 and self.backwards else start

    def out_of_ring(self, carry: Carry, ring: Tensor, steps: int) -> Tensor:
        """The carry after that many steps, oldest first again."""
        return ring.roll(-steps, 0) if steps % carry.delay and not self.backwards else ring

    @property
    def owners(self) -> list[str]:
        """The parts of the network that have work here."""
        return list(dict.fromkeys(node.owner for node in self.nodes if node.owner))
