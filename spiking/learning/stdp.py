"""Spike-timing-dependent plasticity.

The rules use only what a user's `Learner` can. They write the new weights as plain arithmetic on
outer products; it is the compiler that restricts the work to the neurons that fired.
"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, InitVar, dataclass, fields
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar, cast, dataclass_transform, get_args

import torch
from torch import Tensor

from spiking.backend import BATCH, Backend, Symbol
from spiking.backend.describe.symbol import number
from spiking.backend.memory import require_memory
from spiking.backend.shapes import sample_size
from spiking.backend.time import to_steps
from spiking.learning.synapses import Synapses
from spiking.network.checks import (
    require_bounds,
    require_choice,
    require_duration,
    require_plain_number,
)
from spiking.network.connection import Connection, Learner

Connections = Connection | Iterable[Connection]
Traces = Literal["nearest", "all"]
Simultaneous = Literal["both", "pre_first", "post_first", "neither"]
Reduction = Literal["sum", "mean"]

#: What the values of a window take for each step of its horizon, as Python numbers.
_BYTES_PER_LAG = 128


class Change(NamedTuple):
    """A change of each weight by `size * post * pre`, from values of its two neurons."""

    size: float
    post: Symbol
    pre: Symbol


def _silence(spikes: Symbol) -> Symbol:
    """The share of a "nearest" trace that a step leaves: none after a spike, whatever its size."""
    return 1 - spikes.abs().clamp(max=1)


R = TypeVar("R", bound=type)


@dataclass_transform(eq_default=False)
def with_options(rule: R) -> R:
    """Make the annotated attributes of a rule's class the arguments of its constructor."""
    dataclass(rule, eq=False, repr=False)
    # A default that stayed on the class would hide a value that `nn.Module` keeps elsewhere.
    for name in {field.name for field in fields(rule)} & vars(rule).keys():
        delattr(rule, name)
    return rule


