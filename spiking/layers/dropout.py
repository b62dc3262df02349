"""`Dropout`, which says whether its mask changes from step to step."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import torch
from torch import Tensor, nn

from spiking.backend import GraphError, Symbol
from spiking.backend.describe.symbol import by_mode, noise
from spiking.network.checks import require, require_choice, require_plain_number

#: Within a module that a network calls, what gives a tensor its random numbers for the run.
_lender: ContextVar[Callable[[Tensor], Tensor] | None] = ContextVar("lender", default=None)


class Dropout(nn.Module):
    """In training mode, sets each element to 0 with probability p, and scales up the others.

    It is compiled as a layer, as a connection, in a `Recurrent`'s feedback and within a model's
    `step`. Called by itself, outside any block or network, it takes [time, batch, ...].

    Args:
        per: "step" draws a mask for each step. "run" draws one for all the steps of a call.
    """

    def __init__(self, p: float = 0.5, per: Literal["step", "run"] = "step") -> None:
        super().__init__()
        require_choice("per", per, ("step", "run"))
        self.p, self.draws_per_run = p, per == "run"

    @property
    def per(self) -> str:
        """ "step" or "run"."""
        return "run" if self.draws_per_run else "step"

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "p":
            require_plain_number(name, value)
            require(name, value, lambda x: 0 <= x <= 1, "from 0 to 1")
        super().__setattr__(name, value)

    def forward(self, x: Any) -> Any:
        if isinstance(x, Symbol):
            kept = self._kept(x, noise(x.shape, per_run=self.draws_per_run)) if self.p else x
            return by_mode(self, kept, x)
        lender = _lender.get() if self.draws_per_run else None
        lent = lender and lender(x)
        if not (self.training and self.p):
            return x
        shape = x.shape[self.draws_per_run :]
        uniform = torch.rand(shape, device=x.device) if lent is None else lent
        return self._kept(x, uniform)

    def _kept(self, x: Any, uniform: Any) -> Any:
        return x * ((uniform >= self.p).to(x.dtype) * (1 / (1 - self.p) if self.p < 1 else 0.0))

    def extra_repr(self) -> str:
        return f"{self.p}, per={self.per!r}"


@contextmanager
def _lending(lender: Callable[[Tensor], Tensor]) -> Iterator[None]:
    token = _lender.set(lender)
    try:
        yield
    finally:
        _lender.reset(token)


def sizes_per_run(module: nn.Module, trial: Callable[[], object], samples: int) -> list[int]:
    """For each call of a dropout with one mask a run, in a `trial` of a module: a sample's size.

    The module may be called for a step at a time, or for all at once. Its dropouts cannot tell, so
    the graph draws their numbers, and lends them in each call.
    """
    sizes = []

    def note(x: Tensor) -> Tensor:
        sizes.append(x.numel() // samples)
        return x

    if any(isinstance(each, Dropout) and each.draws_per_run for each in module.modules()):
        with _lending(note):
            trial()
    return sizes


def lending(numbers: Sequence[Tensor]) -> AbstractContextManager[None]:
    """A block in which dropouts with one mask a run take these, [n, size], in turn."""
    remaining = iter(numbers)

    def lend(x: Tensor) -> Tensor:
        uniform = next(remaining, None)
        if uniform is None or uniform.numel() != x.numel():
            raise GraphError(
                'a module calls its Dropout(per="run") in training as it does not in evaluation; '
                "call it alike in both, since it does nothing in evaluation anyway"
            )
        return uniform.reshape(x.shape)

    return _lending(lend)
