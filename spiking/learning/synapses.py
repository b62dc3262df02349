"""`Synapses`: what a learning rule sees of a connection while it builds."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from spiking.backend import Backend, Symbol
from spiking.network.connection import Connection


class Synapses(NamedTuple):
    """One connection as symbols, whatever the arrangement of its weights. Get it with `of`.

    A rule that is written with it works on `Dense`, `Sparse`, `OneToOne`, kernels and delays.

    Attributes:
        pre: What arrives in this step, (BATCH, n). With a delay for each synapse, n covers every
            pre neuron at every delay, so that whatever a rule keeps in this shape is delayed too.
        post: What the post group emits in this step, (BATCH, post neurons).
        weight: The name of the weight, to read and to write.
        pairs: `pairs(post, pre)`, from values shaped like those two, gives for each weight the sum
            of their products, over the batch and over all synapses that share the weight.
        of_pre, of_post: From a value shaped like `pre`, or like `post`, to one for each sample and
            weight. The weights of a kernel belong to no one neuron, so it has neither.
    """

    pre: Symbol
    post: Symbol
    weight: str
    pairs: Callable[[Symbol, Symbol], Symbol]
    of_pre: Callable[[Symbol], Symbol]
    of_post: Callable[[Symbol], Symbol]

    @classmethod
    def of(cls, connection: Connection, backend: Backend) -> "Synapses":
        """Those of a connection, within a learner's `build`.

        Raises:
            GraphError: If the connection has no weights that a rule can change.
        """
        connection.weight_row_count("a rule")
        return cls(
            pre=backend.read(connection.get_input_name()).flatten(1),
            post=backend.read(connection.get_target_output_name()).flatten(1),
            weight=connection.get_weight_name(),
            pairs=partial(connection.pair_sums, backend),
            of_pre=partial(connection.values_at_synapses, backend, side=0),
            of_post=partial(connection.values_at_synapses, backend, side=1),
        )
