"""A kernel with all its arguments, which can then be launched for the cost of one call."""

from array import array
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from torch import Tensor

from spiking.backend.cpu.compiler.machine import Loaded
from spiking.backend.cpu.launch import threads, workspace
from spiking.backend.cpu.launch.scratch import Scratch, ScratchPool
from spiking.backend.cpu.launch.slots import Slot
from spiking.backend.graph.nodes import Carry, Node
from spiking.backend.run.reference import Carried, Span, Values
from spiking.backend.run.sliding import Sliding

#: The positions in a block of arguments of the counter of tasks, and of `done` and `again`.
_TASKS, _DONE, _AGAIN = 0, 2, 3


class Launch(NamedTuple):
    """All of a launch that follows from the sizes of a run.

    Attributes:
        block: The arguments, without those that are memory.
        slots: Each buffer that a call supplies, and its position in the block.
        pitches: For a window, the number of its slot and the position of its pitch.
        inputs, outputs, carries: The number of the slot of each.
    """

    code: Loaded
    threads: int
    span: Span
    block: "array[int]"
    slots: list[tuple[Slot, int]]
    pitches: list[tuple[int, int]]
    inputs: dict[Node, int]
    outputs: dict[Node, int]
    carries: dict[str, int]
    windows: list[Carry]
    window_outputs: list[Node]
    pools: list[ScratchPool]


class Binding:
    """See `run.target.Binding`."""

    def __init__(
        self, launch: Launch, values: Mapping[Node, Tensor], carried: Mapping[str, Tensor]
    ) -> None:
        self._launch, self._done = launch, 0
        self._windows: dict[str, Sliding] = {}
        for c in launch.windows:
            empty = partial(workspace.empty, dtype=launch.span.dtype)
            window = self._windows[c.name] = Sliding(c, carried[c.name], launch.span, empty)
            values = {**values, **window.views}
        self._block = block = launch.block[:]
        self._tensors = tensors = list[Tensor]()
        for slot, at in launch.slots:
            tensor, (block[at], block[at + 1], block[at + 2]) = slot.bind(values, carried)
            tensors.append(tensor)
        for k, at in launch.pitches:
            block[at] = tensors[k].stride(1)
        self._scratch: list[Scratch] = [pool.take(block) for pool in launch.pools]
        self.outputs = {x: launch.slots[k][0].value(tensors[k]) for x, k in launch.outputs.items()}
        for node in launch.window_outputs:
            self.outputs[node] = values[node]

    def launch(self) -> None:
        launch, block = self._launch, self._block
        if self._done:
            for window in self._windows.values():
                window.begin(window.final())
        threads.launch(launch.code, block, launch.threads)
        block[_DONE] = self._done = self._done + launch.span.steps
        block[_TASKS], block[_AGAIN] = 0, True

    def restart(self, carried: Mapping[str, Tensor]) -> None:
        slots = self._launch.slots
        for name, k in self._launch.carries.items():
            if name in carried:
                slots[k][0].value(self._tensors[k]).copy_(carried[name])
        for name, window in self._windows.items():
            window.begin(carried[name])
        self._block[_DONE] = self._done = 0

    def inputs(self) -> Values:
        slots = self._launch.slots
        return {x: slots[k][0].value(self._tensors[k]) for x, k in self._launch.inputs.items()}

    def finals(self) -> Carried:
        slots, tensors, done = self._launch.slots, self._tensors, self._done
        found = {
            name: slots[k][0].value(tensors[k], done) for name, k in self._launch.carries.items()
        }
        for name, window in self._windows.items():
            found[name] = window.final()
        return found

    def release(self) -> None:
        for pool, scratch in zip(self._launch.pools, self._scratch, strict=True):
            pool.give_back(scratch)
