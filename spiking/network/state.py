"""What a run leaves behind."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from spiking.backend.describe.compensation import LOW
from spiking.backend.eligibility.traces import BY
from spiking.backend.errors import suggest
from spiking.network.internal import internal


class _Named(Mapping[str, Tensor]):
    """Tensors by the names of their variables."""

    _missing = ""
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self._tensors = dict(tensors)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._tensors:
            raise KeyError(f"{name!r} {self._missing}; {suggest(str(name), self._tensors)}")
        return self._tensors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tensors)

    def __len__(self) -> int:
        return len(self._tensors)

    def _shapes(self) -> str:
        return "{" + ", ".join(f"{name!r}: {tuple(x.shape)}" for name, x in self.items()) + "}"


class State(_Named):
    """Where a run stopped: voltages, traces and spikes in flight, by name, and the step count.

    No run changes a state, so one can be resumed any number of times. A variable that it lacks
    starts from rest.

    Attributes:
        step: The number of steps since the network was at rest.
    """

    _missing = "is not in this state"

    def __init__(self, tensors: Mapping[str, Tensor], *, step: int = 0) -> None:
        super().__init__(tensors)
        self.step = step

    def __getitem__(self, name: str) -> Tensor:
        # A kernel may have left another layout, which is only undone for those who look.
        if not (x := super().__getitem__(name)).is_contiguous():
            with torch.inference_mode(False), torch.enable_grad():
                x = self._tensors[name] = x.contiguous()
        return x

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._tensors if not name.endswith(LOW))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @internal
    def with_low_parts(self) -> dict[str, Tensor]:
        """All that it holds, which in float32 includes what slow variables have rounded away."""
        return {name: self[name] for name in self._tensors}

    def detach(self) -> "State":
        """The same state without its history, for training in pieces. It keeps its traces."""
        return State({name: x.detach() for name, x in self._tensors.items()}, step=self.step)

    def to(self, *args: Any, **options: Any) -> "State":
        """The state after `Tensor.to`."""
        return State(
            {name: x.to(*args, **options) for name, x in self._tensors.items()}, step=self.step
        )

    def __repr__(self) -> str:
        return f"State({self._shapes()}, step={self.step})"


class Result(_Named):
    """The outcome of `Network.run`. `result[name]` is a recorded variable, [time, batch, *shape].

    Attributes:
        output: The readout's value; a dict by name if there are several, and None if there is none.
        state: Pass it to the next run to carry on.
    """

    _missing = "was not recorded: name it in record=[...]"

    def __init__(self, recorded: Mapping[str, Tensor], *, output: Any, state: State) -> None:
        super().__init__(recorded)
        self.output, self.state = output, state

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"Result({self._shapes()}, step={self.state.step})"


def variable_of(name: str) -> str:
    """The variable to which an entry of a state belongs: itself, its low part or its trace."""
    return name.partition(BY)[0].removesuffix(LOW)


def require_state(state: object) -> None:
    if state is not None and not isinstance(state, State):
        raise TypeError(f"state must be a State, such as result.state, not {type(state).__name__}")


def names_in(record: str | Iterable[str]) -> tuple[str, ...]:
    """What `record=` asks for."""
    return (record,) if isinstance(record, str) else tuple(record or ())


def as_output(values: dict[str, Tensor]) -> Any:
    """The readouts' values: a dict if there are several, and None if there is none."""
    return values if len(values) > 1 else next(iter(values.values()), None)
