"""`run`: state and recordings for any module, through the blocks and networks that it calls.

While the module runs, each of those finds the scope, takes its share of the state from it, and
leaves its results there.
"""

import sys
from collections import Counter
from collections.abc import Callable, Container, Iterable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from spiking.backend.errors import GraphError, suggest
from spiking.backend.internals import is_traced
from spiking.network.numbered import Numbered
from spiking.network.state import Result, State, names_in, require_state, variable_of

_current: ContextVar["BaseScope | None"] = ContextVar("scope", default=None)


def current_scope() -> "BaseScope | None":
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


class BaseScope:
    """What the blocks and networks of a module find while it is being called.

    Attributes:
        unclaimed: The state that no network has yet taken for its own.
        step: The steps that had passed when the call began.
    """

    def __init__(self, module: nn.Module, state: State | None) -> None:
        self.module: Any = module
        self.paths, self.counts = holders(module), Counter[nn.Module]()
        self.step, self.unclaimed = (
            (0, {}) if state is None else (state.step, state.with_low_parts())
        )
        self.known: dict[str, None] = {}

    def prefix_for(self, holder: nn.Module) -> str | None:
        """That of the names in this call of a block or network; None if it is a stranger."""
        if holder not in self.paths:
            return None
        self.counts[holder] += 1
        path, count = self.paths[holder], self.counts[holder]
        path += f"#{count}" * (count > 1)
        return f"{path}." if path else ""

    def run(
        self, prefix: str, network: Any, run: Callable[..., Result], x: Any, **options: Any
    ) -> Result:
        """Stands in for a network's `run`. The caller may have given a state of its own."""
        raise NotImplementedError

    def names_of(self, prefix: str, network: Any, x: Any) -> dict[str, str]:
        """A network's variables, by their names in the module."""
        names = {prefix + name: name for name in network.compiled_form(x).names}
        self.known |= dict.fromkeys(names)
        return names

    def claim(self, prefix: str, names: Container[str]) -> State:
        """Take a network's share of the state."""
        own = [name for name in self.unclaimed if variable_of(name) in names]
        return State({x.removeprefix(prefix): self.unclaimed.pop(x) for x in own}, step=self.step)

    def prefix_of(self, name: str) -> str | None:
        """That of the innermost call to which a name would belong."""
        paths, parts = {*self.paths.values()}, name.split(".")
        prefixes = (".".join(parts[:k]) for k in reversed(range(len(parts))))
        return next((x and f"{x}." for x in prefixes if x.partition("#")[0] in paths), None)

    def require_holders(self, state: Iterable[str]) -> None:
        """Before anything has run, and perhaps learned."""
        for name in state:
            if self.prefix_of(name) is None:
                raise ValueError(_stray(name, self.paths.values()))

    def require_claimed(self, called: Container[str]) -> None:
        """What is left must belong to blocks that the call has passed by. They keep it."""
        for name in self.unclaimed:
            if self.prefix_of(name) in called:
                raise ValueError(_stray(name, self.known))


