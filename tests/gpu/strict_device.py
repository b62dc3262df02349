"""A device "gpu" that has real values and CUDA's rules, and notes where the host would wait.

Its tensors cannot be mixed with the CPU's. It runs Triton's kernels, interpreted. PyTorch cannot
forget a device, so only a process of its own may import this.
"""

import contextlib
import traceback

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from spiking.backend import targets
from spiking.backend.cuda import compiler

aten = torch.ops.aten
_READS = {aten._local_scalar_dense, aten.nonzero, aten.bincount, aten.equal, aten.masked_select}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
#: The lines of the package that have copied to or from the device.
waits = []


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def device(self, device):
        return contextlib.nullcontext()


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset()}
        self = cls._make_wrapper_subclass(cls, local.shape, **layout, dtype=local.dtype, device=GPU)
        self.local = local
        return self

    def data_ptr(self):
        return self.local.data_ptr()

    def tolist(self):
        _wait()
        return self.local.tolist()

    def __repr__(self):
        return f"Remote({self.local})"

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _dispatch(function, args, kwargs or {})


class Rules(TorchDispatchMode):
    """Within this, tensors can be made on the device."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _dispatch(function, args, kwargs or {})


def _wait():
    ours = [x for x in traceback.extract_stack() if "/spiking/" in x.filename]
    waits.extend(f"{x.filename}:{x.lineno}" for x in ours[-1:])


def _dispatch(function, args, kwargs):
    tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
    remote = {id(x.local): x for x in tensors if isinstance(x, Remote)}
    device, packet = kwargs.get("device"), function.overloadpacket
    ends_there = bool(remote) if device is None else device.type == "gpu"
    if not (remote or ends_there):
        return function(*args, **kwargs)
    has_local = any(not isinstance(x, Remote) and (x.ndim or packet is aten.copy_) for x in tensors)
    if packet in _READS or (packet is aten._to_copy and bool(remote) != ends_there):
        _wait()
    elif remote and has_local:
        if packet is not aten.copy_ and not (packet in _INDEXING and isinstance(args[0], Remote)):
            raise RuntimeError(f"{function} was given tensors of two devices")
        _wait()

    def unwrap(x):
        return x.local if isinstance(x, Remote) else x

    def wrap(x):
        is_same = id(x) in remote and not function.is_view
        return remote[id(x)] if is_same else Remote(x) if torch.is_tensor(x) else x

    here = {} if device is None else {"device": torch.device("cpu")}
    result = function(*tree_map(unwrap, args), **tree_map(unwrap, kwargs) | here)
    return args[0] if packet is aten.copy_ else tree_map(wrap, result) if ends_there else result


def _launch(text, programs, tensors, integers, options, launch=compiler.launch):
    assert all(isinstance(x, Remote) for x in tensors)
    with torch._C._DisableTorchDispatch():
        launch(text, programs, [x.local for x in tensors], integers, options)


def _via_host(make):
    """PyTorch's makers of a tensor from data go around the dispatcher."""
    return lambda data, *args, device=None, **kwargs: make(data, *args, **kwargs).to(device)


backend_registration._setup_privateuseone_for_python_backend("gpu", _Backend())
GPU = torch.device("gpu", 0)
torch.tensor, torch.as_tensor = _via_host(torch.tensor), _via_host(torch.as_tensor)
targets.TARGETS["gpu"], compiler.launch = targets.CUDA._replace(checked=False), _launch
