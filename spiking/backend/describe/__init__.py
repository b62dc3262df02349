"""Describing: the parts of a network add variables and operations, which become a graph."""