@with_options
class PairRule(Learner):
    """What the rules share: traces, the order within a step, bounds, and the sum over the batch.

    Its arguments are attributes, which may be changed between runs.

    Args:
        a_post: What a post spike adds to the weight, per unit of the pre trace.
        a_pre: What a pre spike takes from it, per unit of the post trace.
        tau_pre, tau_post: The time constants of the traces, in ms.
        traces: The spikes of a step are added to their trace ("all"), or replace it ("nearest").
        simultaneous: How a pre and a post spike in one step count: as potentiation ("pre_first"),
            as depression ("post_first"), as "both" or as "neither".
        w_min, w_max: The weight is clamped after each depression and each potentiation.
        soft_bounds: A rise is also scaled by `w_max - w`, and a fall by `w - w_min`.
        reduction: The changes of a batch's samples are added ("sum") or averaged ("mean").
    """

    _DURATIONS: ClassVar[tuple[str, ...]] = ("tau_pre", "tau_post")
    _AMOUNTS: ClassVar[tuple[str, ...]] = ("a_post", "a_pre")

    connections: InitVar[Connections]
    _: KW_ONLY
    a_post: float = 1e-2
    a_pre: float = 1e-2
    tau_pre: float = 20.0
    tau_post: float = 20.0
    traces: Traces = "all"
    simultaneous: Simultaneous = "pre_first"
    w_min: float | None = None
    w_max: float | None = None
    soft_bounds: bool = False
    reduction: Reduction = "sum"

    def __post_init__(self, connections: Connections) -> None:
        options = {field.name: vars(self).pop(field.name) for field in fields(self)}
        super().__init__(connections)
        for name, value in options.items():
            setattr(self, name, value)
        self._check()

    def __setattr__(self, name: str, value: Any) -> None:
        if "_modules" in vars(self):
            super().__setattr__(name, value)
        else:  # The constructor sets the options before `nn.Module` is ready for them.
            vars(self)[name] = value

    def _check(self) -> None:
        for name in self._DURATIONS:
            require_duration(name, getattr(self, name))
        bounds = [name for name in ("w_min", "w_max") if getattr(self, name) is not None]
        for name in (*self._AMOUNTS, *bounds):
            require_plain_number(name, getattr(self, name))
        require_choice("traces", self.traces, get_args(Traces))
        require_choice("simultaneous", self.simultaneous, get_args(Simultaneous))
        require_choice("reduction", self.reduction, get_args(Reduction))
        require_bounds(self.w_min, self.w_max)
        if self.soft_bounds and not bounds:
            raise ValueError("soft_bounds needs w_min, w_max or both")
        for connection in self.trainable_connections:
            connection.weight_row_count(type(self).__name__)

    def build(self, backend: Backend) -> None:
        self._check()
        for connection in self._with_synapses():
            synapses = Synapses.of(connection, backend)
            prefix = self._prefix(connection)
            at_pre, at_post = self._changes(backend, synapses, prefix)
            order = (
                [*at_post, *at_pre] if self.simultaneous == "post_first" else [*at_pre, *at_post]
            )
            self._learn(backend, synapses, prefix, order)

    def _with_synapses(self) -> list[Connection]:
        return [each for each in self.trainable_connections if cast(Tensor, each.weight).numel()]

    def _prefix(self, connection: Connection) -> str:
        """The start of the names of the rule's variables for one connection."""
        return self.variable_name(connection.path)

    def _changes(
        self, backend: Backend, synapses: Synapses, prefix: str
    ) -> tuple[list[Change], list[Change]]:
        """The changes that pre spikes cause, and those that post spikes cause."""
        pre_trace, post_trace = self._paired_traces(backend, synapses, prefix)
        return (
            [Change(-self.a_pre, post_trace, synapses.pre)],
            [Change(self.a_post, synapses.post, pre_trace)],
        )

    def _paired_traces(
        self, backend: Backend, synapses: Synapses, prefix: str
    ) -> tuple[Symbol, Symbol]:
        """The pre and the post trace, as the other side's spikes in this step see them."""
        pre = self._trace(backend, f"{prefix}.pre_trace", synapses.pre, self.tau_pre)
        post = self._trace(backend, f"{prefix}.post_trace", synapses.post, self.tau_post)
        return pre[self._counts_as("pre_first")], post[self._counts_as("post_first")]

    def _counts_as(self, order: Simultaneous) -> bool:
        return self.simultaneous in (order, "both")

    def _trace(
        self, backend: Backend, name: str, spikes: Symbol, tau: float
    ) -> tuple[Symbol, Symbol]:
        """Keep a trace. Returns it decayed, before and after this step's spikes."""
        backend.add_variable(name, spikes.shape)
        before = backend.read(name) * math.exp(-backend.dt / tau)
        after = spikes + (_silence(spikes) * before if self.traces == "nearest" else before)
        backend.write(name, after)
        return before, after

    def _learn(
        self, backend: Backend, synapses: Synapses, prefix: str, changes: list[Change]
    ) -> None:
        w = backend.read(backend.latest(synapses.weight))
        for size, post, pre in changes:
            amount = size / number(1, (BATCH,)).sum() if self.reduction == "mean" else size
            w = self._moved(w, amount * synapses.pairs(post, pre))
        backend.write(synapses.weight, w)

    def _moved(self, w: Any, step: Any) -> Any:
        """The weights after a step; for tensors and symbols."""
        if self.soft_bounds:
            rise = step if self.w_max is None else step * (self.w_max - w)
            fall = step if self.w_min is None else step * (w - self.w_min)
            step = rise.where(step > 0, fall)
        bounded = self.w_min is not None or self.w_max is not None
        return (w + step).clamp(self.w_min, self.w_max) if bounded else w + step


@with_options
class OnlineSTDP(PairRule):
    """STDP from one trace on each side. In each step, and with the new traces:

        trace = spikes where there are any, and otherwise trace * exp(-dt/tau)
        w += a_post * postᵀ·pre_trace - a_pre * post_traceᵀ·pre

    The next step uses the new weights. See `PairRule` for the arguments.
    """

    _: KW_ONLY
    a_pre: float = 1e-4
    traces: Traces = "nearest"
    simultaneous: Simultaneous = "both"


