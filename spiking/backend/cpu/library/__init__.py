"""What is compiled into kernels, in the subset of Python that `compiler` takes. It has no torch.

Arrays are flat, so a routine is told their sizes. An argument such as `x[at:]` is the array from
that element on. An *event* is an element that is not zero.
"""
