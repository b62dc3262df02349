"""PyTorch's hooks on the parts of a network, which are compiled rather than called.

There are two kinds. Pruning and the older norms install a pre-hook only to work out a tensor; that
is run once, before each run. Any other hook is a user's, and becomes a node of the graph.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from spiking.backend import Backend, GraphError, Symbol
from spiking.backend.describe.builder import call_module


def hook_tables(module: nn.Module) -> list[dict[int, Any]]:
    """The dictionaries in which a module keeps its hooks."""
    forward = [module._forward_pre_hooks, module._forward_hooks]
    return [*forward, module._backward_pre_hooks, module._backward_hooks]


def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module does more than its `forward`."""
    return any(hook_tables(module))


def _tensor_of(hook: object) -> str | None:
    if isinstance(hook, BasePruningMethod):
        return getattr(hook, "_tensor_name")  # noqa: B009
    return hook.name if isinstance(hook, WeightNorm | SpectralNorm) else None


def tensor_hooks(module: nn.Module) -> dict[str, Callable[..., None]]:
    """The hooks that work out a tensor of the module, by the name of that tensor."""
    return {name: hook for hook in module._forward_pre_hooks.values() if (name := _tensor_of(hook))}


def has_user_hooks(module: nn.Module) -> bool:
    return sum(map(len, hook_tables(module))) > len(tensor_hooks(module))


def _user_hooks(table: dict[int, Any]) -> Iterator[tuple[int, Any]]:
    """From a copy of the table, since a hook may remove itself."""
    return ((key, hook) for key, hook in [*table.items()] if not _tensor_of(hook))


def _subject(part: nn.Module) -> nn.Module:
    """The module on which the user put the hooks. A block runs copies of its neuron layers."""
    return vars(part)["_original"]() if "_original" in vars(part) else part


def after_pre_hooks(part: nn.Module, x: Tensor) -> Tensor:
    """What a part's forward pre-hooks make of its input."""
    args: Any = (x,)
    for key, hook in _user_hooks(part._forward_pre_hooks):
        if key in part._forward_pre_hooks_with_kwargs:
            args = (hook(_subject(part), args, {}) or (args,))[0]
        elif (result := hook(_subject(part), args)) is not None:
            args = result if isinstance(result, tuple) else (result,)
    return _checked(part, args[0], x)


def after_hooks(part: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    """What a part's forward hooks make of its output y."""
    output = y
    for key, hook in _user_hooks(part._forward_hooks):
        arguments: Any = [(x,), {}] if key in part._forward_hooks_with_kwargs else [(x,)]
        if (result := hook(_subject(part), *arguments, output)) is not None:
            output = result
    return _checked(part, output, y)


def _checked(part: nn.Module, result: object, like: Tensor) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != like.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise GraphError(
            f"a hook on {getattr(part, 'path', part)!r} returned {found}; return None, or a tensor "
            f"of the shape that it was given, {tuple(like.shape)}"
        )
    return result


def through_pre_hooks(backend: Backend, part: nn.Module, x: Symbol) -> Symbol:
    """`after_pre_hooks` in the graph."""
    if not any(_user_hooks(part._forward_pre_hooks)):
        return x
    return _node(backend, part, after_pre_hooks, x)


def through_hooks(backend: Backend, part: nn.Module, x: Symbol, y: Symbol) -> Symbol:
    """`after_hooks` in the graph."""
    return _node(backend, part, after_hooks, x, y) if part._forward_hooks else y


def _node(backend: Backend, part: nn.Module, run: Callable[..., Tensor], *inputs: Symbol) -> Symbol:
    def function(*tensors: Tensor) -> Tensor:
        # Copies, since a hook may keep what it is given, or change it in place.
        return run(part, *(x.clone(memory_format=torch.contiguous_format) for x in tensors))

    shape = inputs[-1].shape
    result = call_module(function, inputs, shape, part, label="a hook", is_steady=lambda: False)
    backend.description.calls.append(result.node)
    return result


def refuse_backward_hooks(module: nn.Module, name: str) -> None:
    if module._backward_hooks or module._backward_pre_hooks:
        raise GraphError(
            f"{name} has a backward hook, which would never be called, as the part is compiled; "
            "use a forward hook that calls register_hook on its output"
        )


@contextmanager
def without_user_hooks(root: nn.Module) -> Iterator[None]:
    """For a trial call, which no hook should see. A lazy module needs its own to get its shape."""
    names = ("_forward_pre_hooks", "_forward_hooks")
    modules = (x for x in root.modules() if not isinstance(x, LazyModuleMixin))
    tables = [(vars(x), name, vars(x)[name]) for x in modules for name in names if vars(x)[name]]
    try:
        for own, name, table in tables:
            own[name] = {key: hook for key, hook in table.items() if _tensor_of(hook)}
        yield
    finally:
        for own, name, table in tables:
            own[name] = table
