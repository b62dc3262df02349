"""The PyTorch forms of operations that search: for winners, and through a distribution."""

import math

import torch
from torch import Tensor

from spiking.backend.tensors import has_values

#: A Poisson distribution ends where a count beyond its mean is less likely than this.
POISSON_TAIL = 1e-8


def winners(
    spikes: Tensor, strength: Tensor, earlier: Tensor, *, count: int, radius: int
) -> Tensor:
    """1 for the neurons that join the `earlier` winners, of [batch, maps, *space].

    Those that fire are taken by their strength, and equals by rank, until there are `count` in all.
    One is passed over if its map has a winner, or if one lies within `radius` along every axis.
    """
    shape, device = spikes.shape[1:], spikes.device
    ranks = torch.arange(math.prod(shape), device=device)
    maps, *places = (ranks // math.prod(shape[k + 1 :]) % n for k, n in enumerate(shape))
    before, bids = earlier.flatten(1) != 0, strength.detach().flatten(1)
    bids = bids.where((spikes.flatten(1) > 0) & (bids > -math.inf), -math.inf)
    won, waiting = before, before
    for _ in range(count):  # The earlier winners take the first turns.
        is_old = waiting.any(1, keepdim=True)
        best = torch.where(is_old, waiting.to(bids.dtype), bids).argmax(1, keepdim=True)
        chosen = (ranks == best) & (is_old | (bids.gather(1, best) > -math.inf))
        won, waiting = won | chosen, waiting & ~chosen
        near = torch.full_like(chosen, bool(places))
        for place in places:
            near &= (place - place[best]).abs() <= radius
        bids = bids.masked_fill(near | (maps == maps[best]), -math.inf)
    return (won & ~before).view(spikes.shape).to(spikes.dtype)


def count_up(uniform: Tensor, mean: Tensor, first: Tensor, chance: Tensor) -> Tensor:
    """The Poisson count at which the distribution passes `uniform`.

    The search begins at the count `first`, whose probability is `chance`.
    """
    uniform, mean, k, chance = (x.detach() for x in (uniform, mean, first, chance))
    count, total = k + 0 * (uniform + mean), chance
    while True:
        goes_on = (uniform >= total) & ((k < mean) | (chance > POISSON_TAIL)) & (k + 1 > k)
        if not (has_values(goes_on) and goes_on.any()):
            return count
        count, k = count + goes_on, k + 1
        chance = chance * mean / k
        total = total + chance
