"""The built-in neuron models. They use nothing that a user's model cannot."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from spiking.backend.time import to_steps
from spiking.learning.surrogates import STBP, Surrogate
from spiking.network.checks import (
    require_choice,
    require_non_negative,
    require_number,
    require_positive,
    require_surrogate,
)
from spiking.network.internal import internal
from spiking.network.model import NeuronModel, Value

_TIME_CONSTANTS = ("tau", "tau_syn", "tau_adapt", "tau_theta")


def is_binary(surrogate: Callable[[Tensor], Tensor]) -> bool:
    """Whether it gives only 0 and 1. Any other function may count spikes, or give them a sign."""
    return type(surrogate).__call__ is Surrogate.__call__


def has_fired(surrogate: Callable[[Tensor], Tensor], spikes: Tensor) -> Tensor:
    """1 where there is a spike, whatever its size and sign. It has their gradient at 0 and 1."""
    if is_binary(surrogate):
        return spikes
    size = torch.where(spikes < 0, -spikes, spikes)  # `abs` and `clamp` would lose that gradient.
    return torch.where(size > 1, 1.0, size)


def spikes_at(surrogate: Callable[[Tensor], Tensor], margin: Tensor, *, strict: bool) -> Tensor:
    """Those of neurons that are this far above their thresholds; if `strict`, none at 0."""
    spikes = surrogate(margin)
    # A spike exactly at the threshold is taken away, but its gradient is not.
    return spikes - spikes.detach() * (margin == 0) if strict else spikes


class _Leaky(NeuronModel):
    """A membrane that decays to rest."""

    tau: Value = 10.0
    _: KW_ONLY
    v_rest: Value = 0.0
    drive: Literal["jump", "current"] = "jump"
    method: Literal["exact", "euler"] = "exact"

    def check(self) -> None:
        super().check()
        require_positive("tau", self.tau)
        require_number("v_rest", self.v_rest)
        require_choice("drive", self.drive, ("jump", "current"))
        require_choice("method", self.method, ("exact", "euler"))

    def state(self) -> Mapping[str, Value]:
        return {**super().state(), "v": self.v_rest}

    def euler_constants(self, s: Any) -> Mapping[str, Value]:
        taus = {name: x for name, x in vars(self).items() if name in _TIME_CONSTANTS}
        return taus if self.method == "euler" else {}

    def decay(self, tau: Tensor, dt: Tensor) -> Tensor:
        """The factor by which a variable with the time constant `tau` shrinks in one step."""
        return torch.exp(-dt / tau) if self.method == "exact" else 1 - dt / tau

    def charge(self, v: Tensor, input: Tensor, dt: Tensor) -> Tensor:
        """The voltage after one step's leak and input."""
        if self.drive == "current":
            input = input * self.current_gain(dt)
        return self.v_rest + (v - self.v_rest) * self.decay(self.tau, dt) + input

    def current_gain(self, dt: Tensor) -> Tensor:
        """What a unit current adds to the voltage in one step."""
        return 1 - self.decay(self.tau, dt)


