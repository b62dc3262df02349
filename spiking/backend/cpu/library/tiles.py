"""Work on dense matrices, a tile at a time. A tile is as large as the processor's registers allow.

A tile is a list of rows, each a list of vectors. Comprehensions are unrolled, so it never leaves
the registers. One that juts out over the last row repeats that row, so that it needs no branch.
"""

from spiking.backend.cpu.compiler.arrays import Array, Reals
from spiking.backend.cpu.compiler.ir import code
from spiking.backend.cpu.compiler.kernels import Linked
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import Vector
from spiking.backend.cpu.library.functions import multiply_add
from spiking.backend.cpu.library.lanes import sum_lanes
from spiking.backend.cpu.library.memory import load, prefetch, splat, store, vector_lanes, zeros

Tile = list[list[Vector]]

#: How many rows ahead a table is fetched.
_AHEAD = 6


def plus_products(tile: Tile, down: list[Vector], across: list[Vector]) -> Tile:
    """Add the product of `down[j]` and `across[i]` to each `tile[j][i]`."""
    return [
        [multiply_add(a, b, total) for b, total in zip(across, row, strict=True)]
        for a, row in zip(down, tile, strict=True)
    ]


@routine
def dense_product(
    out: Array, pitch: int, x: Array, table: Array, samples: int, depth: int, lanes: int
) -> None:
    """out = x·table, where x is [samples, depth] and the table is [depth, lanes].

    The samples of `out` and the rows of the table lie `pitch` apart.
    """
    (height, width), side = (8, 2) if code().options.avx512 else (4, 1), vector_lanes()
    for left in range(0, lanes, width * side):
        for top in range(0, samples, height):
            rows = [min(top + k, samples - 1) for k in range(height)]
            outs, inputs = [out[b * pitch + left :] for b in rows], [x[b * depth :] for b in rows]
            # Two copies of the code, so that the usual one knows that it needs no masks.
            if lanes - left >= width * side:
                _product_tile(outs, inputs, table[left:], depth, pitch, [side] * width)
            else:
                rests = [max(0, lanes - left - k * side) for k in range(width)]
                _product_tile(outs, inputs, table[left:], depth, pitch, rests)


@routine
def _product_tile(
    outs: list[Array], inputs: list[Array], table: Array, depth: int, pitch: int, rests: list[int]
) -> None:
    """One row for each input, and one vector for each of `rests`, the elements left from there."""
    columns = [(k * vector_lanes(), n) for k, n in enumerate(rests)]
    tile = [[zeros()] * len(columns)] * len(inputs)
    for k in range(depth):
        for i, _ in columns:
            prefetch(table, (k + _AHEAD) * pitch + i, cache=1)
        weights = [load(table, k * pitch + i, n) for i, n in columns]
        tile = plus_products(tile, [splat(x, k) for x in inputs], weights)
    for out, row in zip(outs, tile, strict=True):
        for (i, n), total in zip(columns, row, strict=True):
            store(out, i, total, n)


@Linked
def dot_products(
    out: Reals, pitch: int, x: Reals, table: Reals, samples: int, depth: int, lanes: int
) -> None:
    """out = x·tableᵀ, where x is [samples, depth] and the table is [lanes, depth].

    The samples of `out` lie `pitch` apart.
    """
    height = 4 if code().options.avx512 else 1
    whole = samples - samples % height
    for top in range(0, whole, height):
        _dot_rows(out[top * pitch :], pitch, x[top * depth :], table, height, depth, lanes)
    if height > 1:
        for b in range(whole, samples):
            _dot_rows(out[b * pitch :], pitch, x[b * depth :], table, 1, depth, lanes)


@routine
def _dot_rows(
    out: Array, pitch: int, x: Array, table: Array, height: int, depth: int, lanes: int
) -> None:
    """`dot_products` for a constant number of samples."""
    width = 4
    for left in range(0, lanes, width):
        columns = [min(left + k, lanes - 1) for k in range(width)]
        tile = [[zeros()] * width] * height
        for k in range(0, depth, vector_lanes()):
            weights = [load(table, i * depth + k, depth - k) for i in columns]
            inputs = [load(x, b * depth + k, depth - k) for b in range(height)]
            tile = plus_products(tile, inputs, weights)
        for b, row in enumerate(tile):
            for i, total in zip(columns, row, strict=True):
                out[b * pitch + i] = sum_lanes(total)


def transpose_square(
    target: Array, target_stride: int, source: Array, source_stride: int, rows: int, columns: int
) -> None:
    """Transpose up to one vector's worth of rows and columns, in registers."""
    lanes = vector_lanes()
    square = [load(source, k * source_stride, columns * (rows > k)) for k in range(lanes)]
    # Each round interleaves the upper half of the rows with the lower, like a riffle shuffle.
    riffle = [k // 2 + lanes * (k % 2) for k in range(2 * lanes)]
    for _ in range(lanes.bit_length() - 1):
        pairs = zip(square[: lanes // 2], square[lanes // 2 :], strict=True)
        square = [a.shuffle(b, half) for a, b in pairs for half in (riffle[:lanes], riffle[lanes:])]
    for k, row in enumerate(square):
        store(target, k * target_stride, row, rows * (columns > k))
