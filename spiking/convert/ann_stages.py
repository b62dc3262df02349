"""The modules that `from_ann` makes. Between them, the steps are folded into the batch."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, fx, nn

from spiking.convert.thresholds import power_for
from spiking.layers.block import Block
from spiking.layers.neurons import IF
from spiking.network.checks import require_count
from spiking.network.model import NeuronModel, Value


class Charged(IF):
    """It starts at a fraction of its threshold. From a half, its count of spikes is rounded."""

    charge: Value = 0.5

    def state(self) -> Mapping[str, Value]:
        return {"v": self.threshold * self.charge}


class Scaled(NeuronModel):
    """Gives spikes the size that they stand for."""

    factor: Value

    def state(self) -> Mapping[str, Value]:
        return {}

    def step(self, s: Any, dt: Tensor) -> None:
        s.r = s.input * self.factor


class Change(NeuronModel):
    """The rise of its input since the step before."""

    def state(self) -> Mapping[str, Value]:
        return {"before": 0.0}

    def step(self, s: Any, dt: Tensor) -> None:
        s.r, s.before = s.input - s.before, s.input


class Stage(nn.Module):
    """A block, for values that have the steps folded into the batch.

    Attributes:
        thresholds: If the block ends in neurons, theirs for each power of two of steps.
        charges: Likewise, the fractions of those at which the neurons start.
    """

    thresholds: Tensor
    charges: Tensor

    def __init__(self, layers: list[Any], thresholds: Tensor | None = None) -> None:
        super().__init__()
        self.block = Block(*layers)
        self.fires = thresholds is not None
        if thresholds is not None:
            self.register_buffer("thresholds", thresholds)
            self.register_buffer("charges", torch.full_like(thresholds, 0.5))
            threshold, charge = thresholds[-1], self.charges[-1]
            neurons = Charged(threshold=threshold, charge=charge, reset="subtract")
            self.block.extend([neurons, Scaled(threshold)])

    def forward(self, x: Tensor, steps: int) -> Tensor:
        if self.fires:
            neurons, scale, power = self.block[-2], self.block[-1], power_for(steps)
            # Copies, since loading a `state_dict` would otherwise write through into the tables.
            with torch.inference_mode(False):
                threshold, charge = self.thresholds[power].clone(), self.charges[power].clone()
            neurons._buffers.update(threshold=threshold, charge=charge)
            scale._buffers["factor"] = threshold
        return self.block(x.unflatten(0, (steps, -1))).flatten(0, 1)


class Converted(nn.Module):
    """What `from_ann` gives. Its layers stay in evaluation mode."""

    def __init__(self, stages: fx.GraphModule) -> None:
        super().__init__()
        self.stages = stages.eval()

    def forward(self, *inputs: Tensor, steps: int = 32) -> Any:
        """What the original gives for these inputs, as the mean over that many steps."""
        require_count("steps", steps)
        return self.stages(steps, *inputs)

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        return self


class Repeat(nn.Module):
    def forward(self, x: Tensor, steps: int) -> Tensor:
        return x.expand(steps, *x.shape).flatten(0, 1)


class Average(nn.Module):
    def forward(self, x: Tensor, steps: int) -> Tensor:
        return x.unflatten(0, (steps, -1)).mean(0)
