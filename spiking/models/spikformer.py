"""The Spikformer of Zhou et al. (2023): a transformer whose attention is made of spikes."""

from torch import Tensor, nn

from spiking.layers.block import Block
from spiking.models.neuron import NEURON
from spiking.network.model import NeuronModel


def _layer(before: int, after: int, neuron: NeuronModel) -> list[nn.Module | NeuronModel]:
    return [nn.Linear(before, after), nn.BatchNorm1d(after), neuron]


class SpikformerBlock(nn.Module):
    """Attention and then a perceptron, each added to its input: [time, batch, tokens, width].

    A head gives `Q Kᵀ V / 8`, with no softmax. Its neurons get twice that, which is the same as
    halving their threshold.
    """

    def __init__(
        self, width: int, heads: int, *, expansion: int = 4, neuron: NeuronModel = NEURON
    ) -> None:
        super().__init__()
        if width % heads:
            raise ValueError(f"the {heads} heads must divide the width, {width}")
        self.heads, hidden = heads, expansion * width
        self.query, self.key, self.value = (Block(*_layer(width, width, neuron)) for _ in range(3))
        self.projection = Block(neuron, *_layer(width, width, neuron))
        self.perceptron = Block(*_layer(width, hidden, neuron), *_layer(hidden, width, neuron))

    def forward(self, x: Tensor) -> Tensor:
        # To the blocks each token is a sample, so batch norm goes over the tokens too.
        tokens = x.flatten(1, 2)
        q, k, v = (
            each(tokens).view(*x.shape[:3], self.heads, -1).transpose(2, 3)
            for each in (self.query, self.key, self.value)
        )
        # With no softmax the product can begin with Kᵀ V, which does not grow with the tokens.
        attended = (q @ (k.mT @ v / 4)).transpose(2, 3).reshape(tokens.shape)
        tokens = tokens + self.projection(attended)
        return (tokens + self.perceptron(tokens)).view(x.shape)


class Spikformer(nn.Module):
    """By default Spikformer-4-384, for images of 32×32.

    Four convolutions make the tokens, and a fifth tells each where it is.

    Args:
        poolings: How many of the four are followed by halving the image.
    """

    def __init__(
        self,
        classes: int = 10,
        *,
        channels: int = 3,
        width: int = 384,
        depth: int = 4,
        heads: int = 12,
        poolings: int = 2,
        neuron: NeuronModel = NEURON,
    ) -> None:
        super().__init__()

        def convolution(before: int, after: int) -> list[nn.Module | NeuronModel]:
            return [
                nn.Conv2d(before, after, 3, padding=1, bias=False),
                nn.BatchNorm2d(after),
                neuron,
            ]

        self.patches = Block()
        for k in reversed(range(4)):
            self.patches.extend(convolution(channels, channels := width >> k))
            self.patches.extend([nn.MaxPool2d(3, 2, 1)] * (k < poolings))
        self.position = Block(*convolution(width, width))
        self.blocks = nn.Sequential(
            *(SpikformerBlock(width, heads, neuron=neuron) for _ in range(depth))
        )
        self.head = nn.Linear(width, classes)

    def forward(self, x: Tensor) -> Tensor:
        """From [time, batch, channels, height, width]."""
        x = self.patches(x)
        tokens = (x + self.position(x)).flatten(3).mT.contiguous()
        return self.head(self.blocks(tokens).mean(2))
