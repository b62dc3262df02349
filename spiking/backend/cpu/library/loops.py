"""How the work of a time loop is shared out among threads."""

from dataclasses import replace
from typing import Any

from spiking.backend.cpu.compiler.flow import counting
from spiking.backend.cpu.compiler.kernels import tasks
from spiking.backend.cpu.compiler.values import smallest
from spiking.backend.cpu.library.sizes import pieces


def shares(batch: int, samples: int, size: int, lanes: int) -> Any:
    """A loop over tasks of that many samples and lanes, each as the range of both."""
    across = pieces(size, lanes)

    def ranges(task: int) -> tuple[int, int, int, int]:
        b, i = task // across * samples, task % across * lanes
        return b, smallest(b + samples, batch), i, smallest(i + lanes, size)

    return replace(tasks(pieces(batch, samples) * across), item=ranges)


def tiles(first: int, last: int, task_samples: int, samples: int) -> Any:
    """A loop over the tiles of a task: the range of each, and its way to the task's own places."""
    own = first // task_samples * samples
    return replace(
        counting(first, last, samples), item=lambda b: (b, smallest(b + samples, last), own - b)
    )


def onward(stride: int, left: int, steps: int, tile: int) -> int:
    """The way to an element's next step; or if none is `left`, to the next tile's first."""
    return stride + (left == 0) * (tile - steps * stride)
