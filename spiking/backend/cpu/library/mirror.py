"""A learned matrix in two orders, so that neither learning nor the product has to cross memory.

Rules work on the weights as they are, [post, pre], where a post spike selects a row. A product
wants the *mirror*, [pre, post], where a pre spike selects one. Copying each change to both would
cost more than the change, so a `Ledger` notes which of the two is ahead, and where. The mirror is
kept from run to run, and what has been done to the weights in between shows in their fingerprints.

Each routine begins with the weights, the mirror, the ledger, and the sizes of the weights.
"""

from typing import Any

from spiking.backend.cpu.compiler.arrays import Array, Int32s, Int64s, Reals
from spiking.backend.cpu.compiler.kernels import Linked
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import vector
from spiking.backend.cpu.library.events import all_finite, count_events, list_events, sum_rows
from spiking.backend.cpu.library.fingerprint import fingerprint
from spiking.backend.cpu.library.functions import multiply_add
from spiking.backend.cpu.library.marks import age, is_marked, mark, marked, room_for_marks
from spiking.backend.cpu.library.memory import vector_lanes
from spiking.backend.cpu.library.tiles import dot_products, transpose_square

#: With more than one event in this many inputs, a product reads the weights and not the mirror.
_DENSE = 8
#: Transposing all rows costs as much as copying one in this many by itself.
_WHOLE = 4
#: Products spend this many times the cost of refreshing the mirror on going round it, before they
#: do refresh it. Rows that go on learning would be out of date again at once.
_PATIENCE = 4
_FINITE, _SPENT = 0, 1


class Ledger:
    """The parts of an array of `room_for_ledger` integers, which begins as zeros.

    Attributes:
        prints: The fingerprint of each row as the mirror has it; 0 if not known, or not finite.
        rows: The marks of the rows that are out of date in the mirror.
        columns: Those of the columns that are out of date in the weights, apart from these rows.
    """

    def __init__(self, words: Array, rows: int) -> None:
        self.prints = words[_SPENT + 1 :]
        self.rows = self.prints[rows:]
        self.columns = self.rows[room_for_marks(rows) :]


def room_for_ledger(rows: int, lanes: int) -> int:
    return _SPENT + 1 + rows + room_for_marks(rows) + room_for_marks(lanes)


@Linked
def open_mirror(weights: Reals, mirror: Reals, words: Int64s, rows: int, lanes: int) -> None:
    """Find the rows that have changed since the mirror was last used."""
    ledger = Ledger(words, rows)
    words[_FINITE] = True
    for j in range(rows):
        if fingerprint(weights[j * lanes :], lanes) != ledger.prints[j]:
            mark(ledger.rows, j)
            words[_FINITE] &= all_finite(weights[j * lanes :], lanes)


@Linked
def close_mirror(
    weights: Reals, mirror: Reals, words: Int64s, rows: int, lanes: int, remember: int
) -> None:
    """Bring the weights up to date, and perhaps take the fingerprints that are missing."""
    ledger = Ledger(words, rows)
    if ledger.columns[0]:
        for j in range(rows):
            open_row(weights, mirror, words, rows, lanes, j)
            ledger.prints[j] = 0
        age(ledger.columns)
    for j in range(rows if remember else 0):
        if not ledger.prints[j] and not is_marked(ledger.rows, j):
            row = weights[j * lanes :]
            ledger.prints[j] = fingerprint(row, lanes) * all_finite(row, lanes)


def stale_rows(weights: Array, mirror: Array, words: Array, rows: int, lanes: int) -> Any:
    """A loop over those that are out of date in the mirror."""
    return marked(Ledger(words, rows).rows)


@routine
def open_row(weights: Array, mirror: Array, words: Array, rows: int, lanes: int, j: int) -> None:
    """Bring a row of the weights up to date, before it is read."""
    ledger = Ledger(words, rows)
    if not is_marked(ledger.rows, j):
        for i in marked(ledger.columns):
            weights[j * lanes + i] = mirror[i * rows + j]


def changed_row(weights: Array, mirror: Array, words: Array, rows: int, lanes: int, j: int) -> None:
    mark(Ledger(words, rows).rows, j)


def changed_column(
    weights: Array, mirror: Array, words: Array, rows: int, lanes: int, i: int
) -> None:
    """It has been changed in the mirror, which had been refreshed."""
    mark(Ledger(words, rows).columns, i)


@Linked
def refresh_mirror(weights: Reals, mirror: Reals, words: Int64s, rows: int, lanes: int) -> None:
    ledger, side = Ledger(words, rows), vector_lanes()
    if _WHOLE * ledger.rows[0] > rows:
        close_mirror(weights, mirror, words, rows, lanes, False)
        for j in range(0, rows, side):
            for i in range(0, lanes, side):
                source = weights[j * lanes + i :]
                transpose_square(mirror[i * rows + j :], rows, source, lanes, rows - j, lanes - i)
    else:
        for j in marked(ledger.rows):
            for i in range(lanes):
                mirror[i * rows + j] = weights[j * lanes + i]
    for j in marked(ledger.rows):
        ledger.prints[j] = 0
    age(ledger.rows)
    words[_SPENT] = 0


@Linked
def mirrored_product(
    weights: Reals, mirror: Reals, words: Int64s, rows: int, lanes: int,
    out: Reals, pitch: int, x: Reals, samples: int, index: Int32s, value: Reals,
) -> None:  # fmt: skip
    """out = x·weightsᵀ, where the samples of `out` lie `pitch` apart.

    Rows that are out of date in the mirror are summed one by one, but in the same order. So not
    even the rounding depends on the state of the mirror.
    """
    ledger, count = Ledger(words, rows), list_events(x, lanes, index, value)
    events = count + count_events(x[lanes:], (samples - 1) * lanes)
    if not words[_FINITE] or _DENSE * events > samples * lanes:
        close_mirror(weights, mirror, words, rows, lanes, False)
        dot_products(out, pitch, x, weights, samples, lanes, rows)
        return
    words[_SPENT] += events * ledger.rows[0]
    if words[_SPENT] > _PATIENCE * lanes * min(ledger.rows[0], rows // _WHOLE):
        refresh_mirror(weights, mirror, words, rows, lanes)
    for b in range(samples):
        if b:
            count = list_events(x[b * lanes :], lanes, index, value)
        sum_rows(out[b * pitch :], mirror, rows, rows, count, index, value)
        for j in marked(ledger.rows):
            total = vector(0, 1)
            for e in range(count):
                total = multiply_add(weights[j * lanes + index[e]], value[e], total)
            out[b * pitch + j] = total