class Scope(BaseScope):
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
        eligibility: bool = False,
        also: Callable[[Any], Iterable[str]] = lambda network: (),
    ) -> None:
        super().__init__(module, state)
        self.calls: list[Call] = []
        self._record, self._recompute, self._also = list(record), recompute, also
        self._eligibility = eligibility
        self._had_hooks = _saves_through_hooks()

    def prefix_for(self, holder: nn.Module) -> str | None:
        is_own = holder in self.paths
        if is_own and torch.is_grad_enabled() and not self._had_hooks and _saves_through_hooks():
            raise RuntimeError(
                f"{self.paths[holder]!r} is called within a checkpoint, which would run it again "
                "without its state; take the checkpoint out, and pass recompute=True to run"
            )
        return super().prefix_for(holder)

    def run(
        self, prefix: str, network: Any, run: Callable[..., Result], x: Any, **options: Any
    ) -> Result:
        names = self.names_of(prefix, network, x)
        if options.get("state") is None:
            options["state"] = self.claim(prefix, names)
        wanted = [names[name] for name in self._record if name in names]
        options["record"] = [*options.get("record", ()), *wanted, *self._also(network)]
        options["recompute"] = options.get("recompute") or self._recompute
        if self._eligibility:
            options["eligibility"] = True
            self._refuse_weights_before(prefix, x)
        with Within(None):
            result = run(x, **options)
        self.calls.append(Call(prefix, network, options, result))
        return result

    def _refuse_weights_before(self, prefix: str, x: Any) -> None:
        """A network has traces only for its own weights, so no others may feed it."""
        outputs = (y for call in self.calls for y in _tensors_in(call.result.output))
        seen, pending = {None, *(y.grad_fn for y in outputs)}, [y.grad_fn for y in _tensors_in(x)]
        leaves = set()
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                pending += (each for each, _ in node.next_functions)
                if hasattr(node, "variable"):
                    leaves.add(node.variable)
        for name, each in self.module.named_parameters() if leaves else ():
            if each in leaves:
                raise GraphError(
                    f"no eligibility trace can be carried from {name!r} into {prefix[:-1]!r}; "
                    "move that layer into the block, or freeze it"
                )

    def call(self, *args: Any, **kwargs: Any) -> Result:
        """Call the module, and gather what its blocks and networks have left."""
        for name in self._record:
            if self.prefix_of(str(name)) is None:
                raise GraphError(
                    f"cannot record {name!r}, as it does not start with the path of a block or a "
                    f"network; {suggest(str(name), self.paths.values())}"
                )
        self.require_holders(self.unclaimed)
        with Within(self), uncompiled():
            # A network's own `forward` may want other arguments, and `run` is what it documents.
            is_network = hasattr(self.module, "compiled_form")
            output = (
                self.module.run(*args, **kwargs).output
                if is_network
                else self.module(*args, **kwargs)
            )
        recorded: dict[str, Tensor] = {}
        state = dict(self.unclaimed)
        for prefix, _, _, result in self.calls:
            recorded |= {prefix + name: x for name, x in result.items()}
            state |= {prefix + name: x for name, x in result.state.with_low_parts().items()}
        for name in self._record:
            if name not in recorded:
                raise GraphError(f"cannot record {name!r}; {suggest(str(name), self.known)}")
        self.require_claimed({call.prefix for call in self.calls})
        step = max((call.result.state.step for call in self.calls), default=self.step)
        wanted = {name: recorded[name] for name in self._record}
        return Result(wanted, output=output, state=State(state, step=step))


def _tensors_in(x: Any) -> list[Any]:
    return [each for each in (x.values() if isinstance(x, dict) else [x]) if torch.is_tensor(each)]


def _stray(name: str, known: Iterable[str]) -> str:
    return (
        f"the state has {name!r}, which is no state variable of this module; {suggest(name, known)}"
    )


class Within:
    """A block in which that is the current scope."""

    def __init__(self, scope: BaseScope | None) -> None:
        self._scope = scope

    def __enter__(self) -> None:
        self._token = _current.set(self._scope)

    def __exit__(self, *error: object) -> None:
        _current.reset(self._token)


def uncompiled() -> AbstractContextManager[object]:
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
    eligibility: bool = False,
    **options: Any,
) -> Result:
    """Call any module that holds blocks or networks, as `Network.run` does a network.

    Names begin with the path of the block, as in "body.2.spikes". If one is called again in the
    same pass, that call has its own state, under "body#2.2.spikes".

    Args:
        state: Where to carry on from.
        record: The variables to return for every step.
        recompute: Have each block and network run again in the backward pass, to save memory.
        eligibility: As for `Network.run`. The weights that feed neurons must be in their block.
        options: For the module's `forward`.
    """
    require_state(state)
    scope = Scope(module, state, names_in(record), recompute=recompute, eligibility=eligibility)
    return scope.call(x, **options)
