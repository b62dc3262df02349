"""The network of Fang et al. (2021) for gestures that an event camera has recorded."""

from torch import Tensor, nn

from spiking.layers.block import Block
from spiking.models.neuron import NEURON
from spiking.network.model import NeuronModel


class GestureNet(nn.Module):
    """Convolution, batch norm, neurons and a 2×2 maximum, `depth` times; then two linear layers.

    Each class has `voters` output neurons, whose mean is its score.

    Args:
        size: The height and width of a frame.
        width: The channels of each convolution.
        dropout: Before each linear layer, with one mask for all steps.
    """

    def __init__(
        self,
        classes: int = 11,
        *,
        channels: int = 2,
        size: int = 128,
        width: int = 128,
        depth: int = 5,
        hidden: int = 512,
        voters: int = 10,
        dropout: float = 0.5,
        neuron: NeuronModel = NEURON,
    ) -> None:
        super().__init__()
        self.features, self.voters = Block(), voters
        for before in [channels, *[width] * (depth - 1)]:
            conv = nn.Conv2d(before, width, 3, padding=1, bias=False)
            self.features.extend([conv, nn.BatchNorm2d(width), neuron, nn.MaxPool2d(2)])
        self.classifier = Block(
            nn.Flatten(),
            nn.Dropout(dropout),
            nn.Linear(width * (size >> depth) ** 2, hidden),
            neuron,
            nn.Dropout(dropout),
            nn.Linear(hidden, classes * voters),
            neuron,
        )

    def forward(self, x: Tensor) -> Tensor:
        """From frames of events, [time, batch, channels, size, size]."""
        return self.classifier(self.features(x)).unflatten(-1, (-1, self.voters)).mean(-1)
