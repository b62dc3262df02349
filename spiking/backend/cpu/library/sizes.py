"""The sizes that kernels and the Python that launches them must agree on."""

#: One vector: a cache line, and the widest register of any processor.
VECTOR_BYTES = 64
#: A *block* is the stretch of a row that a product sums in registers.
BLOCK_BYTES = 4 * VECTOR_BYTES
#: The consecutive steps of a sample whose common events a product sums only once.
BUNDLE = 5
#: The samples that a dense product within a time loop works on at once.
TOGETHER = 8
#: How many elements ahead a kernel that streams through memory fetches it.
AHEAD = 1024
#: The bits of one integer.
WORD = 64


def pieces(size: int, each: int) -> int:
    """How many pieces of size `each` it takes to cover `size`."""
    return (size + each - 1) // each


def even_share(count: int, most: int) -> int:
    """The size of the fewest equal pieces, of at most `most`, that cover `count`."""
    return pieces(count, pieces(count, most))


def stretch_size(size: int, members: int) -> int:
    """That of each part, if a team shares a row. No two parts have a cache line in common."""
    lanes = VECTOR_BYTES // 4
    return pieces(size, members * lanes) * lanes
