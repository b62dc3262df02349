"""Random lists of synapses, in memory that follows their number."""

import itertools
import math
from collections.abc import Callable

import numpy as np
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


def with_degree(
    rows: int, columns: int, degree: int, *, diagonal: int | None, by_columns: bool
) -> Edges:
    """`degree` different columns for each row. Row r leaves out column `r - diagonal`.

    The pairs are in the order of their rows and then their columns, or the reverse.
    """
    ranks = torch.arange(rows, device="cpu")
    left_out = ranks - (rows if diagonal is None else diagonal)
    left_out = left_out.where(left_out >= 0, columns).clamp(max=columns)
    if 16 * degree > columns:
        blocks = [_marked(x, degree, columns) for x in left_out.split(max(1, _BLOCK // columns))]
        marks = np.empty((columns, rows) if by_columns else (rows, columns), bool)
        np.concatenate(blocks, out=marks.T if by_columns else marks)
        counts = np.array([*map(np.count_nonzero, marks)])
        major, minor = np.arange(len(marks)).repeat(counts), np.empty(rows * degree, np.int64)
        for line, out in zip(marks, np.split(minor, counts.cumsum()[:-1]), strict=True):
            out[:] = line.nonzero()[0]
        pairs = (minor, major) if by_columns else (major, minor)
        return torch.from_numpy(pairs[0]), torch.from_numpy(pairs[1])
    found = []
    for has_gap, run in itertools.groupby(left_out.tolist(), lambda column: column < columns):
        for some in torch.tensor([*run], device="cpu").split(max(1, _BLOCK // max(1, degree))):
            chosen = _distinct(len(some), degree, columns - has_gap)
            found.append(chosen + (chosen >= some[:, None]))
    down, across = ranks.repeat_interleave(degree), torch.cat(found).flatten()
    order = torch.from_numpy(_stable_order(across.numpy(), columns)) if by_columns else ...
    return down[order], across[order]


def _marked(left_out: Tensor, degree: int, columns: int) -> np.ndarray:
    """A row of flags for each, of which `degree` are set. It draws until no row lacks any.

    If most are wanted, it draws those that are not.
    """
    has_gap, is_most = (left_out < columns).numpy(), 2 * degree > columns
    marks, gaps = np.zeros((len(left_out), columns), bool), (has_gap, left_out.numpy()[has_gap])
    marks[gaps], wanted = True, columns - degree if is_most else degree + has_gap
    while (lacking := wanted - np.array([*map(np.count_nonzero, marks)])).any():
        starts = (np.arange(len(marks)) * columns).repeat(lacking)
        marks.ravel()[starts + torch.randint(columns, starts.shape, device="cpu").numpy()] = True
    marks ^= is_most
    marks[gaps] = False
    return marks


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


def _stable_order(rows: np.ndarray, size: int) -> np.ndarray:
    """That of whole numbers below `size`. NumPy sorts keys of 16 bits in linear time."""
    order = np.argsort(rows.astype(np.uint16), kind="stable")
    if size > 1 << 16:
        order = order[np.argsort((rows[order] >> 16).astype(np.uint16), kind="stable")]
    return order
