"""What rules need to know of a connection's weights, whatever their arrangement."""

from spiking.backend import BATCH, Backend, GraphError, Symbol
from spiking.backend.symbol import number
from spiking.network.connection import Connection


class Synapses:
    """A connection as a rule sees it while it builds: one weight per pair, or one to one.

    Attributes:
        pre: What arrives in this step, (BATCH, pre).
        post: What the post group emits in this step, (BATCH, post).
        weight: The weight's name.
    """

    def __init__(self, connection: Connection, backend: Backend, rule: str) -> None:
        self.pre = backend.read(connection.get_input_name()).flatten(1)
        self.post = backend.read(connection.get_target_output_name()).flatten(1)
        self.weight = connection.get_weight_name()
        self.shape = weight_shape(connection, rule)

    def pairs(self, post: Symbol, pre: Symbol) -> Symbol:
        """For each synapse, the product of its two neurons' values, summed over the batch."""
        return post.apply("mat_mult_pre", pre) if len(self.shape) == 2 else (post * pre).sum(0)

    def pairs_per_sample(self, post: Symbol, pre: Symbol) -> Symbol:
        """The same for each sample, (BATCH, *shape)."""
        return self.by_post(post) * (pre.unsqueeze(1) if len(self.shape) == 2 else pre)

    def by_post(self, value: Symbol) -> Symbol:
        """A value for each post neuron, or one for all, as it broadcasts against the weights."""
        return value.unsqueeze(2) if len(self.shape) == 2 else value


def weight_shape(connection: Connection, rule: str) -> tuple[int, ...]:
    """The shape of a connection's weight, if it is one that rules can work on."""
    pre, post = connection.pre_assembly.size, connection.post_assembly.size
    shape = tuple(getattr(getattr(connection, "weight", None), "shape", ()))
    if shape != (post, pre) and not shape == (post,) == (pre,):
        raise GraphError(
            f"{rule} needs a weight for each synapse, as Dense and OneToOne have, but "
            f"{connection._label()} {connection._ends()} has none of shape {(post, pre)}"
        )
    return shape


def batch_size() -> Symbol:
    """The number of samples in the run."""
    return number(1, (BATCH,)).sum()
