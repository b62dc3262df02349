"""Windows of past values, of which a kernel keeps each step's only once."""

from collections.abc import Callable

from torch import Tensor

from spiking.backend.graph.nodes import Carry
from spiking.backend.run.reference import Span, Values


class Sliding:
    """The array along which a window of past values moves.

    Attributes:
        views: The window before and after each step's push. They overlap.
    """

    def __init__(
        self, carry: Carry, start: Tensor, span: Span, empty: Callable[[tuple[int, int]], Tensor]
    ) -> None:
        width, size = carry.read.options["width"], start.shape[1]
        array = empty((span.batch, size + span.steps * width))
        windows = array.unfold(1, size, width).transpose(0, 1)
        self.views: Values = {carry.read: windows[:-1], carry.write: windows[1:]}
        self._first, self._last = windows[0], windows[-1]
        self.begin(start)

    def final(self) -> Tensor:
        return self._last.clone()

    def begin(self, start: Tensor) -> None:
        self._first.copy_(start.detach())
