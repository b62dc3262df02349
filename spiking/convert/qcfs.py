"""`QCFS`: the activation that makes a network ready to run in very few steps."""

import torch
from torch import Tensor, nn

from spiking.network.checks import require_count, require_plain_number, require_positive


class QCFS(nn.Module):
    """The staircase of Bu et al., to train with in place of a ReLU:

        top * clamp(floor(x * levels / top + 0.5) / levels, 0, 1)

    That is just the mean output of the neuron that `from_ann` makes of it, over `levels` steps of
    a steady input. The gradient passes through the rounding as if that were not there.

    Args:
        top: The first value of the parameter `top`, which is learned, and becomes the threshold.
    """

    def __init__(self, levels: int = 4, *, top: float = 2.0) -> None:
        super().__init__()
        require_count("levels", levels)
        require_plain_number("top", top)
        require_positive("top", top)
        self.levels, self.top = levels, nn.Parameter(torch.tensor(float(top)))

    def forward(self, x: Tensor) -> Tensor:
        height = nn.functional.hardtanh(x * (self.levels / self.top), 0, self.levels)
        with torch.no_grad():
            rounding = (height + 0.5).floor_().sub_(height)
        return (height + rounding) * (self.top / self.levels)

    def extra_repr(self) -> str:
        return str(self.levels)
