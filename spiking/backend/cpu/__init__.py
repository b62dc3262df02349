"""The CPU target.

`write` makes the source of a part's kernel, which calls the routines of `library`. `compiler` turns
both into machine code, and `launch` binds tensors to it and runs it.
"""
