"""A product with a sliding window that is on no cycle, which is a convolution over time."""

from dataclasses import dataclass

import torch

from spiking.backend.graph.operations import OPERATIONS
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
        line = torch.cat([start[:, width:].unflatten(1, (-1, width)), new.transpose(0, 1)], 1)
        kernel = values[product.inputs[1]].unflatten(1, (-1, width))
        y = self.shortcuts.get(_CONV, _CONV.torch)(line.mT, kernel.mT)
        values[product] = y.movedim(2, 0).to(span.dtype)
        carried[carry.name] = line.flatten(1)[:, -start.shape[1] :].clone()
        if {before, after} & {*self.part.outputs}:
            whole = torch.cat([start[:, :width], line.flatten(1)], 1)
            windows = whole.unfold(1, start.shape[1], width).transpose(0, 1)
            values[before], values[after] = windows[:-1], windows[1:]
