"""Ready networks, each a page of public parts, to use or to copy.

All take [time, batch, ...], and give class scores for each step, [time, batch, classes]. Their
`neuron` is any model; by default it is `NEURON`, the one of their papers.
"""

from spiking.models.gesture import GestureNet
from spiking.models.neuron import NEURON
from spiking.models.sew_resnet import SEWBlock, SEWResNet
from spiking.models.spikformer import Spikformer, SpikformerBlock
from spiking.models.vgg import SpikingVGG

__all__ = [
    "NEURON",
    "GestureNet",
    "SEWBlock",
    "SEWResNet",
    "Spikformer",
    "SpikformerBlock",
    "SpikingVGG",
]
