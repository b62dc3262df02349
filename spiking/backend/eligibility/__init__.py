"""Eligibility traces: the derivatives of a group's state by the weights that feed it.

`systems` finds each group's own dynamics in the graph, `filters` adds what a linear readout makes
of its spikes, `sources` has the arithmetic for each kind of weight, and `traces` runs them.
"""
