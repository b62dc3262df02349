"""`Stream`: a network, or any module with blocks, one step at a time."""

from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from spiking.network.checks import as_tensor, require_count
from spiking.network.network import Network
from spiking.network.scope import BaseScope, Within, holders, uncompiled
from spiking.network.state import Result, State, require_state
from spiking.network.stepper import Stepper


class Stream:
    """Steps a network, or a module that holds blocks or networks, in real time: `stream(frame)`.

    Each call does what a run of one step would do from `state`, without gradients, and rules learn
    in training mode. But all that does not change from step to step is worked out only once. It
    sees changes to the module, an optimiser's step among them; only after an edit through `.data`
    does it need `refresh`.

    Args:
        batch_size: For a network without inputs; otherwise that has one sample.
    """

    def __init__(self, module: nn.Module, *, batch_size: int | None = None) -> None:
        if batch_size is not None:
            require_count("batch_size", batch_size)
            if not isinstance(module, Network):
                raise ValueError("batch_size is for a Network; a module has that of its frames")
        self.module, self._batch_size = module, batch_size
        self._steps: Stepper | _ModuleStepper = (
            Stepper(module, State({})) if isinstance(module, Network) else _ModuleStepper(module)
        )

    def __call__(self, frame: Any = None) -> Any:
        """Advance by one step, and return the output, without a time axis.

        Args:
            frame: A tensor or an array, [batch, ...]. For several inputs, a dict by name.
        """
        return self._steps.advance(frame, self._batch_size)

    @property
    def state(self) -> State:
        """A copy of where it is, from which a run can carry on. Assign one to go on from there."""
        return self._steps.state

    @state.setter
    def state(self, state: State | None) -> None:
        require_state(state)
        self._steps.state = State({}) if state is None else state.detach()

    def reset(self, samples: Any = None) -> None:
        """Go back to rest, after which the batch size may change. What has been learned stays.

        Args:
            samples: Only those that are true in this mask, [batch]. The count of steps goes on.
        """
        mask = None if samples is None else as_tensor(samples)
        if mask is not None and (mask.dtype is not torch.bool or mask.ndim != 1):
            raise ValueError(
                f"samples must be a mask, with a bool for each sample, not {mask.dtype} of shape "
                f"{list(mask.shape)}"
            )
        if mask is None or not mask.is_cpu or mask.any():
            self._steps.reset(mask)

    def refresh(self) -> None:
        """Take the module's tensors on afresh, after an edit that PyTorch does not count."""
        self._steps.unbind()

    def __getstate__(self) -> tuple[nn.Module, int | None, State]:
        return self.module, self._batch_size, self.state

    def __setstate__(self, saved: tuple[nn.Module, int | None, State]) -> None:
        Stream.__init__(self, saved[0], batch_size=saved[1])
        self.state = saved[2]

    def __repr__(self) -> str:
        return f"Stream({type(self.module).__name__}, step={self.state.step})"


class _ModuleStepper(BaseScope):
    """Calls a module on sequences of one step. Each network that it runs has its own `Stepper`.

    One is known by the prefix of its names, and by how many of that prefix have come before it in
    the call, since a block may consist of several.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__(module, None)
        self._steppers: dict[tuple[str, int], Stepper] = {}
        self._turns = Counter[str]()
        is_compiled = any(
            hasattr(x, "_orig_mod") or x._compiled_call_impl for x in module.modules()
        )
        self._uncompiled = uncompiled if is_compiled else nullcontext

    @property
    def state(self) -> State:
        found = dict(self.unclaimed)
        for (prefix, _), stepper in self._steppers.items():
            found |= _prefixed(prefix, stepper.state)
        return State(found, step=self.step)

    @state.setter
    def state(self, state: State) -> None:
        self.require_holders(state)
        self.unbind()
        self._steppers, self.unclaimed, self.step = {}, state.with_low_parts(), state.step

    def unbind(self) -> None:
        for stepper in self._steppers.values():
            stepper.unbind()

    def reset(self, samples: Tensor | None) -> None:
        if samples is None:
            self.unclaimed, self.step = {}, 0
        elif self.unclaimed:
            raise ValueError(
                "some blocks have not run since the state was assigned, so their samples cannot be "
                "told apart; take a step first"
            )
        for stepper in self._steppers.values():
            stepper.reset(samples)

    def advance(self, frame: Any, _: int | None) -> Any:
        is_nested = isinstance(frame, dict | tuple) or frame is None
        x = _each_tensor(frame if is_nested else as_tensor(frame), lambda each: each[None])
        self.counts.clear()
        self._turns.clear()
        with Within(self), self._uncompiled(), torch.no_grad():
            output = self.module(x)
        self.step += 1
        if self.unclaimed:
            self.require_claimed({prefix for prefix, _ in self._steppers})
        return _each_tensor(output, lambda y: y[0] if _has_time_axis(y, x) else y)

    def prefix_for(self, holder: nn.Module) -> str | None:
        if holder not in self.paths:  # It may have been added since.
            self.paths = holders(self.module)
        return super().prefix_for(holder)

    def run(
        self, prefix: str, network: Any, run: Callable[..., Result], x: Any, **options: Any
    ) -> Result:
        """A call that asks for more than one plain step is an ordinary run."""
        with Within(None):
            if options.get("state") is not None:
                return run(x, **options)
            stepper = self._stepper(prefix, network, x)
            asked = [k for k, value in options.items() if value is not None and k != "recompute"]
            if (
                not asked or (asked == ["record"] and not options["record"])
            ) and stepper.takes_as_step(x):
                return _Step(stepper.step_as_run(x), stepper)
            return stepper.run(x, **options)

    def _stepper(self, prefix: str, network: Network, x: Any) -> Stepper:
        key = prefix, self._turns[prefix]
        self._turns[prefix] += 1
        stepper = self._steppers.get(key)
        if stepper is None or stepper.network is not network:
            names = self.names_of(prefix, network, x)
            if stepper:  # A block has made itself a new network, which takes the state over.
                stepper.unbind()
                self.unclaimed |= _prefixed(prefix, stepper.state)
            stepper = self._steppers[key] = Stepper(network, self.claim(prefix, names))
        return stepper


class _Step(Result):
    """The result of a step, whose state is copied only if somebody asks for it."""

    def __init__(self, output: Any, stepper: Stepper) -> None:
        self._tensors, self.output, self._stepper = {}, output, stepper

    @property
    def state(self) -> State:  # type: ignore[override]
        return self._stepper.state


def _prefixed(prefix: str, state: State) -> dict[str, Tensor]:
    return {prefix + name: x for name, x in state.with_low_parts().items()}


def _has_time_axis(y: Tensor, x: Any) -> bool:
    """Whether it begins as a module's input does, with [1, batch], and has more axes after that."""
    while isinstance(x, dict | tuple) and x:
        x = next(iter(x.values() if isinstance(x, dict) else x))
    lead = x.shape[:2] if isinstance(x, Tensor) else y.shape[:2]
    return y.ndim > 2 and len(y) == 1 and y.shape[:2] == lead


def _each_tensor(x: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(x, Tensor):
        return change(x)
    if isinstance(x, dict):
        return {key: _each_tensor(each, change) for key, each in x.items()}
    if isinstance(x, tuple | list):
        items = [_each_tensor(each, change) for each in x]
        return type(x)(*items) if hasattr(x, "_fields") else type(x)(items)
    return x
