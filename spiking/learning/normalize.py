"""L1 normalisation of the weights onto each neuron."""

import numbers
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any, Literal

import torch
from torch import Tensor

from spiking.backend import Backend
from spiking.backend.time import to_steps
from spiking.network.checks import (
    as_tensor,
    require_duration,
    require_non_negative,
    require_plain_number,
)
from spiking.network.connection import Connection, Learner
from spiking.parameters.expression import Expression


class L1Normalize(Learner):
    """For each post neuron, `w = target * w / sum(abs(w))`, and then the clamp.

    It comes after the step's plasticity. Neurons that share a kernel share its norm. A row of zeros
    stays zero until the clamp, and a masked synapse for good. It does not stop a weight from being
    trained by gradients.

    Args:
        connections: One, or several that end at the same group and are normalised jointly.
        target: A number, one for each post neuron, or a parameter object.
        every: "step", "run" (at its end), or an interval in ms, which is counted across runs that
            carry state.
        clamp: (low, high), of which either may be None.

    Attributes:
        drift: Each post neuron's norm minus the target, just before the last normalisation.
    """

    build_phase = 1
    drift: Tensor

    def __init__(
        self,
        connections: Connection | Iterable[Connection],
        target: float | Tensor | Expression = 1.0,
        *,
        every: Literal["step", "run"] | float = "run",
        clamp: tuple[float | None, float | None] | None = None,
    ) -> None:
        super().__init__(connections)
        self.target: float | Tensor
        if isinstance(target, Expression):
            target = self.trainable_connections[0].post_assembly.draw_per_neuron(
                "the target", target
            )
        if isinstance(target, numbers.Real):
            self.target = target
        else:
            device = self._weights()[0].device
            self.register_buffer(
                "target", as_tensor(target).detach().flatten().to(device, copy=True)
            )
        self.every, self.clamp = every, clamp
        self._check()
        self.register_buffer("drift", self._weights()[0].new_zeros(self._rows()), persistent=False)

    def normalize(self) -> None:
        """Normalise now, for instance after an optimiser's step."""
        self._check()
        with torch.no_grad():
            self._in_place(self.drift, *self._weights())

    def build(self, backend: Backend) -> None:
        self._check()
        connections = self.trainable_connections
        names = [connection.get_weight_name() for connection in connections]
        in_rows = not any(connection.has_synapse_list() for connection in connections)
        if self.every == "step" and in_rows and all(map(backend.is_plastic, names)):
            target = (
                backend.read(self.variable_name("target"))
                if torch.is_tensor(self.target)
                else self.target
            )
            weights = [backend.read(backend.latest(name)) for name in names]
            scale, drift = self._scale(weights, target)
            backend.write(self.variable_name("drift"), drift)
            for name, w, connection in zip(names, weights, connections, strict=True):
                w = w * connection.weight_row_values(scale)
                backend.write(name, w.clamp(*self.clamp) if self.clamp else w)
        else:
            inputs = [self.variable_name("drift"), *names]
            backend.register_periodic(self._in_place, inputs, every=self._period(backend.dt))

    def _period(self, dt: float) -> int | None:
        if isinstance(self.every, str):
            return 1 if self.every == "step" else None
        if not (steps := to_steps(self.every, dt)):
            raise ValueError(f'every={self.every} ms is less than one step of {dt} ms; use "step"')
        return steps

    def _rows(self) -> int:
        """The number of norms: one for each post neuron, or for each feature map's kernel."""
        rows = {each.weight_row_count("L1Normalize") for each in self.trainable_connections}
        if len(rows) > 1:
            raise ValueError(
                "a kernel cannot be normalised jointly with weights that it does not match"
            )
        return rows.pop()

    def _weights(self) -> list[Tensor]:
        return [
            each.changeable_tensor("weight", "L1Normalize") for each in self.trainable_connections
        ]

    def _in_place(self, drift: Tensor, *weights: Tensor) -> None:
        connections = self.trainable_connections
        for connection, w in zip(connections, weights, strict=True):
            connection.clear_absent_synapses(w)
        scale, difference = self._scale(weights, self.target)
        drift.copy_(difference)
        for connection, w in zip(connections, weights, strict=True):
            w.mul_(connection.weight_row_values(scale))
            if self.clamp and self.clamp != (None, None):
                connection.clear_absent_synapses(w.clamp_(*self.clamp))

    def _check(self) -> None:
        first, *others = self.trainable_connections
        post = first.post_assembly
        if stray := [each for each in others if each.post_assembly is not post]:
            raise ValueError(
                f"connections that are normalised jointly must end at one group, but one goes "
                f"{first.display_ends()} and another {stray[0].display_ends()}; give each its own "
                "L1Normalize"
            )
        rows = self._rows()
        require_non_negative("target", self.target)
        if torch.is_tensor(self.target) and self.target.shape not in ((1,), (rows,)):
            raise ValueError(f"target must be a number, or one for each neuron or kernel: {rows}")
        if not isinstance(self.every, str):
            require_duration("every", self.every)
        elif self.every not in ("step", "run"):
            raise ValueError(f'every must be "step", "run" or a number of ms, not {self.every!r}')
        if self.clamp is not None:
            if not isinstance(self.clamp, Sequence) or len(self.clamp) != 2:
                raise TypeError(f"clamp must be (low, high), not {self.clamp!r}")
            limits = [limit for limit in self.clamp if limit is not None]
            for limit in limits:
                require_plain_number("clamp", limit)
            if limits != sorted(limits):
                raise ValueError(
                    f"clamp must be (low, high), but {self.clamp} is the wrong way round"
                )

    def _scale(self, weights: Sequence[Any], target: Any) -> tuple[Any, Any]:
        """Each row's factor and drift; on tensors and symbols alike."""
        pairs = zip(self.trainable_connections, weights, strict=True)
        norm = reduce(add, (connection.weight_row_sums(w.abs()) for connection, w in pairs))
        drift = norm - target
        # A row that is right to within a few roundings is left alone. Otherwise its last bits would
        # change every time, and kernels could never skip it.
        is_off = target + drift / 8 != target
        return (target / norm.where(norm != 0, 1)).where(is_off, 1), drift
