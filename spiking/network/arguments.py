"""Checks the arguments of a run, and brings them into the form that a program takes."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiking.backend.errors import suggest
from spiking.backend.graph.nodes import Carry
from spiking.backend.run.program import Feed
from spiking.backend.run.reference import Span
from spiking.backend.shapes import concrete, per_sample
from spiking.backend.tensors import has_values
from spiking.backend.time import to_steps
from spiking.network.checks import as_tensor, require_count, require_duration
from spiking.network.groups import Input, Source
from spiking.network.state import State, variable_of

Sizes = dict[str, int]
#: The axes that come before an input's own: in a run, in one with `batch_first`, and in a stream.
Axes = tuple[str, ...]
TIME_FIRST, BATCH_FIRST, FRAME = ("time", "batch"), ("batch", "time"), ("batch",)


def axes_of(batch_first: bool) -> Axes:
    return BATCH_FIRST if batch_first else TIME_FIRST


def gather_inputs(
    x: Any, inputs: Mapping[str, Input], device: torch.device, axes: Axes
) -> dict[str, Tensor]:
    """One tensor for each input, by its path, with time first."""
    if x is not None and not inputs:
        raise ValueError("this network has no Input; run it with steps= or duration= alone")
    if len(inputs) == 1 and isinstance(x, Tensor):
        [(path, group)] = inputs.items()
        return {path: _checked(x, group, device, axes)}
    given = x if isinstance(x, Mapping) else {} if x is None else dict.fromkeys([*inputs][:1], x)
    if given.keys() != inputs.keys():
        form = "a dict with exactly these keys" if len(inputs) > 1 else "a tensor for it"
        found = f"; got the keys {list(x)}" if isinstance(x, Mapping) else ""
        raise ValueError(f"this network has the inputs {list(inputs)}: pass {form}{found}")
    return {path: _checked(given[path], group, device, axes) for path, group in inputs.items()}


def as_input(x: Any, path: str, device: torch.device) -> Tensor:
    """An array as a tensor."""
    try:
        return torch.from_numpy(np.require(x, requirements=["C", "W"])).to(device)
    except (TypeError, ValueError):
        raise TypeError(f"the input {path!r} needs a tensor or an array of numbers") from None


def _checked(x: Any, group: Input, device: torch.device, axes: Axes) -> Tensor:
    x = x if isinstance(x, Tensor) else as_input(x, group.path, device)
    if x.is_complex():
        raise TypeError(f"the input {group.path!r} is complex; pass real values")
    if x.device != device:
        raise ValueError(
            f"the input {group.path!r} is on {x.device} but the network is on {device}; move one "
            "of them with .to()"
        )
    axes = FRAME if group.encoder else axes
    if x.shape[len(axes) :] != group.shape:
        hint = ""
        if axes is not FRAME and x.shape[1:] == group.shape:
            hint = "; for values without a time axis, give the Input an encoder and pass steps="
        wanted = ", ".join([*axes, *map(str, group.shape)])
        raise ValueError(f"the input {group.path!r} takes [{wanted}], not {list(x.shape)}{hint}")
    if not x.numel():
        raise ValueError(f"the run is empty: the input {group.path!r} has shape {list(x.shape)}")
    x = x.to_dense() if x.layout is not torch.strided else x
    return x.transpose(0, 1) if axes is BATCH_FIRST else x


def count_steps(
    tensors: Mapping[str, Tensor],
    inputs: Mapping[str, Input],
    steps: int | None,
    duration: float | None,
    dt: float,
) -> int:
    """The length of the run, on which all that tell it must agree."""
    found = {f"the input {p!r}": x.shape[0] for p, x in tensors.items() if not inputs[p].encoder}
    if steps is not None:
        require_count("steps", steps)
        found["steps="] = int(steps)
    if duration is not None:
        require_duration("duration", duration)
        found["duration="] = to_steps(duration, dt)
        if not found["duration="]:
            raise ValueError(f"the run is empty: {duration} ms is less than one step of {dt} ms")
    if not found:
        raise ValueError("no input has a time axis, so pass steps= or duration=")
    return _agreed(found, "number of steps")


def batch_sizes(tensors: Mapping[str, Tensor], inputs: Mapping[str, Input]) -> Sizes:
    return {f"the input {p!r}": x.shape[0 if inputs[p].encoder else 1] for p, x in tensors.items()}


def count_samples(
    of_inputs: Sizes, state: State, carries: Mapping[str, Carry], batch_size: int | None
) -> int:
    """The batch size, on which all that tell it must agree."""
    found = dict(of_inputs)
    if batch_size is not None:
        require_count("batch_size", batch_size)
        found["batch_size="] = int(batch_size)
    for name, x in state._tensors.items():
        if name not in carries:
            if variable_of(name) != name:
                continue
            raise ValueError(
                f"the state has {name!r}, which is no state variable of this network; "
                f"{suggest(name, carries)}"
            )
        carry = carries[name]
        shape, axis = carry.read.shape, int(carry.delay > 1)
        if "the state" not in found and per_sample(shape) and x.ndim == len(shape) + axis:
            found["the state"] = x.shape[axis]
    return _agreed(found, "batch size") if found else 1


def _agreed(found: Sizes, what: str) -> int:
    first, *others = found.values()
    if any(size != first for size in others):
        listed = ", ".join(f"{size} for {source}" for source, size in found.items())
        raise ValueError(f"the {what} must be the same throughout, but it is {listed}")
    return first


def live_steps(lengths: Any, span: Span) -> Tensor:
    """[steps, batch]: true before each sample's padding, if there are `lengths`."""
    if lengths is None:
        return torch.ones(span.steps, span.batch, dtype=torch.bool, device=span.device)
    lengths = as_tensor(lengths)
    if lengths.shape != (span.batch,) or lengths.is_floating_point():
        raise ValueError(
            f"lengths must be {span.batch} whole numbers of steps, one for each sample"
        )
    if (
        lengths.is_cpu
        and has_values(lengths)
        and not 1 <= lengths.min() <= lengths.max() <= span.steps
    ):
        raise ValueError(
            f"lengths must be from 1 to the {span.steps} steps of the run: {lengths.tolist()}"
        )
    return torch.arange(span.steps, device=span.device)[:, None] < lengths.to(span.device)


