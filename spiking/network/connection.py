"""The bases of connections and of learning rules."""

import numbers
from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar

from spiking.backend import Backend, GraphError, Symbol
from spiking.backend.time import to_steps
from spiking.network.assembly import Component
from spiking.network.checks import require_non_negative
from spiking.network.groups import Group
from spiking.network.model import NeuronModel
from spiking.parameters.sites import Sites


class Connection(Component):
    """Carries one group's output to another's input.

    A subclass's `build` reads `get_input_name()`, which is already delayed, and writes
    `get_output_name()` in the shape of the post group. If it has the tensors `weight` and `mask`,
    the graph keeps the weight at zero wherever the mask is.

    Args:
        delay: In ms. With None, it delivers in the same step, or in the next if it is on a cycle.
        target: "exc" adds to the post group's input and "inh" subtracts. A model with several
            inputs has a target for each.
    """

    def __init__(
        self, pre: Group, post: Group, *, delay: float | None = None, target: str = "exc"
    ) -> None:
        super().__init__()
        for role, group in (("pre", pre), ("post", post)):
            if not isinstance(group, Group):
                raise TypeError(
                    f"{role} must be a NeuronGroup or an Input, not {type(group).__name__}"
                )
        self.pre_assembly, self.post_assembly = pre, post
        self.delay, self.target = delay, target
        self._check_delay()

    def build(self, backend: Backend) -> None:
        raise NotImplementedError(f"{type(self).__name__} needs a method build(self, backend)")

    def get_input_name(self, pre: Group | None = None, post: Group | None = None) -> str:
        """The name of what arrives from the pre group in this step."""
        return self._name("input")

    def get_output_name(self) -> str:
        """The name of what it delivers to the post group in this step."""
        return self._name("output")

    def get_target_output_name(self, post: Group | None = None) -> str:
        """The name of the post group's spikes in this step."""
        return self.post_assembly.output_name

    def get_weight_name(self, pre: Group | None = None, post: Group | None = None) -> str:
        """The name of the weight."""
        return self._name("weight")

    def extra_repr(self) -> str:
        text = f"{self.pre_assembly.path or '?'} -> {self.post_assembly.path or '?'}"
        text += f", delay={self.delay}" if isinstance(self.delay, numbers.Real) else ""
        return text + ("" if self.target == "exc" else f", target={self.target!r}")

    def _original(self) -> "Connection | None":
        """The connection whose weights and delay it has, if it is a copy."""
        return None

    def _weight_rows(self, rule: str) -> int:
        """The sets of weights that are normalised apart. An error if no rule can work on them."""
        pre, post = self.pre_assembly.size, self.post_assembly.size
        shape = tuple(getattr(getattr(self, "weight", None), "shape", ()))
        if shape != (post, pre) and not shape == (post,) == (pre,):
            raise GraphError(
                f"{rule} needs a weight for each synapse, as Dense and Sparse have, but "
                f"{self._label()} {self._ends()} has none of shape {(post, pre)}"
            )
        return post

    def _pairs(self, backend: Backend, post: Symbol, pre: Symbol) -> Symbol:
        """For each weight, the products of its neurons' flat values, summed over the batch."""
        matrix = getattr(self.weight, "ndim", 0) == 2
        return post.apply("mat_mult_pre", pre) if matrix else (post * pre).sum(0)

    def _at_synapses(self, backend: Backend, x: Symbol, side: int) -> Symbol:
        """For each sample and weight, the flat value of its pre (side 0) or post (1) neuron."""
        return x.unsqueeze(1 + side) if getattr(self.weight, "ndim", 0) == 2 else x

    def _row_sums(self, values: Any) -> Any:
        """From a tensor or symbol like the weight, one sum for each of `_weight_rows`."""
        return values.reshape(self._weight_rows(""), -1).sum(1)

    def _by_row(self, values: Any) -> Any:
        """The reverse: spreads the last axis, so that it broadcasts against the weight."""
        return values.reshape(*values.shape, *[1] * (getattr(self.weight, "ndim", 0) - 1))

    def _is_listed(self) -> bool:
        """Whether the synapses are followed one by one."""
        return False

    def _sites(self, name: str, shape: tuple[int, ...]) -> Sites:
        """What a parameter object is evaluated for, when it is given as `name`."""
        return Sites(f"the {name} of a {self._get_name()} {self._ends()}", shape)

    def _delay_steps(self, dt: float, cyclic: bool) -> range:
        """The delays that its synapses may have."""
        steps = int(cyclic) if self.delay is None else to_steps(self.delay, dt)
        return range(steps, steps + 1)

    def _adapt(self, model: NeuronModel) -> NeuronModel:
        """The post group's model as it acts under this connection."""
        return model

    def _ends(self) -> str:
        return f"from {self.pre_assembly._label()} to {self.post_assembly._label()}"

    def _check_delay(self) -> None:
        if self.delay is not None:
            if not isinstance(self.delay, numbers.Real):
                raise TypeError(
                    f"the delay of a {self._get_name()} is one number of ms or None, not "
                    f"{self.delay!r}; Dense, Sparse and OneToOne take one for each synapse"
                )
            require_non_negative("delay", self.delay)

    def _declare(self, backend: Backend) -> None:
        names = self._tensor_names()
        for name in sorted(names, key=lambda name: name != "mask"):
            mask = self._name("mask") if name == "weight" and "mask" in names else None
            backend._add_tensor(self._name(name), partial(getattr, self, name), mask)


class Learner(Component):
    """A learning rule. Its `build` extends the graph for each of `trainable_connections`.

    Its work is done in training mode only, and outside autograd. A weight that it writes, or gives
    to a standalone function, takes no gradient.
    """

    #: Learners of a higher phase are built later, and so see what the others have written.
    _phase: ClassVar[int] = 0

    def __init__(self, connections: Connection | Iterable[Connection], *more: Connection) -> None:
        super().__init__()
        given = [*connections, *more] if isinstance(connections, Iterable) else [connections, *more]
        if not given or not all(isinstance(each, Connection) for each in given):
            kinds = ", ".join(type(each).__name__ for each in given) or "nothing"
            raise TypeError(f"{type(self).__name__} takes one or more connections, but got {kinds}")
        self.trainable_connections: tuple[Connection, ...] = tuple(dict.fromkeys(given))

    def build(self, backend: Backend) -> None:
        raise NotImplementedError(f"{type(self).__name__} needs a method build(self, backend)")

    def extra_repr(self) -> str:
        return ", ".join(each.path or "?" for each in self.trainable_connections)
