"""The sizes and options that kernels and the Python that launches them must agree on."""

#: One vector: a cache line, and the widest register of any processor.
VECTOR_BYTES = 64
#: The stretch of a row that a product sums in registers.
BLOCK_BYTES = 4 * VECTOR_BYTES
#: The consecutive steps of a sample whose common events a product sums only once.
BUNDLE = 5
#: The samples that a dense product within a time loop works on at once.
TOGETHER = 8
#: Numba's options. Kernels own no memory and use no arrays, and it compiles faster if it knows.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
