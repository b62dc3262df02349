"""Warns of steps of forward Euler that are too long, under which values grow without bound."""

import warnings
from collections.abc import Mapping

from torch import Tensor

from spiking.backend.describe.decay import fixed_gain
from spiking.backend.graph.nodes import Carry
from spiking.backend.tensors import has_values
from spiking.network.neuron_group import NeuronGroup


class Stability:
    """Watches the groups of a network, and warns once of each constant.

    Attributes:
        changing: The groups whose constants may change: by training, or with their state.
    """

    def __init__(self, groups: list[NeuronGroup], carries: Mapping[str, Carry], dt: float) -> None:
        self._dt, self._warned = dt, set[tuple[NeuronGroup, str]]()
        self.changing: list[NeuronGroup] = []
        for group in groups:
            constants = group.euler_constants()
            self._check(group, constants)
            # A model that names no constants may still show in its graph that it overshoots.
            own = {} if constants else {x: group.variable_name(x) for x in group.state_names()}
            gains = {x: fixed_gain(carries[name]) for x, name in own.items() if name in carries}
            found = {f"the time constant of {x}": dt / (1 - g) for x, g in gains.items() if g < -1}
            self._check(group, found)
            if group.model.euler_depends_on_state or any(
                isinstance(x, Tensor) for x in constants.values()
            ):
                self.changing += [group] * bool(constants)

    def after_run(self, state: Mapping[str, Tensor]) -> None:
        """Reading a GPU's tensors would stall it, so this is for the CPU."""
        for group in self.changing:
            self._check(
                group, group.euler_constants(state if group.model.euler_depends_on_state else None)
            )

    def _check(self, group: NeuronGroup, constants: Mapping[str, object]) -> None:
        for name, value in constants.items():
            if isinstance(value, Tensor):
                if not has_values(value):
                    continue
                value = value.detach().nan_to_num(0.0).where(value > 0, float("inf")).min()
            tau = float(value)  # type: ignore[arg-type]
            if 0 < tau <= self._dt / 2 and (group, name) not in self._warned:
                self._warned.add((group, name))
                exact = ", or another method" if hasattr(group.model, "method") else ""
                warnings.warn(
                    f"in {group.display_name()}, {name} is {tau:.3g} ms, so Euler steps of "
                    f"{self._dt:g} ms are unstable; use a dt of {_rounded_down(tau)} ms or "
                    f"less{exact}",
                    stacklevel=1,
                )


def _rounded_down(x: float) -> str:
    """To its first digit."""
    digits, exponent = f"{x * (1 + 1e-6):e}".split("e")
    return f"{float(f'{digits[0]}e{exponent}'):g}"
