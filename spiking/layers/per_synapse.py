"""The base of connections in which each synapse has its own weight, and perhaps its own delay."""

import math
import numbers
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from spiking.backend import BATCH, Backend, Symbol
from spiking.backend.describe.symbol import by_mode, leaf
from spiking.backend.graph.edges import shift_index
from spiking.backend.graph.operations import INDEX, TENSOR
from spiking.backend.shapes import sample_size
from spiking.backend.tensors import Derived, has_values
from spiking.backend.time import to_steps
from spiking.layers.delays import MOST_SLOTS, Delays
from spiking.layers.weights import as_parameter, as_values, require_room
from spiking.network.checks import initial_of, require_non_negative, require_plain_number
from spiking.network.connection import Connection
from spiking.network.groups import Group
from spiking.network.internal import internal
from spiking.network.model import Learnable
from spiking.parameters.expression import Expression
from spiking.parameters.sites import Sites

#: The most elements of a matrix with a weight for every delay: learnable ones, and fixed ones.
_LARGEST, _LARGEST_FIXED = 1 << 26, 1 << 22
#: What each of those takes in a run that trains: its share, its weight and their gradients.
_BYTES_BY_SLOT = 24
_NEEDS_LEARNABLE = (
    "a spread needs a Learnable delay; to keep that fixed, call delay.requires_grad_(False)"
)


def require_within_bounds(given: Any, values: Tensor) -> None:
    """A parameter object can be checked only once it has been drawn."""
    if isinstance(given, Learnable) and (bounds := given.bounds()):
        bounds.check(values)


