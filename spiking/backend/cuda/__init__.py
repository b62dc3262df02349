"""The CUDA engine: kernels generated for Triton, which is imported when the first is needed."""
