"""Losses for classification, and a regulariser of firing rates.

Each takes a sequence, [time, batch, classes], with time first. Where a `Readout` does the same
reduction, its result, [batch, classes], serves too; that is faster, as no sequence is stored.
`labels` are class numbers, [batch].
"""

from torch import Tensor
from torch.nn.functional import cross_entropy, mse_loss, one_hot

from spiking.network.checks import require_duration, require_non_negative

__all__ = [
    "count_loss",
    "first_spike_loss",
    "max_voltage_loss",
    "per_step_loss",
    "rate_loss",
    "rate_regularizer",
]


def count_loss(spikes: Tensor, labels: Tensor, *, correct: float, incorrect: float = 0.0) -> Tensor:
    """The mean squared error of spike counts (or a "sum" readout) from the counts wanted."""
    counts = spikes.sum(0) if _has_time(spikes, labels) else spikes
    chosen = one_hot(labels.long(), counts.shape[-1]).to(counts.dtype)
    return mse_loss(counts, incorrect + (correct - incorrect) * chosen)


def rate_loss(spikes: Tensor, labels: Tensor, *, scale: float = 1.0) -> Tensor:
    """The cross-entropy of the mean over time (or a "mean" readout), times `scale`, as logits."""
    rates = spikes.mean(0) if _has_time(spikes, labels) else spikes
    return cross_entropy(rates * scale, labels.long())


def max_voltage_loss(v: Tensor, labels: Tensor) -> Tensor:
    """The cross-entropy of the highest voltages (or a "max" readout) as logits."""
    return cross_entropy(v.max(0).values if _has_time(v, labels) else v, labels.long())


def first_spike_loss(
    spikes: Tensor, labels: Tensor, *, tau: float = 5.0, dt: float = 1.0
) -> Tensor:
    """The cross-entropy of `-t / tau`, for first spike times t (or a "first_spike" readout).

    A neuron that stays silent counts as firing when the run ends.
    """
    require_duration("tau", tau)
    require_duration("dt", dt)
    times = waiting(spikes).sum(0) * dt if _has_time(spikes, labels) else spikes
    return cross_entropy(-times / tau, labels.long())


def per_step_loss(trace: Tensor, labels: Tensor) -> Tensor:
    """The cross-entropy at each step, averaged. The labels may also be [time, batch]."""
    if trace.ndim != 3 or labels.shape not in (trace.shape[1:2], trace.shape[:2]):
        raise ValueError(
            "per_step_loss takes [time, batch, classes] with labels [batch] or [time, batch], not "
            f"{list(trace.shape)} with {list(labels.shape)}"
        )
    return cross_entropy(trace.flatten(0, 1), labels.long().expand(trace.shape[:2]).flatten())


def rate_regularizer(spikes: Tensor, *, target: float, dt: float = 1.0) -> Tensor:
    """The mean squared distance, in Hz², of each neuron's rate from `target` Hz.

    `spikes` is [time, batch, *shape], or a "mean" readout of a flat group; a neuron's rate is its
    mean over time and batch.
    """
    require_non_negative("target", target)
    require_duration("dt", dt)
    rates = (spikes.mean(0) if spikes.ndim > 2 else spikes).mean(0) * (1000 / dt)
    return (rates - target).square().mean()


def waiting(spikes: Tensor) -> Tensor:
    """1 in the steps before a neuron's first positive spike, of whatever size, and then 0."""
    # Not `clamp`, which in some versions of PyTorch has no gradient at its bounds: at every spike.
    return (1 - spikes.where(~(spikes < 0), 0).where(~(spikes > 1), 1)).cumprod(0)


def _has_time(x: Tensor, labels: Tensor) -> bool:
    if x.ndim not in (2, 3) or labels.shape != x.shape[-2:-1] or labels.is_floating_point():
        raise ValueError(
            "a loss takes [time, batch, classes] or [batch, classes] with integer labels [batch], "
            f"not {list(x.shape)} with {labels.dtype} labels {list(labels.shape)}"
        )
    return x.ndim == 3
