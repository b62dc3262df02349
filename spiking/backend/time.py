"""The one place where durations become steps."""

from typing import Any, overload

import numpy as np
from torch import Tensor

from spiking.backend.describe.symbol import Symbol


@overload
def to_steps(duration: float, dt: float) -> int: ...
@overload
def to_steps(duration: Any, dt: float | Tensor) -> Any: ...
def to_steps(duration: Any, dt: Any) -> Any:
    """The whole number of steps nearest to a duration in ms. A tie goes to the even number."""
    steps = duration / dt
    return steps.round() if isinstance(steps, Tensor | Symbol | np.ndarray) else round(steps)
