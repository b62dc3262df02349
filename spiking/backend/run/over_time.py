"""A product with a sliding window that is on no cycle, which is a convolution over time."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from spiking.backend.graph.operations import OPERATIONS
from spiking.backend.internals import is_traced
from spiking.backend.run.batched import Shortcuts
from spiking.backend.run.reference import Carried, Span, Values
from spiking.backend.schedule.part import Part

_CONV = OPERATIONS["conv"]


@dataclass(frozen=True)
class OverTime:
    """Runs a part that is a window, its push and a product. Each step's values are kept once."""

    part: Part
    shortcuts: Shortcuts

    def run(self, values: Values, carried: Carried, span: Span) -> None:
        """Add the part's outputs, [steps, ...], to `values`, and advance `carried`."""
        [carry], (before, after, product) = self.part.carries, self.part.nodes
        width, start = before.options["width"], carried[carry.name]
        new = values[after.inputs[1]].to(span.dtype).expand(span.steps, span.batch, width)
        given = start, new.transpose(0, 1), values[product.inputs[1]]
        can_checkpoint = not is_traced() and (not new.is_meta or torch.__version__ >= "2.6")
        if _CONV in self.shortcuts or not (can_checkpoint and torch.is_grad_enabled()):
            y = self._convolved(*given)
        else:
            # PyTorch would keep the joined copy of the spikes. The backward pass only joins them
            # again: it stops before the convolution, whose result it does not need.
            y = checkpoint(self._convolved, *given, use_reentrant=False, preserve_rng_state=False)
        values[product], size = y.movedim(2, 0).to(span.dtype), start.shape[1]
        newest = given[1][:, -(size // width) :].flatten(1)
        carried[carry.name] = torch.cat([start[:, newest.shape[1] :], newest], 1)
        if {before, after} & {*self.part.outputs}:
            windows = torch.cat([start, given[1].flatten(1)], 1).unfold(1, size, width)
            values[before], values[after] = (
                windows.transpose(0, 1)[:-1],
                windows.transpose(0, 1)[1:],
            )

    def _convolved(self, start: Tensor, new: Tensor, weights: Tensor) -> Tensor:
        """[batch, post, steps], for new values of [batch, steps, pre]."""
        past, kernel = (x.unflatten(1, (-1, new.shape[2])) for x in (start, weights))
        line = torch.cat([past[:, 1:], new], 1)
        return self.shortcuts.get(_CONV, _CONV.torch)(line.mT, kernel.mT)