class PerSynapse(Connection):
    """A connection whose weights and delays may be parameter objects, or differ between synapses.

    With a delay for each synapse, what arrives is a window of the pre group's latest outputs, and
    the synapses are a list of edges from there.

    Args:
        delay: As for every `Connection`; or a tensor like the weight, or a parameter object. As a
            `Learnable` or `nn.Parameter` it takes gradients, and is not rounded: a spike is shared
            between the two nearest steps.
        max_delay: What a learnable delay is held below; by default the longest at the start.

    Attributes:
        spread: The width in ms of the Gaussian by which a learnable delay shares a spike instead.
    """

    weight: nn.Parameter
    delay: Any
    max_delay: float | None
    spread: float = 0.0
    #: Whether that has ever been above 0. Annealing it to 0 then changes nothing in the graph.
    _has_spread = False

    def __init__(self, pre: Group, post: Group, *, max_delay: float | None, target: str) -> None:
        super().__init__(pre, post, target=target)
        self.max_delay = max_delay
        self._extremes, self._listed = Derived(), Derived()

    @internal
    def synapse_ranks(self) -> tuple[Tensor, Tensor]:
        """Each synapse's pre and post neuron, in shapes that broadcast to that of the weight."""
        raise NotImplementedError

    def _product(self, x: Symbol, weight: Symbol) -> Symbol:
        """What a flat input gives, unless it goes through a list of edges."""
        raise NotImplementedError

    def parameter_sites(self, name: str, shape: tuple[int, ...]) -> Sites:
        sites = super().parameter_sites(name, shape)
        if name == "bias":
            return sites._replace(neurons=self.post_assembly.members_at(torch.arange(shape[0])))
        sources, targets = self.synapse_ranks()
        return sites._replace(
            sources=self.pre_assembly.members_at(sources),
            targets=self.post_assembly.members_at(targets),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight" and isinstance(value, Expression) and name in self._parameters:
            self.weight.detach().copy_(as_values(self, name, value, tuple(self.weight.shape)))
        elif name == "delay" and self._checks_delay():
            self._set_delay(value)
        elif name == "spread":
            self._set_spread(value)
        else:
            super().__setattr__(name, value)

    def _set_spread(self, spread: float) -> None:
        require_plain_number("spread", spread)
        require_non_negative("spread", spread)
        if spread and not self.has_learnable_delay():
            raise ValueError(_NEEDS_LEARNABLE)
        vars(self)["spread"] = spread
        if spread and not self._has_spread:
            self._has_spread = True
        if self._has_spread:  # A stream works the shares out again when a tensor has been replaced.
            device = "cpu" if self.weight.is_meta else self.weight.device
            self._buffers["_spread_stamp"] = torch.empty(0, device=device)
            self._non_persistent_buffers_set.add("_spread_stamp")

    @internal
    def has_learnable_delay(self) -> bool:
        """Whether the delay is a parameter, or is derived from one."""
        return "delay" in self._parameters or "delay" in self.derived_tensors()

    def _checks_delay(self) -> bool:
        """Not while it is being made; nor what PyTorch's tools assign, which they have derived."""
        sources = {"delay_orig", "delay_v"} & self._parameters.keys()
        return hasattr(self, "weight") and not sources and "delay" not in self.derived_tensors()

    def _set_delay(self, value: Any) -> None:
        learnable, shape = isinstance(value, Learnable | nn.Parameter), tuple(self.weight.shape)
        if self.spread and not learnable:
            raise ValueError(_NEEDS_LEARNABLE)
        # A parameter may have been trained beyond its limits, at which it then acts.
        trained = isinstance(value, nn.Parameter) and self.max_delay is not None
        given, limit = (
            value,
            self.max_delay or (value.max if isinstance(value, Learnable) else None),
        )
        if learnable:
            value = as_parameter(self, "delay", initial_of(value), shape)
            require_within_bounds(given, value)
        elif value is not None and not isinstance(value, numbers.Real):
            value = as_values(self, "delay", value, shape).to(self.weight.device)
        if value is not None and not trained:
            require_non_negative("delay", value)
        if learnable and not trained and has_values(value) and value.numel():
            longest = float(value.detach().max())
            limit = limit or longest
            if not (limit > 0 and longest <= limit * (1 + 1e-6)):
                raise ValueError(
                    f"a learnable delay of up to {longest:g} ms needs room: pass a larger max_delay"
                )
        for holder in (vars(self), self._parameters, self._buffers):
            holder.pop("delay", None)
        if isinstance(value, Tensor) and not learnable:
            self._buffers["delay"] = value
        super().__setattr__("delay", value)
        self.set_bounds("delay", given)
        if learnable and self.max_delay is None:
            self.max_delay = limit or self._delay_extremes()[1]
        self.validate_delay()

    def validate_delay(self) -> None:
        if not isinstance(self.delay, Tensor):
            super().validate_delay()
        elif self.has_learnable_delay():
            if self.max_delay is None:
                raise ValueError(
                    f"the delay of {self.display_name()} can change, so set its max_delay"
                )
            require_non_negative("max_delay", self.max_delay)
        else:
            require_non_negative("delay", self._delay_extremes()[0])
            require_non_negative("delay", self._delay_extremes()[1])

    def _delay_extremes(self) -> tuple[float, float]:
        """The shortest and the longest, as they were when the delays could last be read."""

        def find() -> tuple[float, ...]:
            if not has_values(self.delay):
                return self._extremes.value or (0.0, self.max_delay or 0.0)
            return (
                tuple(map(float, self.delay.detach().aminmax())) if self.delay.numel() else (0, 0)
            )

        return self._extremes.of([self.delay], find)

    def delay_range(self, dt: float, cyclic: bool) -> range:
        if self.has_learnable_delay():
            return range(cyclic, max(cyclic, math.ceil((self.max_delay or 0) / dt - 1e-9)) + 1)
        if not isinstance(self.delay, Tensor):
            return super().delay_range(dt, cyclic)
        if not self.delay.numel():
            return range(cyclic, cyclic + 1)
        shortest, longest = (to_steps(each, dt) for each in self._delay_extremes())
        return range(shortest, longest + 1)

    def graph_signature(self) -> tuple[object, ...]:
        return () if self._buffers.get("delay") is None else self._delay_extremes()

    def has_synapse_list(self) -> bool:
        return self.has_learnable_delay() or isinstance(self.delay, Tensor)

    def _structure(self) -> list[Tensor]:
        """The tensors on which `synapse_ranks` depends."""
        return []

    def _edges(self, dt: float) -> tuple[Tensor, Tensor]:
        """Where each synapse starts and ends. A fixed delay moves its start into the window."""
        delay, weight = self._buffers.get("delay"), self.tensor_in_use("weight")

        def find() -> tuple[Tensor, Tensor]:
            ranks = (x.to(weight.device) for x in self.synapse_ranks())
            sources, targets = (x.expand(weight.shape).flatten() for x in ranks)
            if delay is not None:
                slots = self.delay_range(dt, False)[-1] - to_steps(delay.flatten().double(), dt)
                sources = shift_index(sources, slots, width=self.pre_assembly.size)
            return sources, targets

        tensors = [*self._structure(), *([] if delay is None else [delay])]
        return self._listed.of(tensors, find, dt, weight.device)

    def _edges_by_slot(self, dt: float, slots: int, side: int) -> Tensor:
        """One end of the edges, with a copy of all synapses for each slot of the window."""

        def find() -> tuple[Tensor, Tensor]:
            moves = torch.arange(slots, device=sources.device)[:, None] * self.pre_assembly.size
            return (sources + moves).flatten(), targets.repeat(slots)

        sources, targets = self._edges(dt)
        return (
            vars(self).setdefault("_slotted", Derived()).of([sources, targets], find, slots)[side]
        )

    def _listed_ends(self, dt: float) -> list[Symbol]:
        shape = (self.weight.numel(),)
        return [leaf(INDEX, shape, fetch=lambda k=k: self._edges(dt)[k]) for k in (0, 1)]

    def _edge_symbols(self, backend: Backend, x: Symbol) -> tuple[Symbol, Symbol]:
        """The edges from x. That of a learnable delay starts at the step which it is in."""
        sources, targets = self._listed_ends(backend.dt)
        if self.has_learnable_delay():
            delays = self._delays(backend, x)
            sources = delays.moved(sources, delays.steps.floor())
        return sources, targets

    def _delays(self, backend: Backend, x: Symbol) -> Delays:
        dt, width = backend.dt, self.pre_assembly.size
        longest, delay = self.delay_range(dt, False)[-1], backend.read(self.variable_name("delay"))
        if self.has_learnable_delay():
            shortest = max(0, longest - sample_size(x.shape) // width + 1)
            steps = (delay.clamp(max=self.max_delay) / dt).clamp(shortest, longest)
        else:
            steps = leaf(TENSOR, delay.shape, fetch=partial(self._whole_steps, dt))
        return Delays(x, width, longest, steps, lambda: self.spread / dt)

    def _whole_steps(self, dt: float) -> Tensor:
        return to_steps(self.delay.double(), dt)

    def _deliver_with_delays(self, backend: Backend, x: Symbol, weight: Symbol) -> Symbol:
        delays, size = self._delays(backend, x), self.post_assembly.size
        ends, is_matrix = self._listed_ends(backend.dt), weight.shape == (size, delays.neurons)
        elements = delays.slots * sample_size(weight.shape)
        if not self.has_learnable_delay():
            y = x.apply("spread", weight.flatten(), *ends, size=size)
            # A matrix is made anew in each run, which only a backward pass is sure to make up for.
            suits = is_matrix and delays.slots <= MOST_SLOTS and elements <= _LARGEST_FIXED
            return by_mode(self, delays.by_matrix(weight, y), y) if suits else y
        if self._has_spread:
            require_room(self, elements, _BYTES_BY_SLOT)
            y = delays.by_all_edges(weight, partial(self._edges_by_slot, backend.dt), size)
        else:
            y = delays.by_two_edges(weight, ends[0], ends[1], size)
        suits = self._has_spread or (delays.slots <= 2 * MOST_SLOTS and elements <= _LARGEST)
        return delays.by_matrix(weight, y) if is_matrix and suits else y

    def _deliver(self, backend: Backend, user: Connection) -> Symbol:
        """The weighted sums of what arrives at this connection, or at a copy of it."""
        return self._weighted_sums(backend, backend.read(user.get_input_name()).flatten(1))

    def _weighted_sums(self, backend: Backend, x: Symbol) -> Symbol:
        weight, size = backend.read(self.get_weight_name()), self.post_assembly.size
        if isinstance(self.delay, Tensor):
            return self._deliver_with_delays(backend, x, weight)
        if not self.has_synapse_list():
            return self._product(x, weight)
        return x.apply("spread", weight.flatten(), *self._listed_ends(backend.dt), size=size)

    def extra_repr(self) -> str:
        return super().extra_repr() + (f", spread={self.spread:g}" if self.spread else "")

    def pair_sums(self, backend: Backend, post: Symbol, pre: Symbol) -> Symbol:
        if not self.has_synapse_list():
            return super().pair_sums(backend, post, pre)
        return post.apply("edge_pairs", pre, *self._edge_symbols(backend, pre)).reshape(
            tuple(self.weight.shape)
        )

    def values_at_synapses(self, backend: Backend, x: Symbol, side: int) -> Symbol:
        if not self.has_synapse_list():
            return super().values_at_synapses(backend, x, side)
        index = self._edge_symbols(backend, x)[side]
        return x.apply("gather", index).reshape((BATCH, *self.weight.shape))
