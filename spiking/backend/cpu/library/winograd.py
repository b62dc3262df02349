"""A dense 3×3 convolution with a quarter of the multiplications, by Winograd's F(4×4, 3×3).

A *patch* of 6×6 inputs gives 4×4 outputs. Taken as polynomials, patch and weights are evaluated at
6×6 points, multiplied there, and the outputs follow from the 36 products. Summed over the channels,
each point is one product of matrices, patches by channels times channels by filters.
"""

from typing import Any

import numpy as np

from spiking.backend.cpu.compiler.arrays import Array, Reals
from spiking.backend.cpu.compiler.kernels import Fixed, Kernel, tasks
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import Vector
from spiking.backend.cpu.library.functions import multiply_add
from spiking.backend.cpu.library.memory import load, prefetch, splat, store, vector_lanes, zeros
from spiking.backend.cpu.library.sizes import pieces
from spiking.backend.cpu.library.tiles import plus_products

PATCH, OUT = 6, 4
#: With infinity, the points. These round less than the usual 0, ±1 and ±2.
_POINTS = (0, 0.625, -0.625, 1.5, -1.5)


def evaluation(terms: int) -> np.ndarray:
    """The matrix from the coefficients of a polynomial to its values at the points."""
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_TO_POINTS, _TO_OUTPUTS = np.linalg.inv(evaluation(PATCH)).T, evaluation(OUT).T


@Kernel
def winograd(
    patches: int, share: int, block: int, height: int, width: int, top: int, left: int,
    height_out: int, width_out: int, channels: int, filters: int, pitch: int, slot: int,
    x: Reals, panels: Reals, y: Reals, scratch: Reals, rows: Fixed, vectors: Fixed,
) -> None:  # fmt: skip
    """A task takes `share` patches, a `block` at a time. `top` and `left` are the padding.

    Its scratch has a `slot` for each point, with a row of `pitch` for each patch, after one spare
    slot. Each point's product goes into the slot before its own, which is free by then.
    """
    across, panel = pieces(width_out, OUT), channels * vectors * vector_lanes()
    per_frame, sets = pieces(height_out, OUT) * across, pieces(filters, vectors * vector_lanes())
    for task in tasks(pieces(patches, share)):
        own, last = scratch[task * scratch.stride :], min(task * share + share, patches)
        for first in range(task * share, last, block):
            count = min(block, last - first)
            for p in range(count):
                frame, at = (first + p) // per_frame, (first + p) % per_frame
                corner = at // across * OUT - top, at % across * OUT - left
                image = x[frame * height * width * channels :]
                _to_points(own[slot + p * pitch :], slot, image, height, width, channels, *corner)
            # Memory is idle in the products, so they fetch this block's y and the next one's x.
            streams = [
                (y[_row_of(first, per_frame, across, height_out) * width_out * filters :], filters),
                (
                    x[_row_of(first + block, per_frame, across, height) * width * channels :],
                    channels,
                ),
            ]
            for k in range(PATCH * PATCH * sets):
                point, each = own[k // sets * slot :], pieces(count, rows) * channels
                paces = [
                    pieces(count * (OUT + 1) * OUT * n, PATCH * PATCH * sets * each)
                    for _, n in streams
                ]
                fetched = [
                    (array[k * each * pace :], pace)
                    for (array, _), pace in zip(streams, paces, strict=True)
                ]
                _product(
                    point[k % sets * vectors * vector_lanes() :], point[slot:], panels[k * panel :],
                    count, channels, pitch, rows, vectors, fetched,
                )  # fmt: skip
            for p in range(count):
                frame, at = (first + p) // per_frame, (first + p) % per_frame
                corner = at // across * OUT, at % across * OUT
                image = y[frame * height_out * width_out * filters :]
                _to_outputs(own[p * pitch :], slot, image, height_out, width_out, filters, *corner)


def _row_of(patch: int, per_frame: int, across: int, height: int) -> int:
    """The first that a patch gives, among the rows of all frames."""
    return patch // per_frame * height + patch % per_frame // across * OUT


def _combined(matrix: np.ndarray, vectors: list[Vector]) -> list[Vector]:
    """The product with a small constant matrix, without its zeros."""
    results = []
    for row in matrix.tolist():
        (factor, x), *rest = (
            pair for pair in zip(row, vectors, strict=True) if abs(pair[0]) > 1e-9
        )
        total = x * factor
        for factor, x in rest:
            total = multiply_add(x, factor, total)
        results.append(total)
    return results


def _is_within(index: Any, size: int) -> Any:
    return (index >= 0) & (index < size)


@routine
def _to_points(
    points: Array,
    slot: int,
    image: Array,
    height: int,
    width: int,
    channels: int,
    top: int,
    left: int,
) -> None:
    """Down each column of a patch, and then along each row."""
    lanes = vector_lanes()
    for c in range(0, channels, lanes):
        for j in range(PATCH):
            n = (channels - c) * _is_within(left + j, width)
            places = [((top + i) * width + left + j) * channels + c for i in range(PATCH)]
            column = [
                load(image, at, n * _is_within(top + i, height)) for i, at in enumerate(places)
            ]
            for i, value in enumerate(_combined(_TO_POINTS, column)):
                store(points, (i * PATCH + j) * slot + c, value, lanes)
        for i in range(PATCH):
            row = [load(points, (i * PATCH + j) * slot + c, lanes) for j in range(PATCH)]
            for j, value in enumerate(_combined(_TO_POINTS, row)):
                store(points, (i * PATCH + j) * slot + c, value, lanes)


@routine
def _to_outputs(
    points: Array,
    slot: int,
    image: Array,
    height: int,
    width: int,
    filters: int,
    top: int,
    left: int,
) -> None:
    lanes = vector_lanes()
    for c in range(0, filters, lanes):
        for j in range(PATCH):
            column = [load(points, (i * PATCH + j) * slot + c, lanes) for i in range(PATCH)]
            for i, value in enumerate(_combined(_TO_OUTPUTS, column)):
                store(points, (i * PATCH + j) * slot + c, value, lanes)
        for i in range(min(OUT, height - top)):
            row = [load(points, (i * PATCH + j) * slot + c, lanes) for j in range(PATCH)]
            for j, value in enumerate(_combined(_TO_OUTPUTS, row)):
                at = ((top + i) * width + left + j) * filters + c
                store(image, at, value, (filters - c) * (left + j < width))


@routine
def _product(
    out: Array, x: Array, panel: Array, count: int, depth: int, pitch: int, rows: int, vectors: int,
    fetched: list[tuple[Array, int]],
) -> None:  # fmt: skip
    """out = x·panel, `rows` at a time.

    Meanwhile it fetches the next panel, and some arrays, each by so many elements in a turn.
    """
    lanes = vector_lanes()
    for top in range(0, count, rows):
        inputs, tile = [x[(top + b) * pitch :] for b in range(rows)], [[zeros()] * vectors] * rows
        ahead = panel[(depth * vectors + top // rows % vectors) * lanes :]
        for k in range(depth):
            prefetch(ahead, k * vectors * lanes)
            for array, pace in fetched:
                prefetch(array, (top // rows * depth + k) * pace)
            weights = [load(panel, (k * vectors + i) * lanes, lanes) for i in range(vectors)]
            tile = plus_products(tile, [splat(each, k) for each in inputs], weights)
        for b, row in enumerate(tile):
            for i, total in enumerate(row):
                store(out, (top + b) * pitch + i * lanes, total, lanes)
