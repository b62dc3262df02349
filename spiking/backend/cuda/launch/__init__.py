"""Launches the kernels, and calls PyTorch for what they leave to it."""
