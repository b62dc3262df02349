"""Scheduling: cutting a graph into parts and planning each. Nothing here reads a tensor."""
