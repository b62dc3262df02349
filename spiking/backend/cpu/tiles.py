"""Work on dense matrices, a tile at a time. A tile is as large as the processor's registers allow.

A tile that juts out over the last row repeats that row, so that it needs no branch.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from spiking.backend.cpu.buffers import I64, Memory, nothing, primitive
from spiking.backend.cpu.vector import call_llvm, repeat, shuffle, suffix

#: How many rows ahead a table is fetched.
_AHEAD = 6


class _Tile:
    """Sums of products, a vector for each row and column, that start at zero."""

    def __init__(self, builder: Any, like: Memory, rows: int, columns: int) -> None:
        self._builder, self._vector = builder, ir.VectorType(like.element, like.lanes)
        zero = ir.Constant(self._vector, None)
        self._sums = [
            [cgutils.alloca_once_value(builder, zero) for _ in range(columns)] for _ in range(rows)
        ]

    def add(self, row: int, factor: Any, columns: list[Any]) -> None:
        builder, name = self._builder, f"llvm.fmuladd.{suffix(self._vector)}"
        for total, column in zip(self._sums[row], columns, strict=True):
            operands = [factor, column, builder.load(total)]
            builder.store(call_llvm(builder, name, self._vector, operands), total)

    def row(self, row: int) -> list[Any]:
        return [self._builder.load(total) for total in self._sums[row]]


@contextmanager
def _loop(builder: Any, end: Any, step: int, first: Any = None) -> Iterator[Any]:
    with cgutils.for_range_slice(builder, first or I64(0), end, I64(step)) as (index, _):
        yield index


def _indices(builder: Any, first: Any, count: int, end: Any) -> list[Any]:
    """`count` of them, from `first` on, of which none reaches `end`."""
    last = builder.sub(end, I64(1))
    wanted = [builder.add(first, I64(k)) for k in range(count)]
    return [call_llvm(builder, "llvm.smin.i64", I64, [index, last]) for index in wanted]


def _sum(builder: Any, vector: Any) -> Any:
    """Of the lanes, in any order."""
    name, real = f"llvm.vector.reduce.fadd.{suffix(vector.type)}", vector.type.element
    total = call_llvm(builder, name, real, [real(-0.0), vector])
    total.fastmath.add("reassoc")
    return total


def _place(builder: Any, start: Any, row: Any, stride: Any, column: Any) -> Any:
    return builder.add(builder.add(start, builder.mul(row, stride)), column)


@primitive(nothing)
def dense_product(
    builder: Any, result: Any, out: Memory, to: Any, x: Memory, at: Any,
    table: Memory, table_at: Any, samples: Any, depth: Any, lanes: Any,
) -> None:  # fmt: skip
    """out = x·table, where x is [samples, depth] and the table is [depth, lanes]."""
    (height, width), side = (8, 2) if x.avx512 else (4, 1), x.lanes
    with _loop(builder, lanes, width * side) as left, _loop(builder, samples, height) as top:
        tile, rows = _Tile(builder, x, height, width), _indices(builder, top, height, samples)
        starts = [builder.add(left, I64(k * side)) for k in range(width)]
        rests = [builder.sub(lanes, i) for i in starts]
        rests = [call_llvm(builder, "llvm.smax.i64", I64, [n, I64(0)]) for n in rests]
        with _loop(builder, depth, 1) as k:
            for i in starts:
                table.prefetch(_place(builder, table_at, builder.add(k, I64(_AHEAD)), lanes, i), 1)
            places = (_place(builder, table_at, k, lanes, i) for i in starts)
            columns = [table.access(*each, side) for each in zip(places, rests, strict=True)]
            for row, b in enumerate(rows):
                factor = builder.load(x.address(_place(builder, at, b, depth, k)))
                tile.add(row, repeat(builder, factor, side), columns)
        for row, b in enumerate(rows):
            for i, n, total in zip(starts, rests, tile.row(row), strict=True):
                out.access(_place(builder, to, b, lanes, i), n, side, total)


@primitive(nothing)
def dot_products(
    builder: Any, result: Any, out: Memory, to: Any, x: Memory, at: Any,
    table: Memory, table_at: Any, samples: Any, depth: Any, lanes: Any,
) -> None:  # fmt: skip
    """out = x·tableᵀ, where x is [samples, depth] and the table is [lanes, depth]."""
    tall, width, side = 4 if x.avx512 else 1, 4, x.lanes
    whole = builder.sub(samples, builder.urem(samples, I64(tall)))
    for height, first, end in [(tall, I64(0), whole), *[(1, whole, samples)] * (tall > 1)]:
        with _loop(builder, end, height, first) as top, _loop(builder, lanes, width) as left:
            tile, rows = _Tile(builder, x, height, width), _indices(builder, top, height, end)
            lines = _indices(builder, left, width, lanes)
            with _loop(builder, depth, side) as k:
                n = builder.sub(depth, k)
                places = (_place(builder, table_at, i, depth, k) for i in lines)
                columns = [table.access(place, n, side) for place in places]
                for row, b in enumerate(rows):
                    tile.add(row, x.access(_place(builder, at, b, depth, k), n, side), columns)
            for row, b in enumerate(rows):
                for i, total in zip(lines, tile.row(row), strict=True):
                    builder.store(
                        _sum(builder, total), out.address(_place(builder, to, b, lanes, i))
                    )


@primitive(nothing)
def transpose_square(
    builder: Any, result: Any, target: Memory, to: Any, target_stride: Any,
    source: Memory, at: Any, source_stride: Any, rows: Any, columns: Any,
) -> None:  # fmt: skip
    """Transpose up to one vector's worth of rows and columns, in registers."""
    lanes = source.lanes

    def line(start: Any, stride: Any, k: int, count: Any, length: Any) -> tuple[Any, Any]:
        inside = builder.icmp_signed("<", I64(k), count)
        return builder.add(start, builder.mul(stride, I64(k))), builder.select(
            inside, length, I64(0)
        )

    square = [
        source.access(*line(at, source_stride, k, rows, columns), lanes) for k in range(lanes)
    ]
    zipped = [k // 2 + lanes * (k % 2) for k in range(2 * lanes)]
    for _ in range(lanes.bit_length() - 1):
        pairs = zip(square[: lanes // 2], square[lanes // 2 :], strict=True)
        square = [
            shuffle(builder, a, b, order)
            for a, b in pairs
            for order in (zipped[:lanes], zipped[lanes:])
        ]
    for k, vector in enumerate(square):
        target.access(*line(to, target_stride, k, columns, rows), lanes, vector)
