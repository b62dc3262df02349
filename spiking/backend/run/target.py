"""What the fused engine needs from a kind of device. `backend.targets` has one for each."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from spiking.backend.graph.nodes import Node
from spiking.backend.run.batched import Shortcuts
from spiking.backend.run.reference import Carried, Span, Values
from spiking.backend.schedule.part import Part


class TimeLoop(Protocol):
    """A part's loop over time, without gradients."""

    part: Part

    def __call__(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> tuple[Values, Carried]:
        """The outputs for all steps, and the last values of the lasting carries.

        A carry that is missing starts at its initial number.
        """


class Target(NamedTuple):
    """A code generator, and how to use it.

    Attributes:
        time_loop: Compiles a part for one dtype.
        outer_sum: A weight's gradient from two sequences, and the ends of its edges if it has any.
        moments: The mean and the variance of each channel of x, [steps, batch, channels, ...].
        add_centred: `(total, x, mean, slope, constant)` gives `total + (x - mean) * slope +
            constant`, with one of the last three for each channel. It may overwrite `total`.
        shortcuts: Faster forms of some operations over all steps at once.
        spike_shortcuts: The same, for a first operand that is known to be 0 or 1.
        event_driven: A whole step, whatever it does, is one kernel that follows the spikes.
        checked: Each kernel is compared with the reference engine before its first use.
    """

    time_loop: Callable[[Part, torch.dtype], TimeLoop]
    outer_sum: Callable[..., Tensor]
    moments: Callable[[Tensor], tuple[Tensor, Tensor]]
    add_centred: Callable[..., Tensor]
    shortcuts: Shortcuts
    spike_shortcuts: Shortcuts
    event_driven: bool
    checked: bool
