"""Launches that are captured once as a CUDA graph, and from then on replayed."""

import functools
import warnings
from collections.abc import Callable, Hashable

import torch

Launch = Callable[[], object]
_MOST_GRAPHS = 8


class Graphs:
    """Those of one time loop, each known by all the addresses and sizes that it has captured.

    A graph holds no tensor. But PyTorch's allocator tends to give a loop the same addresses again,
    and whenever it does, the graph is right for the tensors that are there then.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, Launch] = {}
        self._has_failed = False

    def replay_of(
        self, key: Hashable, launches: Launch, warm_up: Launch, device: torch.device
    ) -> Launch:
        """A quicker way to call `launches`, or else that itself.

        Args:
            warm_up: Has everything compiled and loaded, which cannot be done during a capture.
        """
        if self._has_failed or not can_capture(device):
            return launches
        if (replay := self._known.pop(key, None)) is None:
            warm_up()
            try:
                replay = capture(launches, device)
            except RuntimeError as error:
                self._has_failed = True
                warnings.warn(
                    f"a CUDA graph could not be captured ({error}), so the kernels of that loop "
                    "are launched one by one, which is slower",
                    stacklevel=2,
                )
                return launches
        self._known[key] = replay
        if len(self._known) > _MOST_GRAPHS:
            del self._known[next(iter(self._known))]
        return replay


def can_capture(device: torch.device) -> bool:
    """Not within a capture of the user's own, which then gets the launches themselves."""
    is_real = device.type == "cuda" and torch.cuda.is_available()
    return is_real and not torch.cuda.is_current_stream_capturing()


def capture(launches: Launch, device: torch.device) -> Launch:
    """As `torch.cuda.graph` does, but without waiting for the device and emptying its cache."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(device), torch.cuda.stream(_side_stream(device)):
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            launches()
        finally:
            graph.capture_end()
    return graph.replay


@functools.cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """The default stream cannot be captured."""
    return torch.cuda.Stream(device)
