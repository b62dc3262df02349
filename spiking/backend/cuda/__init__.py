"""The CUDA target, through Triton, which is imported when the first kernel is needed.

`write` makes the source of a part's kernels, which call the functions of `library`. `compiler`
hands that to Triton, and `launch` binds tensors to the kernels and runs them.
"""