class Firing(NeuronModel):
    """A threshold, a reset and a refractory time."""

    _: KW_ONLY
    threshold: Value = 1.0
    v_reset: Value = 0.0
    reset: Literal["value", "subtract"] = "value"
    refractory: Value = 0.0
    surrogate: Callable[[Tensor], Tensor] = STBP()
    detach_reset: bool = True
    strict_threshold: bool = False

    def check(self) -> None:
        super().check()
        require_number("threshold", self.threshold)
        require_number("v_reset", self.v_reset)
        require_choice("reset", self.reset, ("value", "subtract"))
        require_non_negative("refractory", self.refractory)
        require_surrogate(self.surrogate)

    def state(self) -> Mapping[str, Value]:
        return {"v": 0.0} if self.is_zero("refractory") else {"v": 0.0, "hold": 0.0}

    @internal
    def spikes_at(self, margin: Tensor) -> Tensor:
        """The spikes of neurons that are this far above their thresholds."""
        return spikes_at(self.surrogate, margin, strict=self.strict_threshold)

    def fire(self, s: Any, v: Tensor, threshold: Tensor, dt: Tensor) -> None:
        """Set `s.spikes` and `s.v` from the charged voltage. `s.hold` counts refractory steps."""
        if self.is_zero("refractory"):
            s.spikes = self.spikes_at(v - threshold)
        else:
            free = s.hold <= 0
            v = torch.where(free, v, s.v)
            s.spikes = self.spikes_at(torch.where(free, v - threshold, -1.0))
            if not is_binary(self.surrogate):  # It may fire below the threshold too.
                s.spikes = torch.where(free, s.spikes, 0.0)
            held = to_steps(self.refractory, dt)
            s.hold = torch.where(
                has_fired(self.surrogate, s.spikes) > 0, held, torch.relu(s.hold - 1)
            ).detach()
        fired = s.spikes.detach() if self.detach_reset else s.spikes
        if self.reset == "subtract":
            s.v = v - fired * self.threshold
        else:
            fired = has_fired(self.surrogate, fired)
            s.v = v * (1 - fired) + self.v_reset * fired


class LI(_Leaky):
    """A leaky integrator, which never fires. Its output is `v`.

        v = v_rest + (v - v_rest) * decay + input

    Args:
        tau: The membrane's time constant in ms.
        drive: With "current", the input is first scaled by `1 - decay`, so that a constant input
            takes v to `v_rest + input`.
        method: `decay` is `exp(-dt/tau)` for "exact", and `1 - dt/tau` for "euler".
    """

    def step(self, s: Any, dt: Tensor) -> None:
        s.v = self.charge(s.v, s.input, dt)


class IF(Firing):
    """An integrate-and-fire neuron: `LIF` without the leak. It starts at 0.

    v = v + input
    """

    def step(self, s: Any, dt: Tensor) -> None:
        self.fire(s, s.v + s.input, self.threshold, dt)


class LIF(_Leaky, Firing):
    """A leaky integrate-and-fire neuron. It starts at `v_rest`, and in each step:

        v = v_rest + (v - v_rest) * decay + input
        spikes = v >= threshold
        v = v_reset where it fired, or v - threshold for reset="subtract"

    For the next `round(refractory/dt)` steps, v is held and the neuron cannot fire.

    Args:
        tau, drive, method: As for `LI`.
        surrogate: Gives the spikes their gradient.
        detach_reset: No gradient flows through the spike that causes a reset.
        strict_threshold: Fire only above the threshold, as NIR and snnTorch do, and not at it.
    """

    def step(self, s: Any, dt: Tensor) -> None:
        self.fire(s, self.charge(s.v, s.input, dt), self.threshold, dt)


class ALIF(_Leaky, Firing):
    """A `LIF` whose threshold rises with each spike, and decays back.

        spikes = v >= threshold + a
        a = a * decay(tau_adapt) + adaptation * spikes

    A subtractive reset subtracts `threshold` alone.
    """

    _: KW_ONLY
    tau_adapt: Value = 100.0
    adaptation: Value = 0.1

    def check(self) -> None:
        super().check()
        require_positive("tau_adapt", self.tau_adapt)
        require_number("adaptation", self.adaptation)

    def state(self) -> Mapping[str, Value]:
        return {**super().state(), "a": 0.0}

    def step(self, s: Any, dt: Tensor) -> None:
        self.fire(s, self.charge(s.v, s.input, dt), self.threshold + s.a, dt)
        s.a = s.a * self.decay(self.tau_adapt, dt) + self.adaptation * s.spikes


