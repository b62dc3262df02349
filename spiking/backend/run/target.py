"""What the fused engine needs from a kind of device. `backend.targets` has one for each."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from spiking.backend.graph.nodes import Node
from spiking.backend.run.batched import Shortcuts
from spiking.backend.run.reference import Carried, Span, Values
from spiking.backend.schedule.part import Part


class Binding(Protocol):
    """A time loop with all its memory, ready to be launched any number of times.

    Each launch goes on from the state that the one before has left, reads the same memory for its
    inputs, and writes over the same outputs.
    """

    @property
    def outputs(self) -> Values:
        """For all the steps of a launch."""

    def launch(self) -> None: ...

    def restart(self, carried: Mapping[str, Tensor]) -> None:
        """Go on from these values of the lasting carries. Learned ones are left out."""

    def inputs(self) -> Values:
        """The memory that it reads. Where that is a copy of what it was given, it can be stale."""

    def finals(self) -> Carried:
        """The lasting carries, which a further launch may change."""

    def release(self) -> None:
        """Let others have its working memory. It must not be launched again."""


class TimeLoop(Protocol):
    """A part's loop over time, without gradients."""

    part: Part

    def bind(
        self, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
    ) -> Binding:
        """A carry that is missing starts at its initial number."""


#: Compiles a part for one dtype. Equal ways give the same kernels.
Way = Callable[[Part, torch.dtype], TimeLoop]


def run_once(
    loop: TimeLoop, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor], span: Span
) -> tuple[Values, Carried]:
    """The outputs for all steps, and the last values of the lasting carries."""
    binding = loop.bind(values, carried, span)
    binding.launch()
    binding.release()
    return binding.outputs, binding.finals()


class Target(NamedTuple):
    """A code generator, and how to use it.

    Attributes:
        ways: Those that might be the fastest for a part at a batch size, the likeliest first.
        manner: How a part's kernel runs, in a few words.
        outer_sum: A weight's gradient from two sequences, and the ends of its edges if it has any.
        moments: The mean and the variance of each channel of x, [steps, batch, channels, ...].
        add_centred: `(total, x, mean, slope, constant)` gives `total + (x - mean) * slope +
            constant`, with one of the last three for each channel. It may overwrite `total`.
        uniform: For a shape and a device, the float32 numbers that `torch.rand` would draw.
        shortcuts: Faster forms of some operations over all steps at once.
        spike_shortcuts: The same, for a first operand that is known to be 0 or 1.
        joins_all: Any neighbours may share a kernel, whatever they do.
        reads_half: Kernels take and give sequences in half precision.
        checked: Each way is compared with the reference engine before its first use, and if several
            agree with it, they are timed.
    """

    ways: Callable[[Part, int], Sequence[Way]]
    manner: Callable[[Part], str]
    outer_sum: Callable[..., Tensor]
    moments: Callable[[Tensor], tuple[Tensor, Tensor]]
    add_centred: Callable[..., Tensor]
    uniform: Callable[..., Tensor]
    shortcuts: Shortcuts
    spike_shortcuts: Shortcuts
    joins_all: bool
    reads_half: bool
    checked: bool
