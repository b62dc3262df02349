"""The models that NIR's neurons become, under the conventions on which tools disagree."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from spiking.io.nir_common import note, shared_value, step_share
from spiking.layers.neurons import IF, LI, LIF, CubaLI, CubaLIF, Threshold
from spiking.network.model import NeuronModel

MODELS: dict[str, Any] = {
    **{kind.__name__: kind for kind in (IF, LI, LIF, CubaLI, CubaLIF, Threshold)},
    "I": LI,
}
#: An `r` of at least this much is more likely the steps in a second than a gain.
_STEPS_IN_A_SECOND = 100


class Conventions(NamedTuple):
    """The options of `from_nir`.

    Attributes:
        own_file: `to_nir` wrote the graph. Unless a node says otherwise, it fires at its threshold.
    """

    dt: float
    fires: str | None
    integrate: str | None
    own_file: bool


def neuron(name: str, node: Any, conventions: Conventions) -> tuple[NeuronModel, Any]:
    """The model, and the factor on its input unless that is 1. NIR's times are in seconds."""
    kind, dt, method = type(node).__name__, conventions.dt, note(node, "method", "euler")
    options: dict[str, Any] = {}
    if kind in ("IF", "LIF", "CubaLIF", "Threshold"):
        fires = conventions.fires or note(node, "fires", "at" if conventions.own_file else "above")
        options["strict_threshold"] = fires == "above"
    if kind == "Threshold":
        return Threshold(shared_value(node.threshold), **options), None
    if options:
        reset = 0.0 if node.v_reset is None else shared_value(node.v_reset)
        options.update(threshold=shared_value(node.v_threshold), v_reset=reset)

    gain, synaptic = np.asarray(node.r, float), kind.startswith("Cuba")
    if kind in ("I", "IF"):
        gain = _integrator_gain(name, gain, conventions)
        options.update({"tau": math.inf} if kind == "I" else {})
    else:
        tau = 1000 * shared_value(node.tau_mem if synaptic else node.tau)
        options.update(tau=tau, v_rest=shared_value(node.v_leak), method=method)
        if not synaptic and (gain == 1).all():
            options["drive"] = "current"
        elif np.all(tau > 0):
            gain = gain * step_share(tau, dt, method)
    if synaptic:
        options["tau_syn"] = 1000 * shared_value(node.tau_syn)
    model = MODELS[kind](**options)
    if synaptic:
        gain = gain * node.w_in * step_share(options["tau_syn"], dt, method)
    return model, None if np.allclose(gain, 1, rtol=0, atol=1e-6) else gain


def _integrator_gain(name: str, r: np.ndarray, conventions: Conventions) -> np.ndarray:
    """NIR has dv/dt = r·input. Sinabs counts that time in steps, and SpikingJelly in seconds."""
    per_second, large = conventions.integrate == "second", bool((r >= _STEPS_IN_A_SECOND).all())
    advice = ""
    if large and conventions.integrate is None:
        advice = (
            f'1/dt, but acts in full in every step; pass integrate="second" with '
            f'dt={1000 / r.mean():.3g}, or integrate="step" if that is meant'
        )
    elif per_second and (r == 1).all():
        advice = 'a gain for each step, but is multiplied by dt in seconds; try integrate="step"'
    if advice:
        warnings.warn(
            f"the r of the NIR node {name!r}, {r.mean():g}, looks like {advice}", stacklevel=6
        )
    return r * (conventions.dt / 1000) if per_second else r
