"""The few things that only PyTorch's private interfaces can tell, each with a safe answer without.

`nn.Module`'s own tables (`_parameters` and the like) and a tensor's `_version` are used elsewhere
too. They are as old as PyTorch, and `torch.nn.utils` is built on them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def _private(path: str, otherwise: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        return otherwise


def _lacks_memory(x: Tensor) -> bool:
    try:
        x.data_ptr()
    except RuntimeError:
        return True
    return False


#: Whether autocast may be on, for any device.
may_autocast = _private("_C._is_any_autocast_enabled", lambda: True)
#: Whether the running backward pass retains its graph. Assuming so only costs a copy.
keeps_graph = _private("_C._autograd._get_current_graph_task_keep_graph", lambda: True)
#: Whether a tensor is one of `torch.func`'s wrappers.
is_wrapped = _private("_C._functorch.is_functorch_wrapped_tensor", _lacks_memory)
_in_transform = _private(
    "_C._are_functorch_transforms_active", lambda: _lacks_memory(torch.empty(1))
)
_MODE_KEYS = _private("_C._TorchDispatchModeKey", lambda: None)
_is_jit_tracing = _private("jit.is_tracing", lambda: False)
_dispatch_modes = _private("_C._len_torch_dispatch_stack", lambda: 1)
_dispatch_mode = _private("_C._get_dispatch_mode", lambda key: None)
_jit_state = _private("_C._get_tracing_state", lambda: _is_jit_tracing() or None)
_set_jit_state = _private("_C._set_tracing_state", lambda state: None)


def is_fake(x: Tensor) -> bool:
    """Whether it only has a shape, a dtype and a device, as under `FakeTensorMode` and export."""
    return type(x).__name__ in ("FakeTensor", "FunctionalTensor")


def is_traced() -> bool:
    """Whether a tool is following each PyTorch call, to which a kernel would be invisible.

    Those are `torch.func`, forward-mode differentiation, `torch.export`, `jit.trace` and `make_fx`.
    """
    return (
        _in_transform()
        or getattr(forward_ad, "_current_level", -1) >= 0
        or torch.compiler.is_compiling()
        or _jit_state() is not None
        or _mode("PROXY") is not None
    )


def _mode(kind: str) -> object | None:
    if not _dispatch_modes():
        return None
    if hasattr(_MODE_KEYS, kind):
        return _dispatch_mode(getattr(_MODE_KEYS, kind))
    return getattr(torch.empty(0), "fake_mode", None) if kind == "FAKE" else None


def fake_mode() -> object | None:
    """The `FakeTensorMode` that is on, if one is."""
    return _mode("FAKE")


def forbids_reading() -> bool:
    """Whether asking for the values of a tensor, even a real one, would be an error just now."""
    return _mode("FAKE") is not None or _mode("PROXY") is not None


@contextmanager
def outside_jit_trace() -> Iterator[None]:
    """Under `jit.trace` the sizes in a shape are tensors, with which no graph can be built."""
    if (state := _jit_state()) is None:
        yield
        return
    _set_jit_state(None)
    try:
        yield
    finally:
        _set_jit_state(state)
