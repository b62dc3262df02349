"""The neuron that deep networks mostly have."""

from spiking.layers.neurons import LIF
from spiking.learning.surrogates import ATan

#: `v = v + (input - v) / 2`, with a threshold of 1 and a reset to 0.
NEURON = LIF(2.0, drive="current", method="euler", surrogate=ATan())
