"""`ModuleConnection`: any `torch.nn.Module` as a connection."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from spiking.backend import Backend, GraphError, Symbol
from spiking.backend.describe.builder import call_module
from spiking.network.connection import Connection
from spiking.network.groups import Group

RESHAPES = (nn.Identity, nn.Flatten, nn.Unflatten)
DROPOUT = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d)
_NORMS = (nn.BatchNorm2d, nn.BatchNorm3d)


class ModuleConnection(Connection):
    """Delivers `module(x)`, for a module that maps [n, *pre.shape] to [n, *post.shape].

    Unless it is on a cycle, the module is called with the steps folded into the batch, so it must
    keep no state from step to step, and batch norm takes its statistics over time and batch. If its
    input is constant in time, it is called once, on one step. A dropout layer draws one mask for
    the whole run.
    """

    def __init__(
        self,
        pre: Group,
        post: Group,
        module: nn.Module,
        *,
        delay: float | None = None,
        target: str = "exc",
    ) -> None:
        super().__init__(pre, post, delay=delay, target=target)
        if not isinstance(module, nn.Module):
            raise TypeError(
                f"module must be a torch.nn.Module; for a function, use Rate({module!r})"
            )
        self.add_module("module", module)
        self.module: nn.Module

    def build(self, backend: Backend) -> None:
        x, module = backend.read(self.get_input_name()), self.module
        same_size = self.pre_assembly.size == self.post_assembly.size
        if type(module) in RESHAPES and same_size and not has_hooks(module):
            y = x.reshape(self.post_assembly.output_shape)
        elif type(module) in DROPOUT and self.pre_assembly.shape == self.post_assembly.shape:
            y = x * apply_module(self, module, x.ones_like())
        else:
            y = apply_module(self, module, x)
        backend.write(self.get_output_name(), y)

    def graph_signature(self) -> tuple[object, ...]:
        return (has_hooks(self.module),)


def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module does more than its `forward`."""
    hooks = module._forward_hooks, module._forward_pre_hooks
    return any((*hooks, module._backward_hooks, module._backward_pre_hooks))


def apply_module(
    connection: Connection,
    module: nn.Module,
    x: Symbol,
    call: Callable[[Tensor], Tensor] | None = None,
) -> Symbol:
    """The node that applies the module (through `call`, if given), with a check of its result."""
    post = connection.post_assembly
    # Channels may be last in memory, which suits batch norm, but not a module that calls `view`.
    layout = torch.preserve_format if type(module) in _NORMS else torch.contiguous_format

    def function(x: Tensor) -> Tensor:
        own = (each.dtype for each in (*module.parameters(), x) if each.is_floating_point())
        # The module may work in place.
        y = (call or module)(x.to(next(own), memory_format=layout, copy=True))
        if (
            not isinstance(y, Tensor)
            or y.shape[:1] != x.shape[:1]
            or y.shape[1:] not in (post.shape, (post.size,))
        ):
            found = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else f"a {type(y).__name__}"
            raise GraphError(
                f"the module of {connection.display_name()} {connection.display_ends()} returned "
                f"{found} for the shape {tuple(x.shape)}, but the shape {(len(x), *post.shape)} "
                "would fit"
            )
        return y.reshape(len(x), *post.shape)

    return call_module(function, x, post.output_shape, module)


@contextmanager
def only_looking(module: nn.Module) -> Iterator[None]:
    """Evaluation mode and no gradients; afterwards each submodule has its own mode again."""
    modes = {each: each.training for each in module.modules()}
    try:
        with torch.no_grad():
            module.eval()
            yield
    finally:
        for each, training in modes.items():
            each.training = training


def infer_shape(module: nn.Module, shape: tuple[int, ...]) -> tuple[int, ...]:
    """What a module makes of one sample's shape, found by a call that changes nothing."""
    like = next((x for x in module.parameters() if x.is_floating_point()), torch.empty(0))
    with only_looking(module):
        result = module(torch.zeros(2, *shape, dtype=like.dtype, device=like.device))
    if not isinstance(result, Tensor) or result.shape[:1] != (2,) or result.ndim < 2:
        raise ValueError("it must return one tensor, [batch, ...]")
    return tuple(result.shape[1:])
