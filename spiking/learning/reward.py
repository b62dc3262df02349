"""STDP that changes weights only when a reward comes."""

import math
from dataclasses import KW_ONLY
from typing import Any

import torch

from spiking.backend import BATCH, Backend
from spiking.backend.tensors import has_values
from spiking.learning.stdp import Change, PairRule, with_options
from spiking.learning.synapses import Synapses
from spiking.network.groups import Group
from spiking.network.state import State


@with_options
class RewardSTDP(PairRule):
    """Pairs of spikes make a synapse eligible, in each sample; a reward turns that into a change.

        e = e * exp(-dt/tau_eligibility) + a_post * post * pre_trace - a_pre * post_trace * pre
        w += learning_rate * reward * e

    The second line is applied in every step if `reward` is given, and whenever you call
    `reinforce`. See `PairRule` for the other arguments.

    Args:
        reward: An `Input` or group whose output is the reward in each step. It has one neuron, or
            one for each post neuron.
    """

    _: KW_ONLY
    reward: Group | None = None
    learning_rate: float = 1e-2
    tau_eligibility: float = 100.0
    a_post: float = 1.0
    a_pre: float = 1.0

    _DURATIONS = ("tau_pre", "tau_post", "tau_eligibility")
    _AMOUNTS = ("a_post", "a_pre", "learning_rate")

    def reinforce(self, reward: Any, state: State) -> None:
        """Reward a run, by the eligibility that it left in `state`. In evaluation mode, do nothing.

        Args:
            reward: A number, one for each sample, or [batch, post] for each post neuron too.
        """
        if not self.training:
            return
        self._check()
        updates = []
        for connection in self._with_synapses():
            name = f"{self._prefix(connection)}.eligibility"
            weight = connection.changeable_tensor("weight", "RewardSTDP")
            if not isinstance(state, State) or name not in state:
                raise ValueError(
                    f"reinforce needs the result.state of a training run, with {name!r}"
                )
            e, size = state[name].to(weight), connection.post_assembly.size
            r = torch.as_tensor(reward, dtype=e.dtype, device=e.device).detach()
            if r.shape not in ((), (len(e),), (len(e), 1), (len(e), size)) or (
                r.is_cpu and has_values(r) and not r.isfinite().all()
            ):
                raise ValueError(
                    f"the reward must be finite, and a number, ({len(e)},) for each sample or "
                    f"({len(e)}, {size}) for each post neuron too; its shape is {tuple(r.shape)}"
                )
            r = connection.weight_row_values(
                r.reshape(len(e) if r.ndim else 1, -1).expand(len(e), size)
            )
            new = self._rewarded(weight.detach(), r * e)
            updates.append((weight, connection.clear_absent_synapses(new)))
        for weight, new in updates:
            weight.detach().copy_(new)

    def _check(self) -> None:
        super()._check()
        for connection in self.trainable_connections:
            connection.require_own_weights("RewardSTDP")
        if self.reward is None:
            return
        if not isinstance(self.reward, Group):
            raise TypeError("reward must be an Input or a group; to reward a run, call reinforce")
        for post in (connection.post_assembly for connection in self.trainable_connections):
            if self.reward.size not in (1, post.size):
                raise ValueError(
                    f"the reward {self.reward.display_name()} must have one neuron, or one for "
                    f"each of {post.display_name()}"
                )

    def _learn(
        self, backend: Backend, synapses: Synapses, prefix: str, changes: list[Change]
    ) -> None:
        name, w = f"{prefix}.eligibility", backend.read(backend.latest(synapses.weight))
        backend.add_variable(name, (BATCH, *w.shape))
        e = backend.read(name) * math.exp(-backend.dt / self.tau_eligibility)
        for size, post, pre in changes:
            e = e + synapses.of_post(size * post) * synapses.of_pre(pre)
        backend.write(name, e)
        if self.reward is not None:
            r = backend.read(self.reward.output_name).flatten(1)
            r = synapses.of_post(r) if self.reward.size > 1 else r.reshape(BATCH, *[1] * w.ndim)
            w = self._rewarded(w, r * e)
        backend.write(synapses.weight, w)

    def _rewarded(self, w: Any, rewarded: Any) -> Any:
        """The weights after each sample's reward times eligibility; for tensors and symbols."""
        total = rewarded.mean(0) if self.reduction == "mean" else rewarded.sum(0)
        return self._moved(w, self.learning_rate * total)
