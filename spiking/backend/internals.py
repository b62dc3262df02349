"""The few things that only PyTorch's private interfaces can tell, each with a safe answer without.

`nn.Module`'s own tables (`_parameters` and the like) and a tensor's `_version` are used elsewhere
too. They are as old as PyTorch, and `torch.nn.utils` is built on them.
"""

from collections.abc import Callable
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


#: Whether the running backward pass retains its graph. Assuming so only costs a copy.
keeps_graph = _private("_C._autograd._get_current_graph_task_keep_graph", lambda: True)
#: Whether a tensor is one of `torch.func`'s wrappers.
is_wrapped = _private("_C._functorch.is_functorch_wrapped_tensor", _lacks_memory)
_in_transform = _private(
    "_C._are_functorch_transforms_active", lambda: _lacks_memory(torch.empty(1))
)
_dispatch_modes = _private("_C._len_torch_dispatch_stack", lambda: 1)
_dispatch_mode = _private("_C._get_dispatch_mode", lambda key: None)
_PROXY = _private("_C._TorchDispatchModeKey.PROXY", lambda: None)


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
        or torch.jit.is_tracing()  # type: ignore[attr-defined]
        or (bool(_dispatch_modes()) and _dispatch_mode(_PROXY) is not None)
    )


def fake_mode() -> object | None:
    """The `FakeTensorMode` that is on, if one is."""
    return getattr(torch.empty(0), "fake_mode", None) if _dispatch_modes() else None
