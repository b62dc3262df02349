"""A spiking VGG: a plain chain, which is one block."""

from collections.abc import Sequence

from torch import Tensor, nn

from spiking.layers.block import Block
from spiking.models.neuron import NEURON
from spiking.network.model import NeuronModel


class SpikingVGG(nn.Module):
    """Stages of 3×3 convolution, batch norm and neurons, each stage ending in a 2×2 mean.

    Args:
        size: The height and width of an image.
        stages: The channels of each convolution of each stage.
    """

    def __init__(
        self,
        classes: int = 10,
        *,
        channels: int = 3,
        size: int = 32,
        stages: Sequence[Sequence[int]] = ((64, 64), (128, 128)),
        neuron: NeuronModel = NEURON,
    ) -> None:
        super().__init__()
        layers: list[nn.Module | NeuronModel] = []
        for stage in stages:
            for width in stage:
                conv = nn.Conv2d(channels, width, 3, padding=1, bias=False)
                layers += [conv, nn.BatchNorm2d(width), neuron]
                channels = width
            layers.append(nn.AvgPool2d(2))
            size //= 2
        self.layers = Block(*layers, nn.Flatten(), nn.Linear(channels * size**2, classes))

    def forward(self, x: Tensor) -> Tensor:
        """From [time, batch, channels, size, size]."""
        return self.layers(x)
