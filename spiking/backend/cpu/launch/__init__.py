"""Binds tensors to the arguments of kernels, and runs these on threads."""
