"""One run of a network, and all about it that later runs with like arguments can reuse."""

from collections.abc import Hashable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.backend.describe.compensation import horizon_of
from spiking.backend.internals import may_autocast
from spiking.backend.run.reference import Span
from spiking.backend.shapes import per_sample
from spiking.backend.tensors import without_cached_casts
from spiking.network import arguments, derived
from spiking.network.compiled import Compiled
from spiking.network.hooks import after_hooks, after_pre_hooks
from spiking.network.state import Result, State, as_output

#: Up to this many steps, storing the state is a noticeable share of a run's traffic.
_SHORT = 64
_MOST_CALLS = 64
_NOTHING = nullcontext()
_KIND, _FORM = attrgetter("dtype", "device"), attrgetter("shape", "dtype", "device", "layout")


class Options(NamedTuple):
    """Those of `Network.run` that are no tensors.

    Attributes:
        padded: There are `lengths`.
        closed: Nobody wants the state afterwards.
    """

    steps: int | None
    duration: float | None
    record: tuple[str, ...]
    batch_size: int | None
    padded: bool
    closed: bool
    events: tuple[str, ...] = ()
    eligibility: bool = False


def call_for(network: Any, x: Any, state: State, options: Options) -> "Call":
    """Arguments are checked only if their shapes or kinds, or the network's modes, are new."""
    compiled = network.compiled_form(x)
    try:
        key = _key(network, compiled, x, state, options)
        call = compiled.calls.get(key)
    except (AttributeError, TypeError):  # They are arrays, symbolic sizes, or plain wrong.
        return Call(network, compiled, x, state, options)
    if call is None or call.horizon != horizon_of(state.step + call.span.steps):
        if len(compiled.calls) >= _MOST_CALLS:
            compiled.calls.clear()
        call = compiled.calls[key] = Call(network, compiled, x, state, options)
    return call


def _key(network: Any, compiled: Compiled, x: Any, state: State, options: Options) -> Hashable:
    given = () if x is None else (*x, *map(_FORM, x.values())) if type(x) is dict else _FORM(x)
    kinds = map(_KIND, compiled.parameters() or network.buffers())
    settings: tuple[object, ...] = network.engine, network.batch_first, compiled.modes()
    settings += compiled.trainable() if options.eligibility else ()
    return given, options, *settings, *kinds, *state._tensors, *map(_FORM, state._tensors.values())


class Call:
    """The program for some arguments, which have been checked.

    Attributes:
        horizon: The step up to which that program is right.
    """

    def __init__(
        self, network: Any, compiled: Compiled, x: Any, state: State, options: Options
    ) -> None:
        self._compiled, self._dt, self._record = compiled, network.dt, options.record
        self._outer, device = network.kind_of_run(compiled.parameters(), x)
        self._axes = arguments.axes_of(network.batch_first)
        inputs = compiled.inputs
        tensors = arguments.gather_inputs(x, inputs, device, self._axes)
        sizes = arguments.batch_sizes(tensors, inputs)
        self.span = span = Span(
            arguments.count_steps(tensors, inputs, options.steps, options.duration, network.dt),
            arguments.count_samples(sizes, state, compiled.state, options.batch_size),
            arguments.working_dtype(self._outer),
            device,
        )
        # Padding and hooks need a readout's whole input, where otherwise its kernel reduces that.
        self._traced = compiled.outputs.keys() if options.padded else compiled.hooked_outputs
        traces = [compiled.outputs[x].traced_variable() for x in sorted(self._traced)]
        self._events = options.events
        in_full = {*options.record, *traces, *(x for x, whole in compiled.wanted.values() if whole)}
        if both := in_full.intersection(options.events):
            raise ValueError(
                f"{both.pop()!r} is wanted in full, by record= or by a readout, so nothing is "
                "saved by record_events=; use .to_sparse() on that"
            )
        self.horizon = horizon_of(state.step + span.steps)
        self._eligibility = None
        if options.eligibility:
            self._eligibility = compiled.eligibility(network.engine, span.dtype, device)
            self._eligibility.check(span, state._tensors)
        self._program = program = compiled.program(
            [*options.record, *options.events, *traces],
            network.engine,
            span.dtype,
            device,
            horizon=self.horizon,
            closed=options.closed and span.steps <= _SHORT,
            as_events=options.events,
            traces=self._eligibility,
        )
        program.footprint.check(span)
        start = self._starting_values(state)
        #: Whether the arguments are already as the program takes them.
        self._state_fits = _are_same(start, state._tensors)
        self._input = next((path for path, each in tensors.items() if each is x), None)

    def run(self, x: Any, state: State, lengths: Any, recompute: bool) -> Result:
        compiled, span = self._compiled, self.span
        live = arguments.live_steps(lengths, span) if self._traced or lengths is not None else None
        start = state._tensors if self._state_fits else self._starting_values(state)
        tensors = (
            {self._input: x}
            if self._input
            else arguments.gather_inputs(x, compiled.inputs, span.device, self._axes)
        )
        feeds = arguments.feeds_of(compiled.sources, tensors, span, self._dt, state.step)
        with self._setting():
            compiled.check_values()
            run = partial(self._program.run, feeds, step=state.step, span=span, recompute=recompute)
            traces = self._eligibility
            recorded, carried = (
                traces.run(run, start, state._tensors, span) if traces else run(start)
            )
            if compiled.stability.changing and span.device.type == "cpu":
                compiled.stability.after_run(carried)

        outputs = {}
        for path, output in compiled.outputs.items():
            name, every_step = compiled.wanted[path]
            if live is not None and path in self._traced:
                trace = after_pre_hooks(output, recorded[output.traced_variable()].contiguous())
                value = after_hooks(output, trace, output.result_from_trace(trace, live, self._dt))
            else:
                value = recorded[name] if every_step else carried[name]
                value = output.result_from_variable(value, span.steps, self._dt)
            outputs[path] = self._shown(value, name if every_step else None)
        shown = {name: self._shown(recorded[name].contiguous(), name) for name in self._record}
        for name in self._events:
            shown[name] = self._shown(recorded[name], name).coalesce()
        return Result(
            shown,
            output=as_output(outputs),
            state=State(compiled.lasting(carried), step=state.step + span.steps),
        )

    def _starting_values(self, state: State) -> dict[str, Tensor]:
        in_use = self._program.graph.carries
        return arguments.starting_values(state, self._compiled.state, in_use, self.span)

    def _shown(self, value: Tensor, name: str | None) -> Tensor:
        """In the caller's dtype, and for a sequence of that name, order of axes."""
        batch_first = self._axes is arguments.BATCH_FIRST
        if name and batch_first and per_sample(self._program.graph.values[name].shape):
            value = value.transpose(0, 1)
        return value if self._outer is self.span.dtype else value.to(self._outer)

    def _setting(self) -> AbstractContextManager[object]:
        """What a program runs within. A short run cannot afford to enter any of it needlessly."""
        outer, (_, _, dtype, device, _) = self._outer, self.span
        if outer is dtype and not self._compiled.has_derived_tensors and not may_autocast():
            return _NOTHING
        with ExitStack() as stack:
            if outer != dtype and device.type == "cuda":
                stack.enter_context(torch.autocast("cuda", outer))
            stack.enter_context(without_cached_casts(device))
            stack.enter_context(derived.once())
            return stack.pop_all()


def _are_same(a: Mapping[str, Tensor], b: Mapping[str, Tensor]) -> bool:
    return a.keys() == b.keys() and all(a[name] is b[name] for name in a)
