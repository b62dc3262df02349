"""Turns the models of other libraries, and ordinary networks, into modules with blocks.

No other library is imported here. Their classes are known by name.
"""
