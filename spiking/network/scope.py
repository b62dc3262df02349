"""`run`: state and recordings for any module, through the blocks and networks that it calls.

While the module runs, each of those finds the scope, takes its share of the state from it, and
leaves its results there.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from spiking.backend.describe.compensation import LOW
from spiking.backend.errors import GraphError, suggest
from spiking.backend.internals import is_traced
from spiking.network.numbered import Numbered
from spiking.network.state import Result, State, names_in, require_state

_current: ContextVar["Scope | None"] = ContextVar("scope", default=None)


def current_scope() -> "Scope | None":
    return _current.get()


def holders(module: nn.Module) -> dict[Any, str]:
    """The blocks and networks in a module, each with its first path."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"a torch.nn.Module is needed here, not a {type(module).__name__}")
    found = {x: plain_path(path) for path, x in module.named_modules() if isinstance(x, Numbered)}
    if not found:
        raise ValueError(f"this {type(module).__name__} holds no Block and no Network")
    return found


def plain_path(path: str) -> str:
    """Without the level that `torch.compile` adds."""
    return ".".join(name for name in path.split(".") if name != "_orig_mod")


class Call(NamedTuple):
    """One run of a network within the module. Its variables' names get the `prefix`."""

    prefix: str
    network: Any
    options: dict[str, Any]
    result: Result


class Scope:
    """One call of a module.

    Args:
        also: For a network, further names of its own to record, which only `calls` will have.
    """

    def __init__(
        self,
        module: nn.Module,
        state: State | None,
        record: Iterable[str],
        *,
        recompute: bool = False,
        also: Callable[[Any], Iterable[str]] = lambda network: (),
    ) -> None:
        self.calls: list[Call] = []
        self._module: Any = module
        self._paths, self._counts = holders(module), Counter[nn.Module]()
        self._step, self._state = (0, {}) if state is None else (state.step, state.with_low_parts())
        self._record, self._recompute, self._also = list(record), recompute, also
        self._known: list[str] = []
        self._had_hooks = _saves_through_hooks()

    def prefix_for(self, holder: nn.Module) -> str | None:
        """That of the names in this call of a block or network; None if it is a stranger."""
        if holder not in self._paths:
            return None
        if torch.is_grad_enabled() and not self._had_hooks and _saves_through_hooks():
            raise RuntimeError(
                f"{self._paths[holder]!r} is called within a checkpoint, which would run it again "
                "without its state; take the checkpoint out, and pass recompute=True to run"
            )
        self._counts[holder] += 1
        path, count = self._paths[holder], self._counts[holder]
        path += f"#{count}" * (count > 1)
        return f"{path}." if path else ""

    def run(
        self, prefix: str, network: Any, run: Callable[..., Result], x: Any, **options: Any
    ) -> Result:
        """Call a network's `run`, with the scope's state unless the caller has given its own."""
        names = {prefix + name: name for name in network.compiled_form(x).names}
        self._known += names
        if options.get("state") is None:
            own = [name for name in self._state if name.removesuffix(LOW) in names]
            start = {name.removeprefix(prefix): self._state.pop(name) for name in own}
            options["state"] = State(start, step=self._step)
        wanted = [names[name] for name in self._record if name in names]
        options["record"] = [*options.get("record", ()), *wanted, *self._also(network)]
        options["recompute"] = options.get("recompute") or self._recompute
        with _within(None):
            result = run(x, **options)
        self.calls.append(Call(prefix, network, options, result))
        return result

    def call(self, *args: Any, **kwargs: Any) -> Result:
        """Call the module, and gather what its blocks and networks have left."""
        self._require_holders()
        with _within(self), _uncompiled():
            # A network's own `forward` may want other arguments, and `run` is what it documents.
            is_network = hasattr(self._module, "compiled_form")
            output = (
                self._module.run(*args, **kwargs).output
                if is_network
                else self._module(*args, **kwargs)
            )
        recorded: dict[str, Tensor] = {}
        # What is left belongs to blocks that this call has passed by. They keep their state.
        state = dict(self._state)
        for prefix, _, _, result in self.calls:
            recorded |= {prefix + name: x for name, x in result.items()}
            state |= {prefix + name: x for name, x in result.state.with_low_parts().items()}
        for name in self._record:
            if name not in recorded:
                raise GraphError(f"cannot record {name!r}; {suggest(str(name), self._known)}")
        called = {call.prefix for call in self.calls}
        for name in self._state:
            if self._prefix_of(name) in called:
                raise ValueError(_stray(name, self._known))
        step = max((call.result.state.step for call in self.calls), default=self._step)
        wanted = {name: recorded[name] for name in self._record}
        return Result(wanted, output=output, state=State(state, step=step))

    def _prefix_of(self, name: str) -> str | None:
        """That of the innermost call to which a name would belong."""
        paths, parts = {*self._paths.values()}, name.split(".")
        prefixes = (".".join(parts[:k]) for k in reversed(range(len(parts))))
        return next((x and f"{x}." for x in prefixes if x.partition("#")[0] in paths), None)

    def _require_holders(self) -> None:
        """Before anything has run, and perhaps learned."""
        paths = self._paths.values()
        for name in self._record:
            if self._prefix_of(str(name)) is None:
                raise GraphError(
                    f"cannot record {name!r}, as it does not start with the path of a block or a "
                    f"network; {suggest(str(name), paths)}"
                )
        for name in self._state:
            if self._prefix_of(name) is None:
                raise ValueError(_stray(name, paths))


def _stray(name: str, known: Iterable[str]) -> str:
    return (
        f"the state has {name!r}, which is no state variable of this module; {suggest(name, known)}"
    )


@contextmanager
def _within(scope: Scope | None) -> Iterator[None]:
    token = _current.set(scope)
    try:
        yield
    finally:
        _current.reset(token)


def _uncompiled() -> AbstractContextManager[object]:
    """State cannot pass through the code that `torch.compile` has made, so that is set aside."""
    can = "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance")
    return torch.compiler.set_stance("force_eager") if can and not is_traced() else nullcontext()


def _saves_through_hooks() -> bool:
    """Whether something such as a checkpoint is intercepting what autograd saves."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


def run(
    module: nn.Module,
    x: Any = None,
    state: State | None = None,
    record: str | Iterable[str] = (),
    *,
    recompute: bool = False,
    **options: Any,
) -> Result:
    """Call any module that holds blocks or networks, as `Network.run` does a network.

    Names begin with the path of the block, as in "body.2.spikes". If one is called again in the
    same pass, that call has its own state, under "body#2.2.spikes".

    Args:
        state: Where to carry on from.
        record: The variables to return for every step.
        recompute: Have each block and network run again in the backward pass, to save memory.
        options: For the module's `forward`.
    """
    require_state(state)
    scope = Scope(module, state, names_in(record), recompute=recompute)
    return scope.call(x, **options)
