"""`Sparse`: a list of synapses."""

import numbers
from typing import Any

import torch
from torch import Tensor

from spiking.backend import Backend
from spiking.backend.tensors import Derived, has_values
from spiking.layers import sampling
from spiking.layers.dynamic_synapses import DynamicSynapses
from spiking.layers.dynamics import SynapseModel
from spiking.layers.per_synapse import PerSynapse
from spiking.layers.weights import as_parameter, default_weight, require_room, require_shape
from spiking.network.checks import as_tensor
from spiking.network.groups import Group, first_rank, whole_of
from spiking.parameters.expression import Expression, evaluate

#: What one synapse takes while it is built and run: its weight, its ends and their sorted lists.
_BYTES = 64


class Sparse(DynamicSynapses):
    """Synapses between some pairs of neurons. Give one of `p`, `indegree`, `outdegree` and `edges`.

    Its memory follows the synapses, and its time the spikes. Groups are flattened. The random
    rules connect no pair twice, and list the synapses by source.

    Args:
        p: The probability of each pair. A parameter object is clipped to 0 and 1.
        indegree, outdegree: The synapses of each post neuron, or of each pre neuron.
        edges: `(sources, targets)`, as ranks. They keep their order, and may repeat.
        self_connections: Whether a neuron may connect to itself, if it is on both sides.
        weight: A number, a parameter object, or a value for each synapse. By default it is random.
        delay, max_delay, spread, dynamics: As for `Dense`.
        target: As for every `Connection`.

    Attributes:
        sources, targets: The ranks of each synapse's neurons. They are in the `state_dict`.
    """

    sources: Tensor
    targets: Tensor

    def __init__(
        self,
        pre: Group,
        post: Group,
        *,
        p: float | Expression | None = None,
        indegree: int | None = None,
        outdegree: int | None = None,
        edges: Any = None,
        self_connections: bool = True,
        weight: Any = None,
        delay: Any = None,
        max_delay: float | None = None,
        spread: float = 0.0,
        dynamics: SynapseModel | None = None,
        target: str = "exc",
    ) -> None:
        super().__init__(pre, post, max_delay=max_delay, target=target)
        if sum(x is not None for x in (p, indegree, outdegree, edges)) != 1:
            raise ValueError("a Sparse takes exactly one of p=, indegree=, outdegree= and edges=")
        # A neuron that is on both sides has this much less as its rank among the targets.
        overlap = not self_connections and whole_of(pre) is whole_of(post)
        diagonal = first_rank(post) - first_rank(pre) if overlap else None
        if p is not None:
            sources, targets = self._by_chance(p, diagonal)
        elif indegree is not None:
            targets, sources = self._by_degree(
                "indegree", indegree, post, pre, diagonal and -diagonal
            )
        elif outdegree is not None:
            sources, targets = self._by_degree("outdegree", outdegree, pre, post, diagonal)
        else:
            sources, targets = self._given(edges, diagonal)
        self.register_buffer("sources", sources.to(torch.get_default_device()))
        self.register_buffer("targets", targets.to(torch.get_default_device()))
        self._checked = Derived()
        self._check_edges()
        if weight is None:
            fan_in = torch.bincount(targets, minlength=post.size)[targets].to(self.targets.device)
            weight = default_weight(self, (len(sources),), fan_in)
        self.weight = as_parameter(self, "weight", weight, (len(sources),))
        self.delay, self.spread, self.dynamics = delay, spread, dynamics

    def build(self, backend: Backend) -> None:
        require_shape(self, "weight", self.weight, tuple(self.sources.shape))
        y = self._deliver(backend, self)
        backend.write(self.get_output_name(), y.reshape(self.post_assembly.output_shape))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {len(self.sources):,} synapses"

    def _by_chance(self, p: Any, diagonal: int | None) -> sampling.Edges:
        pre, post = self.pre_assembly, self.post_assembly

        def chance(sources: Tensor, targets: Tensor) -> Tensor:
            shape = torch.broadcast_shapes(sources.shape, targets.shape)
            sites = super(PerSynapse, self).parameter_sites("p", tuple(shape))
            sites = sites._replace(
                sources=pre.members_at(sources), targets=post.members_at(targets)
            )
            values = evaluate(p, sites).clamp(0, 1)
            if values.isnan().any():
                raise ValueError(f"{p} gives nan for {sites.subject}")
            return values.expand(shape)

        if isinstance(p, Expression):
            if pre.size * post.size > 1 << 24:
                pairs = (torch.randint(x.size, (1 << 18,), device="cpu") for x in (pre, post))
                require_room(self, pre.size * post.size * float(chance(*pairs).mean()), _BYTES)
            sources, targets = sampling.with_probabilities(pre.size, post.size, chance)
        elif isinstance(p, numbers.Real) and 0 <= float(p) <= 1:
            require_room(self, pre.size * post.size * float(p), _BYTES)
            sources, targets = sampling.with_probability(pre.size, post.size, float(p))
        else:
            raise ValueError(
                f"p must be a probability from 0 to 1 or a parameter object, not {p!r}"
            )
        if diagonal is None:
            return sources, targets
        others = sources - diagonal != targets
        return sources[others], targets[others]

    def _by_degree(
        self, name: str, degree: Any, own: Group, other: Group, diagonal: int | None
    ) -> sampling.Edges:
        most = other.size - (diagonal is not None and -other.size < diagonal < own.size)
        if not isinstance(degree, numbers.Integral) or not 0 <= int(degree) <= most:
            raise ValueError(
                f"the {name} of a Sparse {self.display_ends()} must be a whole number from 0 to "
                f"{most}, not {degree!r}"
            )
        require_room(self, own.size * int(degree), _BYTES)
        return sampling.with_degree(
            own.size, other.size, int(degree), diagonal=diagonal, by_columns=name == "indegree"
        )

    def _given(self, edges: Any, diagonal: int | None) -> sampling.Edges:
        try:
            sources, targets = map(as_tensor, edges)
            whole = all(x.dtype in _INTEGERS or not len(x) for x in (sources, targets))
        except (TypeError, ValueError):
            whole = False
        if not whole or sources.ndim != 1 or sources.shape != targets.shape:
            raise ValueError("edges must be (sources, targets): two equally long lists of integers")
        if diagonal is not None and (sources - diagonal == targets).any():
            raise ValueError("edges has a neuron that connects to itself; allow self_connections")
        return sources.to(torch.int64, copy=True), targets.to(torch.int64, copy=True)

    def _check_edges(self) -> None:
        def check() -> None:
            for name, group in (("sources", self.pre_assembly), ("targets", self.post_assembly)):
                ranks = getattr(self, name)
                if has_values(ranks) and len(bad := ranks[(ranks < 0) | (ranks >= group.size)]):
                    raise ValueError(
                        f"a Sparse {self.display_ends()} has {int(bad[0])} among its {name}, which "
                        f"is out of range: they must be from 0 to {group.size - 1}"
                    )

        self._checked.of(self._structure(), check)

    def graph_signature(self) -> tuple[object, ...]:
        self._check_edges()
        return (
            *super().graph_signature(),
            [x.shape for x in self._parameters.values() if x is not None],
        )

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        """Take on the saved number of synapses, as another draw has another."""
        tensors = {**self._parameters, **self._buffers}
        shapes = {getattr(state.get(prefix + name), "shape", ()) for name in tensors}
        shape = shapes.pop() if len(shapes) == 1 and not self.derived_tensors() else ()
        if len(shape) == 1 and shape != self.sources.shape:
            for tensor in (x for x in tensors.values() if x is not None):
                tensor.grad, tensor.data = None, tensor.new_zeros(shape)
        super()._load_from_state_dict(state, prefix, *others)

    def _structure(self) -> list[Tensor]:
        return [self.sources, self.targets]

    def synapse_ranks(self) -> tuple[Tensor, Tensor]:
        return self.sources, self.targets

    def has_synapse_list(self) -> bool:
        return True

    def weight_row_count(self, rule: str) -> int:
        return self.post_assembly.size

    def weight_row_sums(self, values: Any) -> Any:
        return values.new_zeros(self.post_assembly.size).index_add_(0, self.targets, values)

    def weight_row_values(self, values: Any) -> Any:
        return values[..., self.targets]


_INTEGERS = (torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)
