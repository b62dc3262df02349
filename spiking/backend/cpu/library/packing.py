"""Packing and reading the events of an array. `launch.packing` describes their data."""

from typing import Any

from spiking.backend.cpu.compiler.arrays import Array, Int64s, Reals
from spiking.backend.cpu.compiler.kernels import Fixed, Kernel, tasks
from spiking.backend.cpu.compiler.values import integer
from spiking.backend.cpu.library.lanes import count_bits, lane_bits, set_bits
from spiking.backend.cpu.library.memory import (
    block_lanes,
    fill,
    load_block,
    prefetch,
    vector_lanes,
    zeros,
)
from spiking.backend.cpu.library.sizes import AHEAD, WORD, pieces


def bits_at(bits: Array, at: int, count: int) -> Any:
    """Those of 1 to 64 elements from `at`, which may lie in two words."""
    both = bits[at // WORD + 1].intrinsic("fshr", bits[at // WORD], integer(at))
    return both & (integer(-1) >> (WORD - count))


def rank_at(bits: Array, ranks: Array, at: int) -> Any:
    """How many events there are before an element."""
    return ranks[at // WORD] + count_bits(bits[at // WORD] & ((1 << (at & WORD - 1)) - 1))


@Kernel
def find_bits(size: int, share: int, x: Reals, bits: Int64s, counts: Int64s) -> None:
    """A task fills `share` words. Its row of `counts` has its events, and whether any is not 1."""
    words = pieces(size, WORD)
    for task in tasks(pieces(words, share)):
        events, others = 0, 0
        for word in range(task * share, min(task * share + share, words)):
            found = 0
            for k in [*range(0, WORD, vector_lanes())]:
                prefetch(x, word * WORD + k + AHEAD)
            for k in [*range(0, WORD, block_lanes())]:
                block = load_block(x, word * WORD + k, max(0, size - word * WORD - k))
                found |= lane_bits(block) << k
                others |= lane_bits(block * (block - 1))
            bits[word] = found
            events += count_bits(found)
        counts[2 * task], counts[2 * task + 1] = events, others != 0


@Kernel
def gather_values(
    size: int, share: int, x: Reals, bits: Int64s, starts: Int64s, ranks: Int64s, values: Reals
) -> None:
    """`starts` has the events before each task."""
    words = pieces(size, WORD)
    for task in tasks(pieces(words, share)):
        rank = starts[task]
        for word in range(task * share, min(task * share + share, words)):
            for k in [*range(0, WORD, vector_lanes())]:
                prefetch(x, word * WORD + k + AHEAD)
            ranks[word] = rank
            for place in set_bits(bits[word], word * WORD):
                values[rank] = x[place]
                rank += 1


@Kernel
def unpack(
    size: int, share: int, x: Reals, bits: Int64s, ranks: Int64s, values: Reals, valued: Fixed
) -> None:
    words = pieces(size, WORD)
    for task in tasks(pieces(words, share)):
        for word in range(task * share, min(task * share + share, words)):
            fill(x[word * WORD :], min(WORD, size - word * WORD), zeros())
            rank = ranks[word] if valued else 0
            for place in set_bits(bits[word], word * WORD):
                x[place] = values[rank] if valued else 1
                rank += 1
