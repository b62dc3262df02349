"""`Readout`: a group's output, reduced over time."""

import math
from typing import Literal, get_args

from torch import Tensor

from spiking.backend import Backend, GraphError
from spiking.learning.losses import waiting
from spiking.network.assembly import Output
from spiking.network.checks import require_choice
from spiking.network.groups import Group

Kind = Literal["sum", "mean", "max", "last", "first_spike", "trace"]


class Readout(Output):
    """Makes a group's output (its spikes, or `r` or `v` if it has none) a result of the network.

    It covers the steps of one run, and gives [batch, *shape] for these kinds:

    - "sum", "mean", "max" and "last";
    - "first_spike", the time in ms to the first positive spike, or the duration if none comes;

    and [time, batch, *shape] for "trace". The reduction is part of the group's kernel.
    """

    def __init__(self, group: Group, kind: Kind = "mean") -> None:
        super().__init__()
        if not isinstance(group, Group):
            raise TypeError(
                f"a Readout takes a NeuronGroup or an Input, not {type(group).__name__}"
            )
        require_choice("kind", kind, get_args(Kind))
        self.group, self.kind = group, kind

    def build(self, backend: Backend) -> None:
        require_choice("kind", self.kind, get_args(Kind))
        if self.kind == "trace":
            return
        name, shape = self.variable_name("value"), self.group.output_shape
        backend.add_variable(name, shape, -math.inf if self.kind == "max" else 0.0, per_run=True)
        x, value = backend.read(self.group.output_name), backend.read(name)
        if self.kind == "first_spike":
            if self.group.variable_name("spikes") not in backend.variables:
                raise GraphError(
                    f"{self.display_name()} waits for a spike, but {self.group.display_name()} has "
                    "none; use another kind of readout, or a model that fires"
                )
            backend.add_variable(self.variable_name("silent"), shape, 1.0, per_run=True)
            silent = backend.read(self.variable_name("silent")) * (1 - x.clamp(0, 1))
            backend.write(self.variable_name("silent"), silent)
            backend.write(name, value + silent)
        elif self.kind == "max":
            backend.write(name, x.where((x > value) | x.isnan(), value))
        else:
            backend.write(name, x if self.kind == "last" else value + x)

    def wanted_variable(self) -> tuple[str, bool]:
        return (
            (self.group.output_name, True)
            if self.kind == "trace"
            else (self.variable_name("value"), False)
        )

    def result_from_variable(self, value: Tensor, steps: int, dt: float) -> Tensor:
        value = value.contiguous()
        if self.kind == "mean":
            return value / steps if steps > 1 else value
        return value * dt if self.kind == "first_spike" else value

    def result_shape(self) -> tuple[int, ...]:
        return self.group.shape

    def traced_variable(self) -> str:
        return self.group.output_name

    def result_from_trace(self, trace: Tensor, live: Tensor, dt: float) -> Tensor:
        live = live.view(*live.shape, *[1] * len(self.group.shape))
        if self.kind == "max":
            return trace.where(live, -math.inf).max(0).values
        if self.kind == "last":
            return trace.take_along_dim(live.sum(0, keepdim=True) - 1, 0)[0]
        if self.kind == "first_spike":
            trace = dt * waiting(trace)
        trace = trace.where(live, 0)
        if self.kind == "trace":
            return trace
        return trace.sum(0) / live.sum(0) if self.kind == "mean" else trace.sum(0)

    def extra_repr(self) -> str:
        return f"{self.group.path or '?'}, {self.kind!r}"
