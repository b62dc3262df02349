"""A small compiler from Python to machine code, through LLVM. It imports no torch.

A kernel is compiled by *running* its source. Its arguments are stand-ins (`values`, `arrays`) whose
operators write LLVM instructions (`ir`) instead of computing, while plain Python numbers, tuples
and lists are worked out on the spot. `translator` supplies the branches and loops, `machine` has
LLVM optimise the result, and `loading` keeps it on disk.

What kernels and routines may use:

- Whole numbers (64 bits), reals and vectors of them, and flat arrays. `x[start:]` is a view.
- `if`, `while`, `break`, `continue`, `return`, `and`, `or`, `not`, `min` and `max`.
- `for` over a `range` or another `Loop`, which is a loop in the machine code. Over anything else it
  is unrolled, and so is every comprehension.
- Other functions. A plain one or a `routine` is inlined, and one that is `Linked` is called.
- A name keeps its type. One that is first assigned in a loop ends with that loop.
"""
