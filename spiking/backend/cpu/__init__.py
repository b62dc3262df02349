"""The CPU engine: kernels generated for Numba. Numba is imported when the first is needed."""
