"""A network that is bound to memory: the way from frames to its replay, and from there to outputs.

A step of a small network is over in a microsecond, so all of this is written to make few calls.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import Tensor

from spiking.backend.graph.operations import TENSOR
from spiking.backend.internals import may_autocast
from spiking.backend.run.program import Program
from spiking.backend.run.reference import Span
from spiking.backend.run.replay import Replay
from spiking.network import arguments
from spiking.network.compiled import Compiled
from spiking.network.network import Network
from spiking.network.state import as_output
from spiking.network.watch import Watch

Frames = Mapping[str, Tensor]


class Bound:
    """For frames like those that it is given, which have been checked.

    Attributes:
        intervals: Those of the periodic functions, in steps.
        starts_at_random: Its values at rest were drawn when it was bound, and serve only once.
        checks_stability: Some constants of Euler's method may change as it runs.
    """

    def __init__(
        self,
        network: Network,
        compiled: Compiled,
        program: Program,
        start: Mapping[str, Tensor],
        span: Span,
        frames: Frames,
    ) -> None:
        self.compiled, self.replay = compiled, Replay(program, start, span)
        self._network, self._program, self._span = network, program, span
        self.intervals = [each.every for each in program.graph.periodic if each.every]
        self.starts_at_random = bool(program.statics.random)
        self.checks_stability = bool(compiled.stability.changing) and span.device.type == "cpu"

        memory = self.replay.inputs
        used = {name: x for name, x in compiled.sources.items() if name in memory}
        plain = {x.path: name for name, x in used.items() if x.path in frames and not x.encoder}
        self._encoded = {name: x for name, x in used.items() if x.path not in plain}
        #: For each input: its path, what its frames are like, and where a plain one goes.
        self._inputs = [
            (path, (x.shape, x.dtype, x.device), memory[plain[path]][0] if path in plain else None)
            for path, x in frames.items()
        ]
        self._to_encode: dict[str, Tensor] = {}
        self._readouts: dict[str, Callable[[], Tensor]] = {}

        self._settings = network.engine, compiled.modes(), may_autocast()
        leaves = (x.options["fetch"]() for x in program.statics.nodes if x.op is TENSOR)
        self._watch = Watch(network, leaves)
        self._changes_tensors = program.changes_tensors()

    def is_current(self) -> bool:
        compiled = self.compiled
        settings = self._network.engine, compiled.modes(), may_autocast()
        return settings == self._settings and self._watch.is_current() and compiled.is_current()

    def is_due(self, step: int) -> bool:
        """Whether a periodic function comes after that many steps."""
        return any(step % every == 0 for every in self.intervals)

    def take(self, x: Any) -> bool:
        """Take the frames for the next step, and say whether they are like those before."""
        by_name = isinstance(x, dict)
        if len(self._inputs) != (len(x) if by_name else x is not None):
            return False
        for path, kind, memory in self._inputs:
            frame = x.get(path) if by_name else x
            if not isinstance(frame, Tensor):
                if frame is None or isinstance(frame, Mapping):
                    return False
                frame = arguments.as_input(frame, path, self._span.device)
            if (frame.shape, frame.dtype, frame.device) != kind:
                return False
            if memory is None:
                self._to_encode[path] = frame.detach()
            else:
                memory.copy_(frame.detach() if frame.requires_grad else frame)
        return True

    def step(self, step: int) -> Any:
        feeds = None
        if self._encoded:
            dt = self._network.dt
            feeds = arguments.feeds_of(self._encoded, self._to_encode, self._span, dt, step)
        self.replay.launch(feeds)
        if self._changes_tensors:  # What the step itself has done to them is no news.
            self._watch.accept()
        if not self._readouts:
            self._readouts = {path: self._reader(path) for path in self.compiled.outputs}
        outputs = {}
        for path, read in self._readouts.items():
            outputs[path] = read()
        return as_output(outputs)

    def _reader(self, path: str) -> Callable[[], Tensor]:
        """What gives a readout's result, from the memory that the first launch has bound."""
        node = self._program.recorded[self.compiled.wanted[path][0]]
        value = self.replay.values[node][0] if node.varying else self.replay.values[node]
        result = partial(
            self.compiled.outputs[path].result_from_variable, value, 1, self._network.dt
        )
        if result() is value and value.is_contiguous():
            return value.clone
        return lambda: result().contiguous().clone()
