"""A part's kernels with all their arguments. Nothing is ever read back to the host."""

from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor

from spiking.backend.cuda import compiler
from spiking.backend.cuda.launch.graphs import Graphs, Launch
from spiking.backend.cuda.launch.memory import Memory
from spiking.backend.cuda.launch.tiling import Grid
from spiking.backend.cuda.write.generator import Call, Code, Ownership
from spiking.backend.cuda.write.source import Kernel, Role
from spiking.backend.graph.nodes import Node
from spiking.backend.run.reference import Carried, Span, Values, evaluate
from spiking.backend.schedule.part import Part
from spiking.backend.shapes import concrete
from spiking.backend.tensors import has_values, without_autocast

#: The most steps in one CUDA graph. Capturing costs as much as launching them one by one.
GRAPH_STEPS = 32


class Binding:
    """See `run.target.Binding`."""

    def __init__(
        self,
        part: Part,
        code: Code,
        grids: Mapping[int, Grid],
        memory: Memory,
        numbers: Tensor,
        graphs: Graphs,
        span: Span,
    ) -> None:
        self._part, self._memory, self._span, self._graphs = part, memory, span, graphs
        self.outputs, self._done = memory.outputs, 0
        self._tensors = {name: memory[array] for array, name in code.source.arrays.items()}
        self._tensors["numbers"] = numbers
        self._by_sweeps = code.ownership is Ownership.SWEEP
        if self._by_sweeps:
            self._tensors["clock"] = torch.empty(2, dtype=torch.int64, device=span.device)
        self._integers = {"steps": span.steps, "batch": span.batch}
        self._integers |= {name: size for size, name in code.source.sizes.items()}
        #: Each takes the number of its step, or for a whole loop that of its first.
        self._launches = [
            self._call(each) if isinstance(each, Call) else self._kernel(each, grids[k])
            for k, each in enumerate(code.launches)
        ]
        self._replay: Launch | None = None

    def _kernel(self, kernel: Kernel, grid: Grid) -> Callable[[int], None]:
        given = {**self._integers, "members": grid.members, "count": grid.elements}
        tensors, integers = [self._tensors[name] for name in kernel.tensors], []
        for name in kernel.integers[1:]:
            array, _, kind = name.partition("_")
            integers.append(
                self._tensors[array].stride(int(kind == "pitch")) if kind else given[name]
            )
        launch = partial(compiler.launch, kernel.text, grid.programs, tensors)
        return lambda start: launch([start, *integers], grid.options)

    def _call(self, call: Call) -> Callable[[int], None]:
        node, span, result = call.node, self._span, self._memory[call.result]
        pairs = zip(node.inputs, call.operands, strict=True)
        operands = [self._memory[array].view(concrete(x.shape, span.batch)) for x, array in pairs]

        def launch(_: int) -> None:
            with torch.no_grad(), without_autocast(span.device):
                result.copy_(evaluate(node, operands, span))

        return launch

    def launch(self) -> None:
        if self._done:
            for window in self._memory.windows.values():
                window.begin(window.final())
        if self._by_sweeps:
            self._launch_by_sweeps()
        else:
            self._launches[0](self._done)
        self._done += self._span.steps

    def _launch_by_sweeps(self) -> None:
        """The last replay may run past the end, where the kernels do nothing."""
        steps, clock = self._span.steps, self._tensors["clock"]
        replays = -(-steps // GRAPH_STEPS)
        torch.arange(self._done, self._done + steps + 1, steps, out=clock)
        if self._replay is None:
            self._replay = self._some_steps(-(-steps // replays))
        for _ in range(replays):
            self._replay()

    def _some_steps(self, count: int) -> Launch:
        span, clock, launches = self._span, self._tensors["clock"], self._launches

        def steps(*numbers: int) -> None:
            for number in numbers:
                for launch in launches:
                    launch(number)

        def advance() -> None:
            steps(*range(count))
            clock[:1].add_(count)

        if not has_values(clock):
            return advance
        tensors = (*self._tensors.values(), *self._memory.tensors.values())
        key = span, count, *((x.data_ptr(), x.dtype, x.stride()) for x in tensors)
        return self._graphs.replay_of(key, advance, partial(steps, span.steps), span.device)

    def restart(self, carried: Mapping[str, Tensor]) -> None:
        for name, x in self._memory.state.items():
            if name in carried:
                x.copy_(carried[name])
        for name, window in self._memory.windows.items():
            window.begin(carried[name])
        self._done = 0

    def inputs(self) -> Values:
        return {
            array.of: x
            for array, x in self._memory.tensors.items()
            if array.role in (Role.SEQUENCE, Role.WINDOW) and isinstance(array.of, Node)
        }

    def finals(self) -> Carried:
        part, state = self._part, self._memory.state
        found = {name: window.final() for name, window in self._memory.windows.items()}
        stored = (carry for carry in part.lasting if carry.name in state)
        return found | {c.name: part.out_of_ring(c, state[c.name], self._done) for c in stored}

    def release(self) -> None:
        """PyTorch's allocator sees to that."""
