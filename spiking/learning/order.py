"""The rule of first-spike networks, to which only the order of two spikes matters."""

from spiking.backend import Backend
from spiking.learning.stdp import Connections
from spiking.learning.synapses import Synapses
from spiking.network.checks import require_bounds, require_plain_number
from spiking.network.connection import Learner
from spiking.network.groups import Group


class OrderSTDP(Learner):
    """When a neuron fires, its synapses from inputs that have fired by then rise; the rest fall.

        w += a * (w - w_min) * (w_max - w)

    Here a is `a_post` if the pre neuron has fired since rest, in this step or before, and otherwise
    `-a_pre`. The changes of all samples, and of all neurons that share a weight, are added up. The
    weight is then clamped. Its arguments are attributes, which may be changed between runs.

    Args:
        winners: A group of the post group's shape, such as `KWinners`, whose spikes count instead.
        reward: A group whose output multiplies the change, so that a negative one reverses it. It
            has one neuron, one for each feature map, or the post group's shape.
        soft_bounds: Without these, the change is just a.
    """

    def __init__(
        self,
        connections: Connections,
        *,
        a_post: float = 4e-3,
        a_pre: float = 3e-3,
        winners: Group | None = None,
        reward: Group | None = None,
        w_min: float = 0.0,
        w_max: float = 1.0,
        soft_bounds: bool = True,
    ) -> None:
        super().__init__(connections)
        self.a_post, self.a_pre, self.winners, self.reward = a_post, a_pre, winners, reward
        self.w_min, self.w_max, self.soft_bounds = w_min, w_max, soft_bounds
        self._check()

    def _check(self) -> None:
        for name in ("a_post", "a_pre", "w_min", "w_max"):
            require_plain_number(name, getattr(self, name))
        require_bounds(self.w_min, self.w_max)
        for name in ("winners", "reward"):
            if not isinstance(group := getattr(self, name), Group | None):
                raise TypeError(f"{name} must be a group, not {type(group).__name__}")
        for connection in self.trainable_connections:
            connection.weight_row_count("OrderSTDP")
            post = connection.post_assembly
            if self.winners and self.winners.shape != post.shape:
                raise ValueError(
                    f"the winners {self.winners.display_name()} must have the shape of "
                    f"{post.display_name()}"
                )
            if self.reward and self.reward.shape not in ((1,), post.shape[:1], post.shape):
                raise ValueError(
                    f"the reward {self.reward.display_name()} must have one neuron, one for each "
                    f"map of {post.display_name()}, or its shape"
                )

    def build(self, backend: Backend) -> None:
        self._check()
        for connection in self.trainable_connections:
            synapses = Synapses.of(connection, backend)
            post = backend.read((self.winners or connection.post_assembly).output_name)
            if self.reward:
                reward = backend.read(self.reward.output_name)
                post = post * reward.reshape(*reward.shape, *[1] * (post.ndim - reward.ndim))
            # It keeps the shape of its group, so that a kernel has no view to move elements for.
            pre, name = backend.read(connection.get_input_name()), f"{connection.path}.fired"
            backend.add_variable(name := self.variable_name(name), pre.shape)
            backend.write(name, fired := backend.read(name).maximum(pre != 0))
            sign = fired * (self.a_post + self.a_pre) - self.a_pre
            step = synapses.pairs(post.flatten(1), sign.flatten(1))
            w = backend.read(backend.latest(synapses.weight))
            if self.soft_bounds:
                step = step * (w - self.w_min) * (self.w_max - w)
            backend.write(synapses.weight, (w + step).clamp(self.w_min, self.w_max))
