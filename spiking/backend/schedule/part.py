"""Parts: the pieces into which a graph is cut, each of which runs over many steps at a time."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass

from torch import Tensor

from spiking.backend.graph.nodes import Carry, Node, ordered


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
    """

    nodes: tuple[Node, ...]
    sequences: tuple[Node, ...]
    statics: tuple[Node, ...]
    carries: tuple[Carry, ...]
    outputs: tuple[Node, ...]
    backwards: bool = False
    spare: frozenset[Node] = frozenset()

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

    def into_ring(self, carry: Carry, start: Tensor, steps: int) -> Tensor:
        """A carry as a kernel keeps it, where step t has the slot t modulo the delay."""
        return start.roll(steps, 0) if carry.delay > 1 and self.backwards else start

    def out_of_ring(self, carry: Carry, ring: Tensor, steps: int) -> Tensor:
        """The carry after that many steps, oldest first again."""
        return ring.roll(-steps, 0) if carry.delay > 1 and not self.backwards else ring

    @property
    def owners(self) -> list[str]:
        """The parts of the network that have work here."""
        return list(dict.fromkeys(node.owner for node in self.nodes if node.owner))
