"""Writes the source of the kernel that runs a part of the graph through time."""
