"""`spiking doctor`: what is installed, and whether each device's kernels give the right answers."""

import copy
import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

import torch
from torch import Tensor, nn

import spiking as sp
from spiking.backend import targets
from spiking.backend.cache import cache_folder
from spiking.backend.cuda.launch.kernel import Way

#: More neurons than one tile has, and more steps than one CUDA graph.
NEURONS, STEPS, BATCH = 600, 40, 3
_INPUTS = 96
#: For each precision, the largest relative distance from the reference.
_TOLERANCES = {"float64": 1e-8, "float32": 1e-3, "autocast": 1e-2}
_LIF = sp.LIF(tau=2.0, method="euler", threshold=0.5 + 2**-12)


def report(*, timed: bool = False) -> bool:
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
    passed = [_check(torch.device(name), model, timed) for name, model in devices.items()]
    if not torch.cuda.is_available():
        print("cuda: PyTorch finds no device")
    return all(passed)


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def _check(device: torch.device, model: str, timed: bool) -> bool:
    target = targets.target_for(device)
    lacking = target if isinstance(target, str) else ""
    print(f"{device} ({model}): {f'stepped in PyTorch, as {lacking}' if lacking else 'fused'}")
    is_triton, engine = target is targets.CUDA, "auto" if lacking else "fused"
    precisions = ["float64"] * (device.type != "mps") + ["float32"] + ["autocast"] * is_triton
    checks = [(title, make, False) for title, make in _NETWORKS.items()]
    if is_triton:
        checks += [(f"{title}, as a CUDA graph", _NETWORKS[title], True) for title in _CYCLES]
    passed = True
    for title, make, wide in checks:
        with _one_way(device, wide):
            faults = {x: _fault(make, device, engine, x) for x in precisions}
            verdict = "; ".join(f"FAILED in {x}, {fault}" for x, fault in faults.items() if fault)
            passed &= not verdict
            if not verdict:
                verdict = f"agrees with the reference in {', '.join(precisions)}"
                verdict += f"; {_times(make, device, engine)}" if timed else ""
        print(f"    {title}: {verdict}", flush=True)
    return passed


@contextmanager
def _one_way(device: torch.device, wide: bool) -> Iterator[None]:
    """Have Triton's loops be one kernel, or launches, whichever would be faster."""
    if targets.TARGETS.get(device.type) is not targets.CUDA:
        yield
        return
    targets.TARGETS[device.type] = targets.CUDA._replace(ways=lambda *_: [Way(wide, scatters=True)])
    try:
        yield
    finally:
        targets.TARGETS[device.type] = targets.CUDA


def _feed_forward() -> sp.Network:
    net = sp.Network()
    net.input, net.cells = sp.Input(_INPUTS), (cells := sp.NeuronGroup(NEURONS, _LIF))
    net.fc = sp.Dense(net.input, cells)
    net.readout = sp.Readout(cells, "trace")
    return net


def _with(**parts: Callable[..., nn.Module]) -> sp.Network:
    """That network with further parts, each made from it."""
    net = _feed_forward()
    for name, make in parts.items():
        net.add_module(name, make(net))
    return net


def _block() -> nn.Module:
    layers = nn.Conv2d(6, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8), _LIF
    return sp.Block(nn.Unflatten(1, (6, 4, 4)), *layers, nn.Conv2d(8, 8, 1, bias=False), _LIF)


def _stdp(net: sp.Network, link: str = "fc") -> nn.Module:
    net.requires_grad_(False)
    return sp.OnlineSTDP(getattr(net, link), a_post=1e-2, a_pre=5e-3, w_min=-1.0, w_max=1.0)


def _sparse(net: sp.Network) -> nn.Module:
    return sp.Sparse(net.cells, net.cells, p=0.05, delay=sp.random.uniform(1, 4))  # type: ignore[arg-type]


_CYCLES: dict[str, Callable[[], nn.Module]] = {
    "recurrent": partial(_with, loop=lambda net: sp.Dense(net.cells, net.cells)),
    "sparse, with delays": partial(_with, loop=_sparse),
    "STDP": partial(_with, rule=_stdp),
    "STDP with competition": partial(
        _with,
        rule=_stdp,
        inhibition=lambda net: sp.WinnerTakeAll(net.cells, 0.25),
        norm=lambda net: sp.L1Normalize(net.fc, 8.0, every="step"),
    ),
    "sparse STDP": partial(_with, loop=_sparse, rule=partial(_stdp, link="loop")),
}
_NETWORKS = {"feed-forward": _feed_forward, "block with batch norm": _block, **_CYCLES}


def _example(make: Callable[[], nn.Module], dtype: torch.dtype) -> tuple[nn.Module, Tensor]:
    """Weights on a coarse binary grid have exact sums, in any order and in half precision."""
    torch.manual_seed(0)
    net = make().to(dtype)
    for weight in net.parameters():
        weight.detach().mul_(64).round_().div_(64)
    return net, (torch.rand(STEPS, BATCH, _INPUTS) < 0.2).to(dtype)


def _fault(make: Callable[[], nn.Module], device: torch.device, engine: str, precision: str) -> str:
    """The truth is the reference engine on the CPU."""
    net, x = _example(make, torch.float64 if precision == "float64" else torch.float32)
    expected = _results(copy.deepcopy(net), x, "reference")
    try:
        found = _results(net.to(device), x.to(device), engine, autocast=precision == "autocast")
    except Exception as error:  # A compiler or driver can fail in any way.
        return f"{type(error).__name__}: {error}"
    pairs = zip(found, expected, strict=True)
    distances = [(a.cpu() - b).norm() / (b.norm() + 1e-6) for a, b in pairs]
    distance = float(torch.stack(distances).max())
    return "" if distance <= _TOLERANCES[precision] else f"it differs by {distance:.1e}"


def _results(net: nn.Module, x: Tensor, engine: str, *, autocast: bool = False) -> list[Tensor]:
    """Spikes, weights and gradients."""
    setattr(net, "engine", engine)  # noqa: B010
    with torch.autocast(x.device.type, torch.float16) if autocast else nullcontext():
        y = net(x)
    trained = [each for each in net.parameters() if each.requires_grad]
    gradients = torch.autograd.grad(y.square().sum() / STEPS, trained) if trained else ()
    return [each.detach() for each in (y, *net.parameters(), *gradients)]


def _times(make: Callable[[], nn.Module], device: torch.device, engine: str) -> str:
    """The best of a few runs in float32, with the backward pass if there is one."""

    def milliseconds(engine: str) -> float:
        net, x = _example(make, torch.float32)
        net, x, times = net.to(device), x.to(device), []
        for _ in range(5):
            start = time.perf_counter()
            _results(net, x, engine)[-1].cpu()  # This waits for the device.
            times.append(time.perf_counter() - start)
        return 1e3 * min(times)

    ours, reference = milliseconds(engine), milliseconds("reference")
    return f"{ours:.1f} ms, {reference / ours:.1f} times as fast as the reference"
