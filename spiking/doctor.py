"""`spiking doctor`: what is installed, and whether each device's kernels give the right answers."""

import copy
import importlib.metadata
import platform
from collections.abc import Callable

import torch
from torch import Tensor

import spiking as sp
from spiking.backend.cache import cache_folder
from spiking.backend.targets import target_for

_TOLERANCE = 1e-8


def report() -> bool:
    """Print it all, and return whether every check passed."""
    print(f"spiking {sp.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(map(_version, ("torch", "numpy", "llvmlite", "triton"))))
    print(f"Threads: {torch.get_num_threads()}")
    print(f"Kernel cache: {cache_folder()}")
    devices = {"cpu": platform.machine()}
    devices |= {
        f"cuda:{k}": torch.cuda.get_device_name(k) for k in range(torch.cuda.device_count())
    }
    if torch.backends.mps.is_available():
        devices["mps"] = "Apple GPU"
    passed = True
    for name, model in devices.items():
        device = torch.device(name)
        lacking = target if isinstance(target := target_for(device), str) else ""
        print(f"{name} ({model}): {f'stepped in PyTorch, as {lacking}' if lacking else 'fused'}")
        for title, make in _NETWORKS.items():
            fault = _fault(make, device, "auto" if lacking else "fused")
            print(
                f"    {title}: {f'FAILED, {fault}' if fault else 'agrees with the reference'}",
                flush=True,
            )
            passed &= not fault
    if not torch.cuda.is_available():
        print("cuda: PyTorch finds no device")
    return passed


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def _feed_forward() -> sp.Network:
    layers = torch.nn.Linear(20, 30), sp.LIF(sp.Learnable(10.0), threshold=0.5)
    return sp.Sequential(sp.Input(20), *layers)


def _recurrent() -> sp.Network:
    net = _feed_forward()
    net.loop = sp.Dense(group := net.get_submodule("2"), group)  # type: ignore[arg-type]
    return net


def _plastic() -> sp.Network:
    net = _feed_forward().requires_grad_(False)
    net.rule = sp.OnlineSTDP(net.get_submodule("1"), w_min=-1.0, w_max=1.0)  # type: ignore[arg-type]
    return net


_NETWORKS = {"feed-forward": _feed_forward, "recurrent": _recurrent, "STDP": _plastic}


def _fault(make: Callable[[], sp.Network], device: torch.device, engine: str) -> str:
    """The truth is the reference engine on the CPU, in float64 where the device has it."""
    torch.manual_seed(0)
    dtype, tolerance = (
        (torch.float32, 1e-3) if device.type == "mps" else (torch.float64, _TOLERANCE)
    )
    net, x = make().to(dtype), torch.rand(25, 3, 20) < 0.3
    expected = _results(copy.deepcopy(net), x, "reference")
    try:
        found = _results(net.to(device), x.to(device), engine)
    except Exception as error:  # A compiler or driver can fail in any way.
        return f"{type(error).__name__}: {error}"
    difference = float((found.cpu() - expected).abs().max() / expected.abs().max())
    return "" if difference <= tolerance else f"it differs by {difference:.1e}"


def _results(net: sp.Network, x: Tensor, engine: str) -> Tensor:
    """Spikes, weights and gradients."""
    net.engine = engine
    y = net(x)
    if y.requires_grad:
        y.mean().backward()
    tensors = [y, *net.parameters(), *(p.grad for p in net.parameters() if p.grad is not None)]
    return torch.cat([each.detach().flatten() for each in tensors])
