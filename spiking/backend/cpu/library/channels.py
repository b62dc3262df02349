"""The kernels of batch norm, on `rows` of `channels`. A task takes `share` rows."""

from spiking.backend.cpu.compiler.arrays import Reals
from spiking.backend.cpu.compiler.kernels import Kernel, tasks
from spiking.backend.cpu.library.functions import multiply_add
from spiking.backend.cpu.library.memory import fill, load, prefetch, store, vector_lanes, zeros
from spiking.backend.cpu.library.sizes import AHEAD, pieces


@Kernel
def sum_powers(rows: int, channels: int, share: int, x: Reals, pivot: Reals, sums: Reals) -> None:
    """Each task's two rows of `sums`: of the distances from the pivot, and of their squares."""
    for task in tasks(pieces(rows, share)):
        first, second = sums[task * sums.stride :], sums[task * sums.stride + sums.stride // 2 :]
        fill(first, sums.stride, zeros())
        for row in range(task * share, min(task * share + share, rows)):
            for i in range(0, channels, vector_lanes()):
                at, n = row * channels + i, channels - i
                prefetch(x, at + AHEAD)
                distance = load(x, at, n) - load(pivot, i, n)
                store(first, i, load(first, i, n) + distance, n)
                store(second, i, multiply_add(distance, distance, load(second, i, n)), n)


@Kernel
def add_centred(
    rows: int, channels: int, share: int,
    total: Reals, x: Reals, mean: Reals, slope: Reals, constant: Reals,
) -> None:  # fmt: skip
    """total += (x - mean) * slope + constant"""
    for task in tasks(pieces(rows, share)):
        for row in range(task * share, min(task * share + share, rows)):
            for i in range(0, channels, vector_lanes()):
                at, n = row * channels + i, channels - i
                prefetch(x, at + AHEAD)
                prefetch(total, at + AHEAD)
                centred = load(x, at, n) - load(mean, i, n)
                term = multiply_add(centred, load(slope, i, n), load(constant, i, n))
                store(total, at, load(total, at, n) + term, n)
