"""The spike-element-wise (SEW) ResNet of Fang et al. (2021), whose shortcuts add spikes."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from spiking.layers.block import Block
from spiking.models.neuron import NEURON
from spiking.network.model import NeuronModel


def _conv_norm(before: int, after: int, size: int, stride: int = 1) -> list[nn.Module]:
    conv = nn.Conv2d(before, after, size, stride, padding=size // 2, bias=False)
    nn.init.kaiming_normal_(conv.weight, mode="fan_out")
    # With channels last in a weight, a block hands its result on in that order, which is faster.
    return [conv.to(memory_format=torch.channels_last), nn.BatchNorm2d(after)]


class SEWBlock(nn.Module):
    """Convolution, batch norm and neurons, twice; their spikes are added to the shortcut's."""

    def __init__(
        self, before: int, after: int, *, stride: int = 1, neuron: NeuronModel = NEURON
    ) -> None:
        super().__init__()
        self.body = Block(
            *_conv_norm(before, after, 3, stride), neuron, *_conv_norm(after, after, 3), neuron
        )
        same = stride == 1 and before == after
        self.shortcut = (
            nn.Identity() if same else Block(*_conv_norm(before, after, 1, stride), neuron)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.body(x) + self.shortcut(x)


class SEWResNet(nn.Module):
    """By default SEW-ResNet-18.

    Args:
        depths: The blocks of each stage. Each stage after the first halves the image, and doubles
            the channels.
        width: The channels of the first stage.
        small_images: Begin with a 3×3 convolution, as for CIFAR-10, and not by shrinking the image
            to a quarter.
    """

    def __init__(
        self,
        classes: int = 1000,
        *,
        channels: int = 3,
        depths: Sequence[int] = (2, 2, 2, 2),
        width: int = 64,
        small_images: bool = False,
        neuron: NeuronModel = NEURON,
    ) -> None:
        super().__init__()
        if small_images:
            self.stem = Block(*_conv_norm(channels, width, 3), neuron)
        else:
            self.stem = Block(*_conv_norm(channels, width, 7, 2), neuron, nn.MaxPool2d(3, 2, 1))
        self.blocks = nn.Sequential()
        for stage, depth in enumerate(depths):
            for k in range(depth):
                stride = 2 if stage and not k else 1
                self.blocks.append(SEWBlock(width, width * stride, stride=stride, neuron=neuron))
                width *= stride
        self.head = nn.Linear(width, classes)

    def forward(self, x: Tensor) -> Tensor:
        """From [time, batch, channels, height, width]."""
        positions = self.blocks(self.stem(x)).flatten(3).mT  # This keeps the gradient's order too.
        return self.head(positions.mean(2))
