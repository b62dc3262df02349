"""The forms in which a connection with a delay for each synapse delivers its spikes.

What arrives is a *window* of the pre group's latest outputs, with a *slot* for each delay, oldest
first. As a list, each synapse is an edge from its slot, or several edges if it shares its spikes
among several. As a matrix, it has a weight for every slot, most of them 0. That is more arithmetic,
but in vectors; and on no cycle it is a convolution over time.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from spiking.backend import Symbol
from spiking.backend.describe.symbol import leaf, node_of, number
from spiking.backend.graph.operations import IF_STATIC, INDEX
from spiking.backend.shapes import sample_size

#: A matrix pays up to this many slots for each one that a synapse uses.
MOST_SLOTS = 32


class Delays(NamedTuple):
    """Those of a connection, as symbols.

    Attributes:
        steps: For each synapse, in the shape of the weight, and between the window's extremes.
        spread: Gives the width, in steps, over which a spike is shared in this run.
    """

    window: Symbol
    neurons: int
    longest: int
    steps: Symbol
    spread: Callable[[], float]

    @property
    def slots(self) -> int:
        return sample_size(self.window.shape) // self.neurons

    def moved(self, sources: Symbol, steps: Symbol) -> Symbol:
        """From the synapses' pre neurons to their elements of the window, for whole steps."""
        return sources.apply("shift_index", self.longest - steps.flatten(), width=self.neurons)

    def _weights_by_slot(self, weight: Symbol, rows: int) -> Symbol:
        places = (self.longest - self.steps).reshape(rows, -1)
        return weight.reshape(rows, -1).apply(
            "by_slots", places, slots=self.slots, spread=self.spread
        )

    def by_matrix(self, weight: Symbol, otherwise: Symbol) -> Symbol:
        """For a weight of [post, pre]. One that a rule changes takes the other form."""
        post = sample_size(weight.shape[:1])
        y = self.window.apply("mat_mult_weight", self._weights_by_slot(weight, post).flatten(1))
        return Symbol(node_of(IF_STATIC, (y.node, otherwise.node, weight.node), y.shape))

    def by_two_edges(self, weight: Symbol, sources: Symbol, targets: Symbol, size: int) -> Symbol:
        """Without a spread. The longest delay counts as the later of its two steps."""
        early = self.steps.floor().clamp(max=self.longest - (self.slots > 1))
        late = weight.flatten() * (self.steps - early).flatten()
        first, second = (
            self.window.apply("spread", w, self.moved(sources, steps), targets, size=size)
            for w, steps in ((weight.flatten() - late, early), (late, early + (self.slots > 1)))
        )
        return first + second

    def by_all_edges(self, weight: Symbol, ends: Callable[[int, int], object], size: int) -> Symbol:
        """`ends(slots, side)` gives the sources or the targets of an edge for each slot."""
        # The shares are worked out once in a run, even if a rule changes the weights in each step.
        shares = self._weights_by_slot(number(1, weight.shape), 1)
        weights = (shares * weight.reshape(1, 1, -1)).flatten()
        edges = (leaf(INDEX, weights.shape, fetch=partial(ends, self.slots, k)) for k in (0, 1))
        return self.window.apply("spread", weights, *edges, size=size)
