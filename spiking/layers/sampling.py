"""Random lists of synapses, in memory that follows their number."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

#: The most candidates that exist at once.
_BLOCK = 1 << 20
Edges = tuple[Tensor, Tensor]


def with_probability(rows: int, columns: int, p: float) -> Edges:
    """Each pair by itself. Only the gaps between the chosen ones are drawn; they are geometric."""
    total, last, found = rows * columns, -1, [torch.empty(0, dtype=torch.int64, device="cpu")]
    while p > 0 and last < total - 1:
        expected = (total - last) * p
        count = min(_BLOCK, math.ceil(expected + 5 * math.sqrt(expected)) + 1)
        gaps = torch.ones(count, dtype=torch.float64, device="cpu")
        places = (gaps if p == 1 else gaps.geometric_(p).clamp_(1, total + 1)).cumsum(0) + last
        last = int(places[-1])
        found.append(places[places < total].long())
    places = torch.cat(found)
    return places // columns, places.remainder_(columns)


def with_probabilities(rows: int, columns: int, p: Callable[[Tensor, Tensor], Tensor]) -> Edges:
    """Each pair with the probability that `p` gives for a column of rows and a row of columns."""
    found, across = [], torch.arange(columns, device="cpu")
    for down in torch.arange(rows, device="cpu").split(max(1, _BLOCK // 8 // columns)):
        chance = p(down[:, None], across)
        row, column = (torch.rand_like(chance) < chance).nonzero(as_tuple=True)
        found.append((down[row], column.clone()))
    sources, targets = map(torch.cat, zip(*found, strict=True))
    return sources, targets


def with_degree(rows: int, columns: int, degree: int, *, diagonal: bool) -> Edges:
    """`degree` different columns for each row, in order."""
    choices, found = columns - (not diagonal), []
    crowded = 16 * degree > choices
    ranks = torch.arange(rows, device="cpu")
    for down in ranks.split(max(1, _BLOCK // max(1, choices if crowded else degree))):
        if crowded:
            chosen = torch.rand(len(down), choices, device="cpu").topk(degree).indices.sort().values
        else:
            chosen = _distinct(len(down), degree, choices)
        found.append(chosen if diagonal else chosen + (chosen >= down[:, None]))
    return ranks.repeat_interleave(degree), torch.cat(found).flatten()


def _distinct(rows: int, count: int, choices: int) -> Tensor:
    """Draws with replacement, and then again for each repeat."""
    chosen = torch.randint(max(1, choices), (rows, count), device="cpu")
    pending = torch.arange(rows, device="cpu")
    while len(pending):
        block = chosen[pending].sort().values
        repeats = block[:, 1:] == block[:, :-1]
        block[:, 1:][repeats] = torch.randint(max(1, choices), (int(repeats.sum()),), device="cpu")
        chosen[pending] = block
        pending = pending[repeats.any(1)]
    return chosen