@with_options
class ClassicSTDP(PairRule):
    """Every pair of a pre and a post spike counts once, by a window of Δ = t_post - t_pre:

        +a_post * exp(-Δ/tau_pre) for Δ ≥ 0, and -a_pre * exp(Δ/tau_post) otherwise

    See `PairRule` for the other arguments.

    Args:
        window: Replaces that window. It is called with each Δ in ms, as a 0-d tensor. For a
            simultaneous pair, "pre_first" uses its value at 0, and "post_first" that just below.
        horizon: With a window, the largest `abs(Δ)` that counts, in ms.
    """

    _: KW_ONLY
    window: Callable[[Any], Any] | None = None
    horizon: float = 100.0

    _DURATIONS = ("tau_pre", "tau_post", "horizon")

    def _check(self) -> None:
        super()._check()
        if self.window is not None and not callable(self.window):
            raise TypeError(f"window must be a function of Δ in ms, not {self.window!r}")

    def _changes(
        self, backend: Backend, synapses: Synapses, prefix: str
    ) -> tuple[list[Change], list[Change]]:
        if self.window is None:
            return super()._changes(backend, synapses, prefix)
        pre, post = synapses.pre, synapses.post
        earlier_post = self._weighted(backend, f"{prefix}.post_history", post, "post_first")
        earlier_pre = self._weighted(backend, f"{prefix}.pre_history", pre, "pre_first")
        return (
            [Change(sign, trace, pre) for sign, trace in earlier_post],
            [Change(sign, post, trace) for sign, trace in earlier_pre],
        )

    def _weighted(
        self, backend: Backend, name: str, spikes: Symbol, order: Simultaneous
    ) -> Iterator[tuple[float, Symbol]]:
        """One side's spikes, weighted by their age: the window's negative and positive parts."""
        steps = max(1, to_steps(self.horizon, backend.dt))
        subject = f"the horizon of {self.display_name()}, {steps:,} steps of past spikes, would"
        needed = steps * (_BYTES_PER_LAG + sample_size(spikes.shape) * backend.like.itemsize)
        require_memory(needed, torch.device("cpu"), subject, "shorten it")
        lags = [k * backend.dt for k in range(steps + 1)]
        if order == "post_first":
            lags = [-max(lag, sys.float_info.epsilon * backend.dt) for lag in lags]
        values = [self._window_at(lag) for lag in lags]

        backend.add_variable(name, (BATCH, steps, spikes.shape[1]))
        history = backend.read(name)
        kept = _silence(spikes) if self.traces == "nearest" else spikes.ones_like()
        backend.write(name, history.apply("shift", spikes, kept))
        for sign in (-1.0, 1.0):
            taps = [max(sign * value, 0.0) for value in values]
            if any(taps):
                trace = history.apply("filter", torch.tensor(taps[1:], dtype=torch.float64))
                yield (
                    sign,
                    taps[0] * spikes + kept * trace if self._counts_as(order) else trace,
                )

    def _window_at(self, lag: float) -> float:
        assert self.window is not None
        value = float(self.window(torch.tensor(lag, dtype=torch.float64, device="cpu")))
        if not math.isfinite(value):
            raise ValueError(f"the window of {self.display_name()} is {value} at Δ = {lag:g} ms")
        return value


@with_options
class TripletSTDP(PairRule):
    """The triplet rule of Pfister and Gerstner (2006), with a second, slow trace on each side.

        at a post spike: w += pre_trace * (a_post + a_post_triplet * slow_post_trace)
        at a pre spike:  w -= post_trace * (a_pre + a_pre_triplet * slow_pre_trace)

    A slow trace is read before its own neuron's spike is added. See `PairRule` for the other
    arguments.
    """

    _: KW_ONLY
    a_post: float = 5e-3
    a_pre: float = 7e-3
    a_post_triplet: float = 6.2e-3
    a_pre_triplet: float = 2.3e-4
    tau_pre: float = 16.8
    tau_post: float = 33.7
    tau_pre_slow: float = 101.0
    tau_post_slow: float = 125.0

    _DURATIONS = ("tau_pre", "tau_post", "tau_pre_slow", "tau_post_slow")
    _AMOUNTS = ("a_post", "a_pre", "a_post_triplet", "a_pre_triplet")

    def _changes(
        self, backend: Backend, synapses: Synapses, prefix: str
    ) -> tuple[list[Change], list[Change]]:
        pre, post = synapses.pre, synapses.post
        pre_trace, post_trace = self._paired_traces(backend, synapses, prefix)
        slow_pre, _ = self._trace(backend, f"{prefix}.slow_pre_trace", pre, self.tau_pre_slow)
        slow_post, _ = self._trace(backend, f"{prefix}.slow_post_trace", post, self.tau_post_slow)
        return (
            [Change(-1.0, post_trace, pre * (self.a_pre + self.a_pre_triplet * slow_pre))],
            [Change(1.0, post * (self.a_post + self.a_post_triplet * slow_post), pre_trace)],
        )
