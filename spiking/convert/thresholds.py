"""Chooses the thresholds of the neurons that stand for a ReLU.

In n steps a neuron can say only 0, 1/n, ..., 1 times its threshold. A high threshold makes those
steps coarse, and a low one cuts large values off. So the best one depends on n: it is found for
each channel and each power of two, by the least squared error on some real activations.
"""

import math

import torch
from torch import Tensor

#: Thresholds are found for 1, 2, 4, ... steps, up to this power of two.
POWERS = 10
_CANDIDATES = 2 ** torch.linspace(0, -4.5, 28)
#: The activations of a channel that are kept from each batch, and in all.
_OF_A_BATCH, _IN_ALL = 2048, 8192


def power_for(steps: int) -> int:
    return min(POWERS, round(math.log2(steps)))


class Activations:
    """A sample of those of one layer. A flat layer's channels are its neurons."""

    def __init__(self) -> None:
        self._kept: list[Tensor] = []
        self._generator = torch.Generator().manual_seed(0)

    def add(self, y: Tensor) -> None:
        # With three axes there is no telling channels from tokens, so all share one threshold.
        self._shape = () if y.ndim in (1, 3) else (y.shape[1], *[1] * (y.ndim - 2))
        rows = y.movedim(1, 0).flatten(1) if self._shape else y.reshape(1, -1)
        self._kept.append(self._some(rows, _OF_A_BATCH))

    def _some(self, rows: Tensor, count: int) -> Tensor:
        if rows.shape[1] <= count:
            return rows.clone()
        chosen = torch.randint(rows.shape[1], (count,), generator=self._generator, device="cpu")
        return rows[:, chosen.to(rows.device)]

    def thresholds(self) -> Tensor:
        """[POWERS + 1, ...], of which each row broadcasts to a sample."""
        y = self._some(torch.cat(self._kept, 1), _IN_ALL)
        if not y.isfinite().all():
            raise ValueError("its activations are not finite")
        # A channel that was silent here may yet speak for other inputs.
        top = y.amax(1, keepdim=True)
        top = top.where(top > 0, top.max() if top.max() > 0 else 1.0)
        candidates = top * _CANDIDATES.to(y)
        best = []
        for steps in (2**power for power in range(POWERS + 1)):
            errors = [_error(y, unit[:, None], steps) for unit in (candidates / steps).unbind(1)]
            best.append(candidates.gather(1, torch.stack(errors, 1).argmin(1, keepdim=True)))
        return torch.stack(best).view(-1, *self._shape)


def _error(y: Tensor, unit: Tensor, steps: int) -> Tensor:
    return (y / unit).round_().clamp_(max=steps).mul_(unit).sub_(y).square_().sum(1)
