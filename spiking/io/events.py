"""Event recordings, as `tonic` reads them, as inputs for a network."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiking.io.extras import optional
from spiking.network.checks import as_tensor, require_duration

__all__ = ["collate", "to_frames"]


def to_frames(events: Any, sensor_size: Sequence[int], *, dt: float) -> Tensor:
    """The events in each step from time 0 to the last event: [steps, polarities, height, width].

    A sensor without a y axis, such as a cochlea, gives [steps, polarities, width].

    Args:
        events: A structured array with the fields x, p, t (in µs) and perhaps y.
        sensor_size: (width, height, polarities), as `tonic`'s data sets give it.
        dt: The network's step in ms.
    """
    require_duration("dt", dt)
    fields = getattr(getattr(events, "dtype", None), "names", None) or ()
    if not {"x", "p", "t"} <= {*fields} or len(sensor_size) != 3:
        raise ValueError(
            "to_frames takes an array with the fields x, p and t, as tonic gives, and a sensor "
            "size (width, height, polarities)"
        )
    if not len(events):
        shape = sensor_size[::-1] if "y" in fields else sensor_size[::-2]
        return torch.zeros(1, *shape, dtype=torch.int16)
    # A sensor of one polarity may call it 0 or 1.
    limits = {"x": sensor_size[0], "y": sensor_size[1], "p": max(2, sensor_size[2]), "t": np.inf}
    for name in limits.keys() & fields:
        low, high = events[name].min(), events[name].max()
        if not 0 <= low <= high < limits[name]:
            raise ValueError(
                f"the events' {name} goes from {low} to {high}, but must be from 0 and below "
                f"{limits[name]}; check the sensor size, (width, height, polarities)"
            )
    # Times become whole steps first, so that no rounding of a window moves an event.
    counted = np.empty(len(events), [(name, np.int64) for name in limits if name in fields])
    for name in counted.dtype.names or ():
        counted[name] = events[name] // round(dt * 1000, 9) if name == "t" else events[name]
    counted = counted[counted["t"].argsort(kind="stable")]
    to_frame = optional("tonic.functional", "events").to_frame_numpy
    end = int(counted["t"][-1]) + 1
    return torch.from_numpy(to_frame(counted, tuple(sensor_size), 1, start_time=0, end_time=end))


def collate(samples: Sequence[tuple[Any, Any]]) -> tuple[Tensor, Tensor, Tensor]:
    """A `collate_fn` for (frames, label) pairs of unequal length. It pads them with silence.

    Returns:
        The frames [time, batch, ...], their lengths for `net(x, lengths=)`, and the labels.
    """
    frames = [as_tensor(x) for x, _ in samples]
    labels = torch.utils.data.default_collate([label for _, label in samples])
    return torch.nn.utils.rnn.pad_sequence(frames), torch.tensor([*map(len, frames)]), labels