class HomeostaticLIF(_Leaky, Firing):
    """A `LIF` that learns its threshold, so that no neuron wins all the time.

        spikes = v >= threshold + theta
        theta = theta * decay(tau_theta) + theta_plus * spikes, summed over the batch

    `theta` is shared by all samples, is in the `state_dict`, and changes only in training mode.
    """

    _: KW_ONLY
    theta_plus: Value = 0.05
    tau_theta: Value = 1e7

    def check(self) -> None:
        super().check()
        require_number("theta_plus", self.theta_plus)
        require_positive("tau_theta", self.tau_theta)

    def learned(self) -> Mapping[str, float]:
        return {"theta": 0.0}

    def step(self, s: Any, dt: Tensor) -> None:
        self.fire(s, self.charge(s.v, s.input, dt), self.threshold + s.theta, dt)
        s.theta = s.theta * self.decay(self.tau_theta, dt) + self.theta_plus * s.spikes.sum(0)


class _Synaptic(_Leaky):
    """A leaky membrane behind a decaying synaptic current."""

    inputs: ClassVar[tuple[str, ...]] = ("input", "current")

    _: KW_ONLY
    tau_syn: Value = 5.0

    def check(self) -> None:
        super().check()
        require_positive("tau_syn", self.tau_syn)

    def state(self) -> Mapping[str, Value]:
        return {**super().state(), "i": 0.0}

    def integrate(self, s: Any, dt: Tensor) -> Tensor:
        """Advance the current, and return the charged voltage."""
        s.i = s.i * self.decay(self.tau_syn, dt) + s.input
        direct = s.current * super().current_gain(dt) if self.drive == "current" else s.current
        return self.charge(s.v, s.i, dt) + direct

    def current_gain(self, dt: Tensor) -> Tensor:
        if self.method == "euler":
            return super().current_gain(dt)
        # tau_syn / (tau_syn - tau) * (decay(tau_syn) - decay(tau)), safe for equal taus.
        gap = (dt / self.tau - dt / self.tau_syn).abs().clamp(min=1e-12)
        slower = self.decay(torch.maximum(self.tau, self.tau_syn), dt)
        return dt / self.tau * slower * -torch.expm1(-gap) / gap


class CubaLIF(_Synaptic, Firing):
    """A `LIF` whose input passes through a decaying synaptic current.

        i = i * decay(tau_syn) + input
        v = v_rest + (v - v_rest) * decay(tau) + i

    With drive="current", `tau dv/dt = v_rest - v + i` instead, and "exact" integrates that with
    the current decaying during the step. What has the target "current" passes the synapse by, and
    acts as the input of a `LIF` does.
    """

    def step(self, s: Any, dt: Tensor) -> None:
        self.fire(s, self.integrate(s, dt), self.threshold, dt)


class CubaLI(_Synaptic):
    """A `CubaLIF` that never fires. Its output is `v`."""

    def step(self, s: Any, dt: Tensor) -> None:
        s.v = self.integrate(s, dt)


class Threshold(NeuronModel):
    """A unit without state that fires where `input >= threshold`. See `LIF` for the options."""

    threshold: Value = 1.0
    _: KW_ONLY
    surrogate: Callable[[Tensor], Tensor] = STBP()
    strict_threshold: bool = False

    def check(self) -> None:
        require_number("threshold", self.threshold)
        require_surrogate(self.surrogate)

    def state(self) -> Mapping[str, Value]:
        return {}

    def step(self, s: Any, dt: Tensor) -> None:
        s.spikes = spikes_at(self.surrogate, s.input - self.threshold, strict=self.strict_threshold)


class Rate(NeuronModel):
    """A unit without state: `r = function(input)`, by default the input itself."""

    function: Callable[[Tensor], Tensor] | None = None

    def check(self) -> None:
        if self.function is not None and not callable(self.function):
            raise TypeError(f"function must be callable, such as torch.relu, not {self.function!r}")

    def state(self) -> Mapping[str, Value]:
        return {}

    def step(self, s: Any, dt: Tensor) -> None:
        s.r = s.input if self.function is None else self.function(s.input)
