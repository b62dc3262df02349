"""The Triton functions that generated kernels call.

They are built from `triton.language` alone, so that they also run under Triton's interpreter. A
routine writes only the array that is its first argument, and never reads that. So all barriers can
be left to the kernel that calls it.
"""
