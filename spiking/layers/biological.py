"""Neuron models in the units of physiology: ms and mV."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from spiking.layers.neurons import Firing, has_fired
from spiking.learning.surrogates import STBP
from spiking.network.checks import (
    require_choice,
    require_non_negative,
    require_number,
    require_positive,
    require_surrogate,
)
from spiking.network.model import NeuronModel, Value


class CobaLIF(Firing):
    """A leaky neuron with an excitatory and an inhibitory conductance, relative to the leak's.

        g_exc = g_exc * decay(tau_exc) + exc, and g_inh likewise
        tau dv/dt = v_rest - v + g_exc * (e_exc - v) + g_inh * (e_inh - v) + current

    Its inputs are the targets "exc", "inh" and "current"; weights for "inh" are positive. It fires
    and resets as `LIF` does.

    Args:
        method: "exponential_euler" solves each equation over a step with the other variables held.
    """

    inputs: ClassVar[tuple[str, ...]] = ("exc", "inh", "current")
    euler_depends_on_state: ClassVar[bool] = True

    tau: Value = 20.0
    _: KW_ONLY
    v_rest: Value = -65.0
    threshold: Value = -50.0
    v_reset: Value = -65.0
    e_exc: Value = 0.0
    e_inh: Value = -80.0
    tau_exc: Value = 5.0
    tau_inh: Value = 10.0
    method: Literal["exponential_euler", "euler"] = "exponential_euler"

    def check(self) -> None:
        super().check()
        for name in ("tau", "tau_exc", "tau_inh"):
            require_positive(name, getattr(self, name))
        require_choice("method", self.method, ("exponential_euler", "euler"))

    def state(self) -> Mapping[str, Value]:
        return {**super().state(), "v": self.v_rest, "g_exc": 0.0, "g_inh": 0.0}

    def euler_constants(self, s: Any) -> Mapping[str, Value]:
        if self.method != "euler":
            return {}
        taus = {name: getattr(self, name) for name in ("tau", "tau_exc", "tau_inh")}
        if s is not None:
            taus["tau / (1 + g_exc + g_inh)"] = self.tau / (1 + s.g_exc + s.g_inh)
        return taus

    def decay(self, rate: Tensor) -> Tensor:
        """The factor by which a variable shrinks in a step of `rate` time constants."""
        return 1 - rate if self.method == "euler" else torch.exp(-rate)

    def step(self, s: Any, dt: Tensor) -> None:
        s.g_exc = s.g_exc * self.decay(dt / self.tau_exc) + s.exc
        s.g_inh = s.g_inh * self.decay(dt / self.tau_inh) + s.inh
        total = 1 + s.g_exc + s.g_inh
        aim = (self.v_rest + s.g_exc * self.e_exc + s.g_inh * self.e_inh + s.current) / total
        self.fire(s, aim + (s.v - aim) * self.decay(total * (dt / self.tau)), self.threshold, dt)


class Izhikevich(NeuronModel):
    """Izhikevich's (2003) model, by forward Euler. The defaults give regular spiking.

        dv/dt = 0.04 v² + 5 v + 140 - u + input
        du/dt = a (b v - u)

    Where `v >= threshold`, it fires, `v = c` and `u += d`. It starts at `v = c` and `u = b c`.
    """

    a: Value = 0.02
    b: Value = 0.2
    c: Value = -65.0
    d: Value = 8.0
    _: KW_ONLY
    threshold: Value = 30.0
    surrogate: Callable[[Tensor], Tensor] = STBP()
    detach_reset: bool = True

    def check(self) -> None:
        for name in ("a", "b", "c", "d", "threshold"):
            require_number(name, getattr(self, name))
        require_surrogate(self.surrogate)

    def state(self) -> Mapping[str, Value]:
        return {"v": self.c, "u": self.b * self.c}

    def euler_constants(self, s: Any) -> Mapping[str, Value]:
        # At rest, dv/dt falls by this much for each mV. The small terms only prevent 1/0.
        gap = (5 - self.b) ** 2 - 4 * 0.04 * 140
        slope = ((gap + abs(gap)) / 2) ** 0.5 - self.b
        return {"1/a": 1 / (self.a + 1e-30), "the time constant of v at rest": 1 / (slope + 1e-30)}

    def step(self, s: Any, dt: Tensor) -> None:
        v = s.v + dt * ((0.04 * s.v + 5) * s.v + 140 - s.u + s.input)
        s.spikes = self.surrogate(v - self.threshold)
        fired = s.spikes.detach() if self.detach_reset else s.spikes
        s.u = s.u + dt * self.a * (self.b * s.v - s.u) + fired * self.d
        fired = has_fired(self.surrogate, fired)
        s.v = v * (1 - fired) + self.c * fired


class AdEx(Firing):
    """The adaptive exponential neuron of Brette and Gerstner (2005), by forward Euler.

        capacitance dv/dt = g_leak (v_rest - v + delta_t exp((v - v_t)/delta_t)) - w + input
        tau_w dw/dt = a (v - v_rest) - w

    Where `v >= threshold`, it fires and resets as `LIF` does, and `w += b`. Currents are in pA,
    conductances in nS and the capacitance in pF.
    """

    _: KW_ONLY
    capacitance: Value = 281.0
    g_leak: Value = 30.0
    v_rest: Value = -70.6
    v_t: Value = -50.4
    delta_t: Value = 2.0
    tau_w: Value = 144.0
    a: Value = 4.0
    b: Value = 80.5
    threshold: Value = -40.4
    v_reset: Value = -70.6

    def check(self) -> None:
        super().check()
        for name in ("capacitance", "g_leak", "delta_t", "tau_w"):
            require_positive(name, getattr(self, name))

    def state(self) -> Mapping[str, Value]:
        return {**super().state(), "v": self.v_rest, "w": 0.0}

    def euler_constants(self, s: Any) -> Mapping[str, Value]:
        return {"capacitance / g_leak": self.capacitance / self.g_leak, "tau_w": self.tau_w}

    def step(self, s: Any, dt: Tensor) -> None:
        # The limit only keeps the upswing finite: far below it, one step passes any threshold.
        upswing = self.delta_t * torch.exp(((s.v - self.v_t) / self.delta_t).clamp(max=50))
        current = self.g_leak * (self.v_rest - s.v + upswing) - s.w + s.input
        w = s.w + dt / self.tau_w * (self.a * (s.v - self.v_rest) - s.w)
        self.fire(s, s.v + dt / self.capacitance * current, self.threshold, dt)
        s.w = w + self.b * (s.spikes.detach() if self.detach_reset else s.spikes)


class HodgkinHuxley(NeuronModel):
    """The squid axon of Hodgkin and Huxley (1952), with its rest at -65 mV.

        capacitance dv/dt = g_na m³ h (e_na - v) + g_k n⁴ (e_k - v) + g_leak (e_leak - v) + input

    Each of the gates m, h and n, and then v, is solved over a step with the others held. That is
    stable for any step, and accurate for 0.05 ms or less. It fires as v rises through `threshold`,
    and is not reset. Currents are in µA, conductances in mS and the capacitance in µF, all per cm².
    """

    _: KW_ONLY
    capacitance: Value = 1.0
    g_na: Value = 120.0
    g_k: Value = 36.0
    g_leak: Value = 0.3
    e_na: Value = 50.0
    e_k: Value = -77.0
    e_leak: Value = -54.387
    v_rest: Value = -65.0
    threshold: Value = 0.0
    surrogate: Callable[[Tensor], Tensor] = STBP()

    def check(self) -> None:
        for name in ("capacitance", "g_leak"):
            require_positive(name, getattr(self, name))
        for name in ("g_na", "g_k"):
            require_non_negative(name, getattr(self, name))
        for name in ("e_na", "e_k", "e_leak", "v_rest", "threshold"):
            require_number(name, getattr(self, name))
        require_surrogate(self.surrogate)

    def rates(self, v: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """For each gate, how fast it opens and how fast it closes, per ms."""
        return {
            "m": (_ramp((v + 40) / 10), 4 * torch.exp(-(v + 65) / 18)),
            "h": (0.07 * torch.exp(-(v + 65) / 20), torch.sigmoid((v + 35) / 10)),
            "n": (0.1 * _ramp((v + 55) / 10), 0.125 * torch.exp(-(v + 65) / 80)),
        }

    def state(self) -> Mapping[str, Value]:
        gates = {name: a / (a + b) for name, (a, b) in self.rates(self.v_rest).items()}
        return {"v": self.v_rest, **gates}

    def step(self, s: Any, dt: Tensor) -> None:
        for name, (opens, closes) in self.rates(s.v).items():
            aim = opens / (opens + closes)
            setattr(s, name, aim + (getattr(s, name) - aim) * torch.exp(-dt * (opens + closes)))
        sodium, potassium = self.g_na * s.m**3 * s.h, self.g_k * s.n**4
        total = sodium + potassium + self.g_leak
        pull = sodium * self.e_na + potassium * self.e_k + self.g_leak * self.e_leak
        aim = (pull + s.input) / total
        v = aim + (s.v - aim) * torch.exp(-dt * total / self.capacitance)
        s.spikes = self.surrogate(v - self.threshold) * (s.v < self.threshold)
        s.v = v


def _ramp(x: Tensor) -> Tensor:
    """x / (1 - exp(-x)), which is 1 at 0."""
    is_near = x.abs() < 1e-5
    far = torch.where(is_near, 1.0, x)
    return torch.where(is_near, 1 + x / 2, far / -torch.expm1(-far))
