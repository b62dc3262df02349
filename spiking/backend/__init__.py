"""The graph of variables and operations, and the engines that run it.

Data goes one way: a `Backend` collects a description, `lowering` turns it into a `Graph`,
`schedule` cuts that into parts, and a `Program` runs them. Nothing here knows what a neuron is.
"""

from spiking.backend.describe.builder import Backend
from spiking.backend.describe.symbol import Symbol
from spiking.backend.errors import FusionError, GraphError
from spiking.backend.shapes import BATCH

__all__ = ["BATCH", "Backend", "FusionError", "GraphError", "Symbol"]
