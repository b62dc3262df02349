"""What a rule sees of a connection while it builds."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from spiking.backend import Backend, Symbol
from spiking.network.connection import Connection


class Synapses(NamedTuple):
    """One connection's values, whatever the arrangement of its weights.

    Attributes:
        pre: What arrives in this step, (BATCH, pre); with a delay for each synapse, a window.
        post: What the post group emits in this step, (BATCH, post).
        weight: The weight's name.
        pairs: From a value per post neuron and one per pre neuron, to each weight's sum of their
            products, over the batch and over all synapses that share the weight.
        of_pre, of_post: From a value per neuron, to one for each sample and weight.
    """

    pre: Symbol
    post: Symbol
    weight: str
    pairs: Callable[[Symbol, Symbol], Symbol]
    of_pre: Callable[[Symbol], Symbol]
    of_post: Callable[[Symbol], Symbol]

    @classmethod
    def of(cls, connection: Connection, backend: Backend) -> "Synapses":
        pre = backend.read(connection.get_input_name()).flatten(1)
        post = backend.read(connection.get_target_output_name()).flatten(1)
        sides = (partial(connection._at_synapses, backend, side=side) for side in (0, 1))
        return cls(
            pre, post, connection.get_weight_name(), partial(connection._pairs, backend), *sides
        )
