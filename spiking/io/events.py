"""Event recordings, as `tonic` reads them, as inputs for a network."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from spiking.backend.memory import require_memory
from spiking.network.checks import as_tensor, require_choice, require_duration

__all__ = ["collate", "to_frames"]

_MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1, "ns": 1e-3}
#: A silence before the first event that is longer than this, in µs, and ten times as long as the
#: rest, is more likely the reading of a clock. One of an hour surely is.
_SUSPECT_SILENCE, _CLOCK_TIME = 1e7, 3.6e9
_START = 'pass start="first", or the time at which the recording began'
_UNIT = 'pass unit="s", "ms" or "us"'


def to_frames(
    events: Any,
    sensor_size: Sequence[int] | None,
    *,
    dt: float,
    start: float | Literal["first"] | None = None,
    unit: Literal["s", "ms", "us", "ns"] | None = None,
) -> Tensor:
    """The events in each step, up to the last event: [steps, polarities, height, width].

    A sensor without a y axis, such as a cochlea, gives [steps, polarities, width]. The counts are
    int16, or int32 if one is too large for that.

    Args:
        events: A structured array or a dict with the fields x, t (or ts) and perhaps y and p. A
            polarity is 0 or 1, -1 or 1, or a bool.
        sensor_size: (width, height, polarities), as `tonic`'s data sets give it. With None, the
            smallest that holds these events.
        dt: The network's step in ms.
        start: When the first step begins, in the unit of the times, or "first" for the first event.
            By default 0, unless the times look like those of a clock.
        unit: That of the times. By default µs, unless they look like another.
    """
    require_duration("dt", dt)
    columns = _columns(events)
    times = columns.pop("t")
    sizes = _sizes(columns, sensor_size)
    if not len(times):
        return torch.zeros(1, *sizes.values(), dtype=torch.int16)
    steps = _steps(times, dt, start, unit)
    shape = (int(steps.max()) + 1, *sizes.values())
    subject = f"{shape[0]:,} frames of {shape[1:]} would"
    mend = "check start= and unit=, or use a longer dt or a shorter recording"
    require_memory(2 * np.prod(shape, dtype=float), torch.device("cpu"), subject, mend)

    places = (
        steps.astype(np.int64),
        *(_ranks(name, columns, size) for name, size in sizes.items()),
    )
    filled, counts = np.unique(np.ravel_multi_index(places, shape), return_counts=True)
    frames = np.zeros(shape, np.int16 if counts.max() <= np.iinfo(np.int16).max else np.int32)
    frames.flat[filled] = counts
    return torch.from_numpy(frames)


def _columns(events: Any) -> dict[str, np.ndarray]:
    """The fields t, p, x and perhaps y."""
    fields = getattr(getattr(events, "dtype", None), "names", None) or ()
    names = events if isinstance(events, Mapping) else fields
    found = {name: np.ravel(events[name]) for name in ("ts", *"txyp") if name in names}
    if "ts" in found:
        found.setdefault("t", found.pop("ts"))
    if not {"x", "t"} <= found.keys() or len({*map(len, found.values())}) > 1:
        raise ValueError(
            "to_frames takes an array with the fields x, p and t, as tonic gives, or a dict of "
            'equally long arrays; for a plain table, pass dict(zip("xytp", table.T)) in its order'
        )
    return {"p": np.zeros(len(found["t"]), int), **found}


def _sizes(columns: dict[str, np.ndarray], sensor_size: Sequence[int] | None) -> dict[str, int]:
    """The size of each axis of a frame, in their order."""
    if sensor_size is None:
        sensor_size = [*(int(columns.get(x, np.zeros(1)).max(initial=0)) + 1 for x in "xy"), 2]
    if len(sensor_size) != 3:
        raise ValueError(f"a sensor size is (width, height, polarities), not {sensor_size}")
    sizes = zip("pyx", map(int, sensor_size[::-1]), strict=True)
    return {name: size for name, size in sizes if name in columns}


def _ranks(name: str, columns: dict[str, np.ndarray], size: int) -> np.ndarray:
    values = columns[name]
    if name == "p" and np.isin(values, (-1, 1)).all():
        values = values > 0
    if name == "p" and size == 1 and (values == 1).all():  # The one polarity may be called 1.
        values = np.zeros_like(values)
    low, high = values.min(), values.max()
    if not 0 <= low <= high < size:
        raise ValueError(
            f"the events' {name} goes from {low * 1} to {high * 1}, but must be from 0 and below "
            f"{size}; check the sensor size, (width, height, polarities)"
        )
    return values.astype(np.int64)


def _steps(times: np.ndarray, dt: float, start: Any, unit: str | None) -> np.ndarray:
    """The step of each event."""
    if unit is not None:
        require_choice("unit", unit, _MICROSECONDS)
    if not (start is None or isinstance(start, numbers.Real) or start == "first"):
        raise ValueError(f'start must be a time or "first", not {start!r}')
    # Whole numbers stay whole until the start has been taken off: a clock's may not fit a float.
    times = times.astype(np.float64 if times.dtype.kind == "f" else np.int64)
    origin = times.min() if isinstance(start, str) else np.asarray(start or 0).item()
    if not np.isfinite(times).all() or not times.min() >= origin:
        raise ValueError(
            f"the events' t goes from {times.min()} to {times.max()}, but must be finite and from "
            f"{origin} on; {_START}"
        )
    elapsed = (times - origin) * _MICROSECONDS[unit or "us"]
    if unit in ("s", "ms"):
        elapsed = elapsed.round()  # Or 0.003 s, which is a little less in binary, is a step early.
    steps = elapsed // round(dt * 1000, 9)
    if unit is None:
        _doubt_unit(times, one_frame=steps.min() == steps.max())
    if start is None:
        _doubt_start(float(elapsed.min()), float(np.ptp(elapsed)))
    return steps


def _doubt_unit(times: np.ndarray, *, one_frame: bool) -> None:
    one_frame &= times.min() < times.max()
    fractions = bool((times % 1).any())
    if fractions or one_frame:
        doubt = "have fractions" if fractions else "all fall in one step"
        message = f"the times {times.min()} to {times.max()} {doubt} if they are in µs; {_UNIT}"
        if fractions and one_frame:
            raise ValueError(f'{message} (and start="first" for the times of a clock)')
        warnings.warn(message, stacklevel=4)


def _doubt_start(silence: float, length: float) -> None:
    if silence > max(_SUSPECT_SILENCE, 10 * length):
        message = f"the first event comes after {silence / 1e6:,.0f} s, like a clock's; {_START}"
        if silence > _CLOCK_TIME:
            raise ValueError(message)
        warnings.warn(message, stacklevel=4)


def collate(samples: Sequence[tuple[Any, Any]]) -> tuple[Tensor, Tensor, Tensor]:
    """A `collate_fn` for (frames, label) pairs of unequal length. It pads them with silence.

    Returns:
        The frames [time, batch, ...], their lengths for `net(x, lengths=)`, and the labels.
    """
    frames = [as_tensor(x) for x, _ in samples]
    dtype = reduce(torch.promote_types, {x.dtype for x in frames})
    frames = [x.to(dtype) for x in frames]
    labels = torch.utils.data.default_collate([label for _, label in samples])
    return torch.nn.utils.rnn.pad_sequence(frames), torch.tensor([*map(len, frames)]), labels