def starting_values(
    state: State, known: Mapping[str, Carry], in_use: Mapping[str, Carry], span: Span
) -> dict[str, Tensor]:
    """The state's tensors, in the dtype and on the device of the run."""
    start = {}
    for name, x in state._tensors.items():
        carry = known.get(name) or in_use.get(name)
        if carry is None:  # A trace, or a low part that this run has no use for.
            continue
        shape = (carry.delay,) * (carry.delay > 1) + concrete(carry.read.shape, span.batch)
        if x.shape != shape:
            raise ValueError(
                f"the state's {name!r} has shape {tuple(x.shape)}, but this run needs {shape}; it "
                "comes from another network, or from before a change of size or delay"
            )
        start[name] = (
            x
            if x.dtype is span.dtype and x.device == span.device
            else x.to(span.device, span.dtype)
        )
    return start


def feeds_of(
    sources: Mapping[str, Source], tensors: Mapping[str, Tensor], span: Span, dt: float, step: int
) -> dict[str, Feed]:
    """Where the spikes of each input and source come from, in a run that begins at `step`."""
    return {
        name: _feed_of(tensors[group.path], group, span, dt, step)
        if isinstance(group, Input)
        else group.spike_feed(span, dt, step)
        for name, group in sources.items()
    }


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision is too coarse for state: a voltage would stall, and a count stop at 256."""
    return torch.float64 if dtype is torch.float64 else torch.float32


def _feed_of(x: Tensor, group: Input, span: Span, dt: float, start: int) -> Feed:
    """What the program draws an input from. Long inputs are converted a chunk at a time."""
    if group.encoder is None:
        return partial(_chunk, x, span.dtype)
    feed = group.encoder.feed(x.to(span.dtype), dt=dt, steps=span.steps, start=start)

    def checked(value: Tensor, *steps: int) -> Tensor:
        if not isinstance(value, Tensor) or value.shape != (*steps, *x.shape):
            raise ValueError(
                f"the encoder of {group.path!r} must give a tensor of shape {(*steps, *x.shape)}"
            )
        return value.to(span.device, span.dtype)

    if group.encoder.constant:
        return checked(feed)  # type: ignore[arg-type]
    return lambda chunk: checked(feed(chunk), len(chunk))  # type: ignore[operator]


def _chunk(x: Tensor, dtype: torch.dtype, steps: range) -> Tensor:
    x = x if len(steps) == x.shape[0] else x[steps.start : steps.stop]
    return x if x.dtype is dtype else x.to(dtype)
