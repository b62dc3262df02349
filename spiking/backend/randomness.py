"""Trying out a user's code without using up random numbers, and seeing whether it draws any."""

import ctypes
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

#: PyTorch's functions that draw. On the CPU any other shows in the state of the generator.
_DRAWING = (
    "rand randn randint randperm rand_like randn_like randint_like bernoulli multinomial normal "
    "poisson binomial uniform exponential cauchy geometric log_normal random"
)


def draws(function: Callable[..., Any], kwargs: Mapping[str, Any]) -> bool:
    """Whether a call of a PyTorch function takes random numbers, on any device."""
    return kwargs.get("generator") is not None or function.__name__.rstrip("_") in _DRAWING.split()


class Rehearsal(TorchFunctionMode):
    """A block after which the generators of Python, NumPy and PyTorch are as they were before.

    Attributes:
        drew: Afterwards, whether any of them was used.
    """

    def __enter__(self) -> "Rehearsal":
        self.drew = False
        self._python, self._numpy = random.getstate(), np.random.get_state()
        cuda = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
        self._torch = {each: each.get_state() for each in (torch.default_generator, *cuda)}
        return super().__enter__()

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if kwargs and (generator := kwargs.get("generator")) is not None:
            self._torch.setdefault(generator, generator.get_state())
        return function(*args, **kwargs or {})

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        numpy = zip(self._numpy, np.random.get_state(), strict=True)
        self.drew = (
            self._python != random.getstate()
            or not all(np.array_equal(*pair) for pair in numpy)
            or any(_bytes(state) != _bytes(each.get_state()) for each, state in self._torch.items())
        )
        if self.drew:
            random.setstate(self._python)
            np.random.set_state(self._numpy)
            for generator, state in self._torch.items():
                generator.set_state(state)


def _bytes(state: torch.Tensor) -> bytes:
    """Without a tensor operation, whose result would be fake if this block is being traced."""
    return ctypes.string_at(state.data_ptr(), state.numel())
