"""The bases of connections and of learning rules."""

import numbers
from collections.abc import Iterable
from typing import Any, ClassVar

from torch import Tensor

from spiking.backend import Backend, GraphError, Symbol
from spiking.backend.describe.builder import add_tensor
from spiking.backend.time import to_steps
from spiking.network.assembly import Component
from spiking.network.checks import require_non_negative
from spiking.network.groups import Group
from spiking.network.internal import Internal, internal
from spiking.network.model import NeuronModel
from spiking.network.whole_numbers import WholeNumbers
from spiking.parameters.sites import Sites


class Connection(Component):
    """Carries one group's output to another's input.

    A subclass's `build` reads `get_input_name()`, which is already delayed, and writes
    `get_output_name()` in the shape of the post group. If it has the tensors `weight` and `mask`,
    the graph keeps the weight at zero wherever the mask is.

    Learning rules work on a `weight` of [post, pre], or of one for each neuron. For any other
    arrangement, override `weight_row_count` and `pair_sums`; `RewardSTDP` also needs
    `values_at_synapses`, and `L1Normalize` perhaps `weight_row_sums` and `weight_row_values`.

    Args:
        delay: In ms. With None, it delivers in the same step, or in the next if it is on a cycle.
        target: "exc" adds to the post group's input and "inh" subtracts. A model with several
            inputs has a target for each.
    """

    other_pre: Internal[tuple[Group, ...]] = ()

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
        self.validate_delay()

    def build(self, backend: Backend) -> None:
        raise NotImplementedError(f"{type(self).__name__} needs a method build(self, backend)")

    def get_input_name(self, pre: Group | None = None, post: Group | None = None) -> str:
        """The name of what arrives from the pre group in this step."""
        return self.variable_name("input")

    @internal
    def all_pre_groups(self) -> tuple[Group, ...]:
        """`pre_assembly`, and for a module of several inputs the others."""
        return (self.pre_assembly, *self.other_pre)

    @internal
    def all_input_names(self) -> list[str]:
        """The name of what arrives from each of those."""
        others = (self.variable_name(f"input{k}") for k in range(2, len(self.all_pre_groups()) + 1))
        return [self.get_input_name(), *others]

    def get_output_name(self) -> str:
        """The name of what it delivers to the post group in this step."""
        return self.variable_name("output")

    def get_target_output_name(self, post: Group | None = None) -> str:
        """The name of the post group's spikes in this step."""
        return self.post_assembly.output_name

    def get_weight_name(self, pre: Group | None = None, post: Group | None = None) -> str:
        """The name of the weight."""
        return self.variable_name("weight")

    def extra_repr(self) -> str:
        text = " and ".join(each.path or "?" for each in self.all_pre_groups())
        text += f" -> {self.post_assembly.path or '?'}"
        text += f", delay={self.delay}" if isinstance(self.delay, numbers.Real) else ""
        return text + ("" if self.target == "exc" else f", target={self.target!r}")

    @internal
    def copied_connection(self) -> "Connection | None":
        """The connection whose weights and delay it has, if it is a copy."""
        return None

    def weight_row_count(self, rule: str) -> int:
        """The number of *rows*: sets of weights that end at one neuron, or one feature map.

        Raises:
            GraphError: If no rule can work on the weights. The message begins with `rule`.
        """
        pre, post = self.pre_assembly.size, self.post_assembly.size
        shape = tuple(getattr(getattr(self, "weight", None), "shape", ()))
        if shape != (post, pre) and not shape == (post,) == (pre,):
            raise GraphError(
                f"{rule} needs a weight for each synapse, as Dense and Sparse have, but "
                f"{self.display_name()} {self.display_ends()} has none of shape {(post, pre)}"
            )
        return post

    @internal
    def require_own_weights(self, rule: str) -> None:
        """Raise a `GraphError` if synapses share their weights, as those of a kernel do."""
        if type(self).values_at_synapses is Connection.values_at_synapses:
            Connection.weight_row_count(self, rule)

    def pair_sums(self, backend: Backend, post: Symbol, pre: Symbol) -> Symbol:
        """For each weight, the product of its two neurons' values, summed over the batch.

        `post` and `pre` are (BATCH, neurons), and the result has the shape of the weight.
        """
        matrix = getattr(self.weight, "ndim", 0) == 2
        return post.apply("mat_mult_pre", pre) if matrix else (post * pre).sum(0)

    def values_at_synapses(self, backend: Backend, x: Symbol, side: int) -> Symbol:
        """For each sample and weight, the value of its pre (side 0) or post (side 1) neuron.

        x is (BATCH, neurons), and the result broadcasts to (BATCH, *weight.shape).
        """
        self.require_own_weights("a rule with a value for each synapse")
        return x.unsqueeze(1 + side) if getattr(self.weight, "ndim", 0) == 2 else x

    def weight_row_sums(self, values: Any) -> Any:
        """From a tensor or symbol like the weight, the sum of each row."""
        return values.reshape(self.weight_row_count(""), -1).sum(1)

    def weight_row_values(self, values: Any) -> Any:
        """From one value for each row, along the last axis, to what broadcasts to the weight."""
        return values.reshape(*values.shape, *[1] * (getattr(self.weight, "ndim", 0) - 1))

    @internal
    def has_synapse_list(self) -> bool:
        """Whether kernels follow its synapses one by one, rather than by rows of a matrix."""
        return False

    @internal
    def clear_absent_synapses(self, weight: Tensor) -> Tensor:
        """Zero a tensor like the weight wherever the `mask` is, in place, and return it."""
        mask = getattr(self, "mask", None)
        return weight if mask is None else weight.masked_fill_(mask.to(weight.device) == 0, 0)

    @internal
    def parameter_sites(self, name: str, shape: tuple[int, ...]) -> Sites:
        """What a parameter object is evaluated for, when it is given as `name`."""
        return Sites(f"the {name} of a {self._get_name()} {self.display_ends()}", shape)

    @internal
    def delay_range(self, dt: float, cyclic: bool) -> range:
        """The delays that its synapses may have, in steps. `cyclic` says that it is on a cycle."""
        steps = int(cyclic) if self.delay is None else to_steps(self.delay, dt)
        return range(steps, steps + 1)

    @internal
    def adapted_model(self, model: NeuronModel) -> NeuronModel:
        """The post group's model as it acts under this connection."""
        return model

    @internal
    def display_ends(self) -> str:
        """How to speak of its two groups in a message."""
        sources = " and ".join(each.display_name() for each in self.all_pre_groups())
        return f"from {sources} to {self.post_assembly.display_name()}"

    @internal
    def validate_delay(self) -> None:
        """Raise an error if `delay` has been given a value that it cannot take."""
        if self.delay is not None:
            if not isinstance(self.delay, numbers.Real):
                raise TypeError(
                    f"the delay of a {self._get_name()} is one number of ms or None, not "
                    f"{self.delay!r}; Dense, Sparse and OneToOne take one for each synapse"
                )
            require_non_negative("delay", self.delay)

    def tensor_names(self) -> list[str]:
        # As in PyTorch's layers, these may also be plain tensors that the user has computed.
        plain = [name for name in ("weight", "bias") if isinstance(vars(self).get(name), Tensor)]
        return list(dict.fromkeys([*super().tensor_names(), *plain]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, x in self._buffers.items():
            if type(x) is Tensor and not x.is_floating_point():
                self._buffers[name] = x.as_subclass(WholeNumbers)

    def declare_variables(self, backend: Backend) -> None:
        names = self.tensor_names()
        for name in sorted(names, key=lambda name: name != "mask"):
            mask = self.variable_name("mask") if name == "weight" and "mask" in names else None
            add_tensor(backend, self.variable_name(name), self.tensor_source(name), mask)


class Learner(Component):
    """A learning rule. Its `build` extends the graph for each of `trainable_connections`.

    Its work is done in training mode only, and outside autograd. A weight that it writes, or gives
    to a standalone function, takes no gradient.
    """

    #: Learners of a higher phase are built later, and so see what the others have written.
    build_phase: ClassVar[Internal[int]] = 0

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
