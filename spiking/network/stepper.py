"""One network of a `Stream`: bound once, and again whenever something about it has changed."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from spiking.backend.describe.compensation import LOW
from spiking.backend.eligibility.traces import BY
from spiking.backend.graph.operations import MODULE
from spiking.backend.internals import is_traced, may_autocast
from spiking.backend.run.reference import Span
from spiking.backend.shapes import per_sample
from spiking.backend.tensors import has_values
from spiking.network import arguments, derived
from spiking.network.bound import Bound, Frames
from spiking.network.compiled import Compiled
from spiking.network.network import Network
from spiking.network.state import Result, State, as_output

#: The steps between two looks at whether Euler's method is still stable.
_STABILITY_INTERVAL = 1024


class Stepper:
    """Each `advance` does what a run of one step would, from where the last one stopped."""

    def __init__(self, network: Network, state: State) -> None:
        self.network, self._state, self._steps = network, state, state.step
        self._bound: Bound | None = None
        #: Whether the state is in the bound program, rather than in `_state`.
        self._is_ahead = False

    @property
    def state(self) -> State:
        if self._is_ahead and self._bound:
            carried = self._bound.compiled.lasting(self._bound.replay.state())
            self._state, self._is_ahead = State(carried, step=self._steps), False
        return self._state

    @state.setter
    def state(self, state: State) -> None:
        self.unbind()
        self._state, self._steps = state, state.step

    def unbind(self) -> None:
        """Have the next step take on the network as it is then."""
        if self._bound:
            self._state = self.state
            self._bound.replay.release()
            self._bound = None

    def reset(self, samples: Tensor | None) -> None:
        """Put the samples of a mask back to rest; or for None, all that there is."""
        state = State({}) if samples is None else self._with_rested(samples)
        self._state, self._steps, self._is_ahead = state, state.step, False
        if self._bound and self._bound.is_current() and not self._bound.starts_at_random:
            self._bound.replay.restart(state.with_low_parts())
        else:
            self.unbind()

    def advance(self, x: Any, batch_size: int | None = None) -> Any:
        """From a frame, or a dict of them, to the readouts' values without a time axis."""
        bound, step = self._bound, self._steps
        if not (bound and bound.is_current() and bound.take(x)):
            self.unbind()
            x = self._checked(self.network.compiled_form(x), x)
            if bound := self._bind(x, batch_size):
                bound.take(x)
            self._bound = bound
        if not bound or (bound.intervals and bound.is_due(step + 1)):
            return self._step_by_running(x, batch_size)
        output = bound.step(step)
        self._steps, self._is_ahead = step + 1, True
        if step % _STABILITY_INTERVAL == 0 and bound.checks_stability:
            bound.compiled.stability.after_run(self.state)
        return output

    def takes_as_step(self, x: Any) -> bool:
        """Whether it is the one input of a run of one step."""
        compiled = self._bound.compiled if self._bound else self.network.compiled_form(x)
        axis, inputs = int(self.network.batch_first), compiled.inputs.values()
        is_plain = isinstance(x, Tensor) and [group.encoder for group in inputs] == [None]
        return is_plain and x.ndim > 2 and x.shape[axis] == 1

    def step_as_run(self, x: Tensor) -> Any:
        """`advance`, from and to what a run would have."""
        axis = int(self.network.batch_first)
        output = self.advance(x.squeeze(axis))
        return self._with_traces(output, lambda y: y.unsqueeze(axis))

    def _with_traces(self, output: Any, change: Callable[[Tensor], Tensor]) -> Any:
        """The output, with a change to those of its values that a run gives for every step."""
        wanted = (self._bound.compiled if self._bound else self.network.compiled_form()).wanted
        outputs = output if isinstance(output, dict) else dict.fromkeys(wanted, output)
        return as_output({k: change(y) if wanted[k][1] else y for k, y in outputs.items()})

    def run(self, x: Any, **options: Any) -> Result:
        """Go on by an ordinary run, which may have any length."""
        options["state"] = self.state
        with torch.no_grad():
            result = self.network.run(x, **options)
        self.state = result.state
        return result

    def _step_by_running(self, x: Any, batch_size: int | None) -> Any:
        compiled, axis = self.network.compiled_form(x), int(self.network.batch_first)
        timed = {
            path: frame if compiled.inputs[path].encoder else frame.unsqueeze(axis)
            for path, frame in self._checked(compiled, x).items()
        }
        output = self.run(timed or None, steps=1, batch_size=batch_size).output
        return self._with_traces(output, lambda y: y.squeeze(axis))

    def _checked(self, compiled: Compiled, x: Any) -> dict[str, Tensor]:
        _, device = self.network.kind_of_run(compiled.parameters(), x)
        x = None if isinstance(x, dict) and not x else x
        return arguments.gather_inputs(x, compiled.inputs, device, arguments.FRAME)

    def _bind(self, frames: Frames, batch_size: int | None) -> Bound | None:
        """None if the next step has to be a run of its own."""
        network, state = self.network, self._state
        compiled = network.compiled_form(frames)
        dtype, device = network.kind_of_run(compiled.parameters(), frames)
        sizes = {f"the input {path!r}": len(frame) for path, frame in frames.items()}
        try:
            batch = arguments.count_samples(sizes, state, compiled.state, batch_size)
            span = Span(1, batch, arguments.working_dtype(dtype), device)
            arguments.starting_values(state, compiled.state, {}, span)
        except ValueError as error:
            raise ValueError(f"{error}; reset() starts a stream afresh") from None
        if not _can_bind(network, compiled, dtype):
            return None
        # Compensating from the first step spares a stream the pause for a new kernel later.
        program = compiled.program((), network.engine, dtype, device, horizon=math.inf, stream=True)
        is_due = any((self._steps + 1) % (each.every or 1) == 0 for each in program.graph.periodic)
        if is_due or any(node.op is MODULE for node in program.statics.nodes):
            return None
        program.footprint.check(span)
        start = arguments.starting_values(state, compiled.state, program.graph.carries, span)
        with derived.once():
            compiled.check_values()
            return Bound(network, compiled, program, start, span, frames)

    def _with_rested(self, samples: Tensor) -> State:
        """What the samples share stays as it is."""
        state, rested = self.state, {}
        compiled = self._bound.compiled if self._bound else self.network.compiled_form()
        for name, x in state.with_low_parts().items():
            if BY in name:  # A stream has no gradients.
                continue
            carry = compiled.state.get(name.removesuffix(LOW))
            if carry is None or not per_sample(carry.read.shape):
                rested[name] = x
                continue
            batch = x.shape[-len(carry.read.shape)]
            if batch != len(samples):
                raise ValueError(f"the mask is for {len(samples)} samples, but there are {batch}")
            mask = samples.to(x.device).view(-1, *[1] * (len(carry.read.shape) - 1))
            rest = 0 if name.endswith(LOW) else compiled.at_rest(name, x)
            rested[name] = torch.where(mask, rest, x)
        return State(rested, step=state.step)


def _can_bind(network: Network, compiled: Compiled, dtype: torch.dtype) -> bool:
    """In training mode, a derived tensor may be a new one in every run."""
    tensors = [*network.parameters(), *network.buffers()]
    return not (
        compiled.hooked_outputs
        or (compiled.has_derived_tensors and network.training)
        or dtype is not arguments.working_dtype(dtype)
        or any(x.dtype is not dtype for x in compiled.learned())
        or any(x.is_inference() or not has_values(x) for x in tensors)
        or may_autocast()
        or is_traced()
    )
