"""Binds tensors to the kernels and launches them."""
