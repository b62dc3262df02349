"""Small helpers around tensors and autograd."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from spiking.backend.internals import fake_mode, forbids_reading, is_fake, is_traced, is_wrapped

#: About this many values of a tensor stand for all of them.
_SAMPLED = 256
_moved: Any = WeakIdKeyDictionary()


def has_values(x: Tensor) -> bool:
    """Whether a tensor can be read. A meta or fake one cannot, nor one that `vmap` has batched."""
    return not (x.is_meta or is_fake(x) or is_wrapped(x) or forbids_reading())


def version_of(x: Tensor) -> object:
    """Changes when the tensor is changed in place.

    PyTorch does not count edits through `.data`. So on the CPU it includes a sample of the values,
    which shows any edit of a small tensor, and one of the whole of a large tensor.
    """
    count = 0 if x.is_inference() else x._version
    if not (x.is_cpu and has_values(x) and x.dtype is not torch.bfloat16) or is_traced():
        return count
    values = x.detach().numpy().reshape(-1)
    return count, values[:: len(values) // _SAMPLED | 1].tobytes()


class Derived:
    """A value that is worked out again when tensors are replaced, or changed in place."""

    def __init__(self, value: Any = None) -> None:
        self.value = value
        self._tensors: Sequence[Tensor] = ()
        self._stamp: object = None

    def of(self, tensors: Sequence[Tensor], find: Callable[[], Any], *settings: object) -> Any:
        if is_traced():  # What a tracer makes means nothing once it has finished.
            return find()
        stamp = ([(id(x), version_of(x)) for x in tensors], settings, fake_mode())
        if stamp != self._stamp:
            with torch.inference_mode(False):
                self.value, self._tensors, self._stamp = find(), tensors, stamp
        return self.value

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is of other tensors, so it starts out of date, and leaves out what is large."""
        plain = self.value and not any(isinstance(x, Tensor) for x in self.value)
        return Derived, (self.value if plain else None,)


def moved(x: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`x.to`, but a constant is copied to a device only once, as that stalls a GPU."""
    if x.device == device or x.requires_grad or is_traced() or fake_mode():
        return x.to(device, dtype)
    stamp = version_of(x), device, dtype
    if _moved.get(x, [None])[0] != stamp:
        with torch.inference_mode(False):
            _moved[x] = stamp, x.to(device, dtype)
    return _moved[x][1]


def refuse_second_derivative() -> None:
    """Call at the start of a backward pass that cannot itself be differentiated."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "fused kernels have first derivatives only; for create_graph=True, set "
            'net.engine = "reference"'
        )


def is_autocasting(device: torch.device) -> bool:
    kind = device.type
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    return torch.autocast(device.type, enabled=False) if is_autocasting(device) else nullcontext()


def without_cached_casts(device: torch.device) -> AbstractContextManager[object]:
    """Autocast keeps its copy of a weight until its block ends, even if a rule changes that."""
    if not is_autocasting(device):
        return nullcontext()
    return torch.autocast(device.type, torch.get_autocast_dtype(device.type), cache_enabled=False)


class BuffersAsNow:
    """A block, for later, within which modules have copies of the buffers that they have now.

    Running them a second time then gives the same results, and changes no running statistics.
    """

    def __init__(self, modules: Sequence[torch.nn.Module]) -> None:
        tables = {id(x): x._buffers for module in modules for x in module.modules()}.values()
        self._now = [(table, _copies(table)) for table in tables]

    def __enter__(self) -> None:
        self._real = [(table, dict(table)) for table, _ in self._now]
        for table, buffers in self._now:
            table.update(_copies(buffers))

    def __exit__(self, *error: object) -> None:
        for table, buffers in self._real:
            table.update(buffers)


def _copies(buffers: dict[str, Any]) -> dict[str, Any]:
    return {name: x.detach().clone() for name, x in buffers.items() if x is not None}
