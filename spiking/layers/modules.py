"""`ModuleConnection`: any `torch.nn.Module` as a connection; and `Wire`, which does nothing."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from spiking.backend import BATCH, Backend, GraphError, Symbol
from spiking.backend.describe.builder import call_module
from spiking.backend.describe.symbol import noise
from spiking.backend.internals import is_traced
from spiking.backend.randomness import Rehearsal
from spiking.backend.tensors import has_values, without_autocast
from spiking.layers.dropout import lending, sizes_per_run
from spiking.layers.torch_layers import as_operations, is_plain_batch_norm, signature_of
from spiking.network.connection import Connection
from spiking.network.groups import Group
from spiking.network.hooks import (
    has_hooks,
    has_user_hooks,
    refuse_backward_hooks,
    through_hooks,
    through_pre_hooks,
)

RESHAPES = (nn.Identity, nn.Flatten, nn.Unflatten)
DROPOUT = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d)
_TRIAL_SAMPLES = 2
_NORMS = (nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


class ModuleConnection(Connection):
    """Delivers `module(x)`, for a module that maps [n, *pre.shape] to [n, *post.shape].

    Unless it is on a cycle, the module is called with the steps folded into the batch, so it must
    keep no state from step to step, and batch norm takes its statistics over time and batch. If its
    input is constant in time, it is called on one step alone, unless that would give something
    else. A bare dropout layer draws one mask for the whole run.

    PyTorch's own linear, convolution, pooling and batch norm layers are compiled, not called.

    Args:
        pre: A group; or a list of groups, for `module(x, y, ...)`. They all have the one delay.
    """

    def __init__(
        self,
        pre: Group | Sequence[Group],
        post: Group,
        module: nn.Module,
        *,
        delay: float | None = None,
        target: str = "exc",
    ) -> None:
        groups: Sequence[Any] = pre if isinstance(pre, Sequence) and pre else [pre]
        first, *others = groups
        super().__init__(first, post, delay=delay, target=target)
        if not all(isinstance(each, Group) for each in others):
            raise TypeError("pre must be a NeuronGroup or an Input, or a list of them")
        self.other_pre = tuple(others)
        if not isinstance(module, nn.Module):
            raise TypeError(
                f"module must be a torch.nn.Module; for a function, use Rate({module!r})"
            )
        refuse_blocks(module)
        self.add_module("module", module)
        self.module: nn.Module

    def build(self, backend: Backend) -> None:
        (x, *others), module = map(backend.read, self.all_input_names()), self.module
        same_size = self.pre_assembly.size == self.post_assembly.size
        if others:
            y = apply_module(self, module, [x, *others], module)
        elif (compiled := self._as_operations(x)) is not None:
            y = compiled
        elif type(module) in RESHAPES and same_size and not has_hooks(module):
            y = x.reshape(self.post_assembly.output_shape)
        elif type(module) in DROPOUT and self.pre_assembly.shape == self.post_assembly.shape:
            refuse_backward_hooks(module, f"the dropout of {self.display_name()}")
            x = through_pre_hooks(backend, module, x)
            mask = apply_module(self, module, [x.ones_like()], module.forward, once=True)
            y = through_hooks(backend, module, x, x * mask)
        else:
            y = apply_module(self, module, [x], module)
        backend.write(self.get_output_name(), y)

    def _as_operations(self, x: Symbol) -> Symbol | None:
        """A layer that does not fit is left to be called, so that the error is about the layer."""
        post = self.post_assembly
        with suppress(GraphError):
            y = as_operations(self.module, x, self.path)
            if y is not None and y.shape[1:] in (post.shape, (post.size,)):
                return y.reshape(post.output_shape)
        return None

    def graph_signature(self) -> tuple[object, ...]:
        return signature_of(self.module)


class Wire(ModuleConnection):
    """A shortcut: each neuron's output goes, as it is, to the neuron of the same rank.

    It has no parameter. `delay` and `target` are as for every `Connection`.
    """

    def __init__(
        self, pre: Group, post: Group, *, delay: float | None = None, target: str = "exc"
    ) -> None:
        if not isinstance(pre, Group):
            raise TypeError("a Wire starts at one group; give each its own, and they add up")
        super().__init__(pre, post, nn.Identity(), delay=delay, target=target)
        if pre.size != post.size:
            raise GraphError(
                f"a Wire {self.display_ends()} needs as many neurons at both ends; use Dense, Conv "
                "or Pool to change their number"
            )


def refuse_blocks(module: nn.Module) -> None:
    if any(getattr(each, "is_block", False) for each in module.modules()):
        raise TypeError(
            "a connection's module is given the steps as samples, so it cannot hold a Block; put "
            "the network and the block side by side in a torch.nn.Module"
        )


def apply_module(
    connection: Connection,
    module: nn.Module,
    operands: Sequence[Symbol],
    call: Callable[..., Tensor],
    *,
    once: bool = False,
) -> Symbol:
    """The node that applies a module through `call`, with a check of its result.

    With `once`, a call on a constant input holds for the whole run, whatever the module does.
    """
    pre, post = connection.pre_assembly, connection.post_assembly
    # Channels may be last in memory, which suits batch norm, but not a module that calls `view`.
    layout = torch.preserve_format if type(module) in _NORMS else torch.contiguous_format
    count = len(connection.all_pre_groups())
    shapes = [group.shape for group in connection.all_pre_groups()]
    sizes = sizes_per_run(module, partial(_trial, module, *shapes), _TRIAL_SAMPLES)
    drawn = [noise((BATCH, size), per_run=True) for size in sizes]

    def function(*tensors: Tensor) -> Tensor:
        x, dtype = tensors[0], _like(module, tensors[0]).dtype
        # The module may work in place.
        inputs = (each.to(dtype, memory_format=layout, copy=True) for each in tensors[:count])
        with lending(tensors[len(operands) :]):
            y = call(*inputs, *(each.to(dtype) for each in tensors[count : len(operands)]))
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

    return call_module(
        function,
        [*operands, *drawn],
        post.output_shape,
        module,
        label=f"the module {type(module).__name__}",
        is_steady=lambda: once or (count == 1 and _is_pure(module, pre.shape)),
        is_batch_norm=pre.shape == post.shape and is_plain_batch_norm(module, pre.shape),
    )


def _like(module: nn.Module, otherwise: Tensor) -> Tensor:
    """A tensor of the kind that the module computes with."""
    tensors = chain(module.parameters(), [getattr(module, "running_mean", None)])
    return next((x for x in tensors if x is not None and x.is_floating_point()), otherwise)


def _is_pure(module: nn.Module, shape: tuple[int, ...]) -> bool:
    """Whether, as it is now, a module gives each sample a result that depends on it alone.

    It is tried on a copy. In any doubt the answer is no, which only costs time.
    """
    like = _like(module, torch.empty(0))
    if is_traced() or not has_values(like) or any(map(has_user_hooks, module.modules())):
        return False
    x = torch.arange(3 * math.prod(shape)).sin().abs().view(3, *shape).to(like)
    try:
        twin = copy.deepcopy(module)
        with Rehearsal() as rehearsal, torch.no_grad():
            first, second, alone = twin(x.clone()), twin(x.clone()), twin(x[:1].clone())
        unchanged = zip([first, *twin.buffers()], [second, *module.buffers()], strict=True)
        tolerance = 100 * torch.finfo(first.dtype).eps
        return (
            not rehearsal.drew
            and all(torch.equal(*pair) for pair in unchanged)
            and bool((first[:1] - alone).abs().max() <= tolerance * alone.abs().max())
        )
    except Exception:  # Batch norm refuses a single sample, for one.
        return False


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


def _trial(module: nn.Module, *shapes: tuple[int, ...]) -> Any:
    """What a module gives for a few samples of zeros, in a call that changes nothing."""
    like = _like(module, torch.empty(0))
    with only_looking(module), without_autocast(like.device):
        kind: dict[str, Any] = {"dtype": like.dtype, "device": like.device}
        return module(*(torch.zeros(_TRIAL_SAMPLES, *shape, **kind) for shape in shapes))


def infer_shape(module: nn.Module, shape: tuple[int, ...]) -> tuple[int, ...]:
    """What a module makes of one sample's shape."""
    result = _trial(module, shape)
    if not isinstance(result, Tensor) or result.shape[:1] != (_TRIAL_SAMPLES,) or result.ndim < 2:
        raise ValueError("it must return one tensor, [batch, ...]")
    return tuple(result.shape[1:])
