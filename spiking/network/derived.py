"""Tensors that are worked out from others: by a parametrization, by pruning or by a norm.

A plain module works each out once in a call, and so does a network in a run. That matters beyond
speed, since spectral norm takes a step of its power iteration each time.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from spiking.network.hooks import tensor_hooks

_evaluated: ContextVar[dict[tuple[nn.Module, str], Tensor] | None] = ContextVar(
    "evaluated", default=None
)


def parametrized_names(module: nn.Module) -> list[str]:
    return list(getattr(module._modules.get("parametrizations"), "_modules", ()))


def derived_names(module: nn.Module) -> list[str]:
    return [*parametrized_names(module), *tensor_hooks(module)]


def evaluate(module: nn.Module, name: str) -> Tensor:
    """Within `once`, the value of a derived tensor; elsewhere what the attribute gives."""
    known = _evaluated.get()
    if known is None:
        return getattr(module, name)
    if (module, name) not in known:
        if hook := tensor_hooks(module).get(name):
            hook(module, ())
        known[module, name] = getattr(module, name)
    return known[module, name]


@contextmanager
def once() -> Iterator[None]:
    """Within the block, each derived tensor is worked out only once."""
    token = _evaluated.set({})
    try:
        yield
    finally:
        _evaluated.reset(token)


@contextmanager
def in_evaluation_mode(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Within the block no spectral norm of theirs advances. Afterwards each has its own mode."""
    modes = {each: each.training for module in modules for each in module.modules()}
    try:
        for each in modes:
            each.training = False
        yield
    finally:
        for each, training in modes.items():
            each.training = training


@contextmanager
def up_to_date(root: nn.Module) -> Iterator[None]:
    """Within the block, every derived attribute has the value that evaluation would use."""
    with in_evaluation_mode([root]):
        for module in root.modules():
            for hook in tensor_hooks(module).values():
                hook(module, ())
    with in_evaluation_mode(parametrizations(root)):
        yield


def parametrizations(root: nn.Module) -> list[nn.Module]:
    return [module for module in root.modules() if isinstance(module, ParametrizationList)]
