"""The memory that only a kernel uses."""

from array import array
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.library.sizes import VECTOR_BYTES, pieces


class Room(NamedTuple):
    """What one buffer needs.

    Attributes:
        position: That of its argument.
        size, stride: In elements of `itemsize` bytes.
        cleared: It has to begin as zeros.
    """

    position: int
    size: int
    stride: int
    itemsize: int
    cleared: bool


class Scratch(NamedTuple):
    """Some memory, and the words that refer to it, as stretches of a block of arguments."""

    memory: Tensor
    words: list[tuple[slice, "array[int]"]]


class ScratchPool:
    """Arrays that each hold some buffers, every one from the start of a cache line.

    Large ones go back to the workspace after use, unless their content is worth keeping.
    """

    def __init__(self, rooms: Sequence[Room], *, keep: bool = False) -> None:
        self._rooms = sorted(rooms)
        lines = (pieces(x.size * x.itemsize, VECTOR_BYTES) for x in self._rooms)
        *self._starts, self._bytes = accumulate((n * VECTOR_BYTES for n in lines), initial=0)
        self._keep = keep or self._bytes < workspace.SMALLEST
        self._idle: list[Scratch] = []

    def take(self, block: "array[int]") -> Scratch:
        """Also enters its buffers in a block of arguments."""
        try:
            scratch = self._idle.pop()
        except IndexError:
            scratch = self._new()
        for stretch, words in scratch.words:
            block[stretch] = words
        return scratch

    def give_back(self, scratch: Scratch) -> None:
        if self._keep:
            self._idle.append(scratch)

    def _new(self) -> Scratch:
        with torch.inference_mode(False):
            memory = workspace.empty([self._bytes // 4], torch.int32)
        stretches: list[tuple[slice, array[int]]] = []
        for room, start in zip(self._rooms, self._starts, strict=True):
            if room.cleared:
                memory[start // 4 :][: room.size * room.itemsize // 4].zero_()
            first, words = room.position, array("q")
            if stretches and stretches[-1][0].stop == first:  # Neighbours are entered together.
                before, words = stretches.pop()
                first = before.start
            words.extend([memory.data_ptr() + start, room.size, room.stride])
            stretches.append((slice(first, first + len(words)), words))
        return Scratch(memory, stretches)
