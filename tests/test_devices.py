"""Devices, precisions, PyTorch's own wrappers, and several processes."""

import copy
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import classifier, close, gradients, spikes
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

import spiking as sp
from benchmarks import cuda_host
from spiking import random
from spiking.backend import targets


def _learn(net, rule, **options):
    net.rule = rule(net.link, **options)
    net.norm = sp.L1Normalize(net.link, every="step" if rule is sp.OnlineSTDP else 2.0)


LINKS = {
    "dense": lambda a, b: sp.Dense(a, b, bias=True, mask=torch.rand(32, 32) < 0.5, delay=2.0),
    "dense, delays": lambda a, b: sp.Dense(a, b, delay=random.uniform(1, 3)),
    "sparse": lambda a, b: sp.Sparse(a, b, p=0.2),
    "sparse, learned delays": lambda a, b: sp.Sparse(a, b, p=0.2, delay=sp.Learnable(2.0)),
    "one to one": sp.OneToOne,
    "conv": lambda a, b: sp.Conv(a, b, 3, padding=1),
    "shared": lambda a, b: sp.SharedProjection(a, b).convolve(
        torch.rand(2, 3, 3), padding="border"
    ),
    "psp": lambda a, b: sp.SharedProjection(a, b, psp="w+pre.r").convolve(torch.rand(1, 3, 3)),
    "pool": lambda a, b: sp.Pool(a, b, 1),
    "module": lambda a, b: sp.ModuleConnection(a, b, nn.BatchNorm2d(2)),
}
RULES = {
    "online": lambda net: _learn(net, sp.OnlineSTDP, w_min=0.0, reduction="mean"),
    "window": lambda net: _learn(net, sp.ClassicSTDP, window=torch.cos, horizon=3.0),
    "triplet": lambda net: _learn(net, sp.TripletSTDP, w_max=1.0, soft_bounds=True),
    "reward": lambda net: _learn(net, sp.RewardSTDP, reward=net.cells),
}
CASES = [(link, None) for link in LINKS]
CASES += [(link, rule) for link in [*LINKS][:7] for rule in RULES]
CASES = [case for case in CASES if case not in (("conv", "reward"), ("shared", "reward"))]


def everything_around(link, rule):
    net = sp.Network()
    net.input = sp.Input((2, 4, 4), sp.Latency() if rule else sp.Poisson(total_rate=900.0))
    net.cells = sp.NeuronGroup((2, 4, 4), sp.HomeostaticLIF(random.uniform(5, 9), refractory=1.0))
    net.link = LINKS[link](net.input, net.cells)
    if isinstance(net.link, sp.Dense | sp.Sparse):
        net.twin = sp.SharedProjection(net.input, net.cells).copy(net.link)
    net.competition = sp.WinnerTakeAll(net.cells)
    net.noise, net.times = sp.NeuronGroup(32, sp.Noise()), sp.SpikeTimes(1, [[1.0]])
    net.jitter, net.kick = sp.OneToOne(net.noise, net.cells), sp.Dense(net.times, net.cells)
    net.readout = sp.Readout(net.cells, "first_spike")
    if rule:
        RULES[rule](net)
    return net


class Watch(TorchDispatchMode):
    """Collects the operations that read a value or compute on the CPU, and the large results."""

    def __init__(self):
        super().__init__()
        self.stray, self.sizes = [], []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        made = [x for x in tree_leaves(result) if torch.is_tensor(x)]
        if function is torch.ops.aten._local_scalar_dense.default or (
            any(x.device.type == "cpu" for x in made) and "lift_fresh" not in str(function)
        ):
            self.stray.append(function)
        self.sizes += [x.numel() for x in made if not function.is_view]
        return result


def require_fake_cuda():
    try:
        with FakeTensorMode():
            torch.empty(1).to("cuda")
    except RuntimeError:
        pytest.skip("this PyTorch cannot fake CUDA tensors without a driver")


@pytest.mark.parametrize(("link", "rule"), CASES)
def test_everything_runs_on_meta_and_fake_cuda_tensors(link, rule):
    net = everything_around(link, rule)
    meta = copy.deepcopy(net).to("meta")
    output = meta(torch.rand(3, 2, 4, 4, device="meta"), steps=3)
    assert output.is_meta
    output.sum().backward()

    require_fake_cuda()
    with FakeTensorMode(allow_non_fake_inputs=True) as mode, torch.no_grad():
        for module in net.modules():
            for holder in (module._parameters, module._buffers):
                for name, x in holder.items():
                    if x is not None:
                        moved = mode.from_tensor(x.detach()).to("cuda")
                        holder[name] = (
                            nn.Parameter(moved) if holder is module._parameters else moved
                        )
        x = torch.rand(3, 2, 4, 4, device="cuda")
        first = net.run(x, steps=3)
        with Watch() as watch:
            result = net.run(x, steps=3, state=first.state)
    assert result.output.is_cuda
    assert all(each.is_cuda for each in result.state.values())
    assert not watch.stray


@pytest.mark.parametrize(
    "workload",
    [partial(cuda_host.training, "recurrent"), cuda_host.digit],
    ids=["recurrent", "stdp"],
)
def test_launches_on_cuda_do_not_grow_with_the_steps(workload, monkeypatch):
    monkeypatch.setitem(targets.TARGETS, "meta", targets.CUDA)
    assert cuda_host.launches(workload(10)) == cuda_host.launches(workload(1000)) < 60


@pytest.mark.skipif(torch.__version__ < "2.6", reason="it cannot checkpoint meta tensors")
def test_delays_on_cuda_keep_each_spike_once(monkeypatch):
    monkeypatch.setitem(targets.TARGETS, "meta", targets.CUDA)
    job, saved = cuda_host.delays(), {}

    def note(x):
        saved[x.untyped_storage()._cdata] = x.untyped_storage().nbytes()
        return x

    with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x), Watch() as watch:
        job()
    assert sum(saved.values()) < 130e6
    assert max(watch.sizes) < 256 * 700 * 256


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_float32_on_rounded_weights(dtype, engine):
    net = classifier(engine, recurrent=True).to(dtype)
    twin, x = copy.deepcopy(net).float(), spikes(20, 3, 6)
    found, expected = (each.run(x.to(dtype), record="hidden.v") for each in (net, twin))
    close(found.output, expected.output.to(dtype), 0)
    close(found["hidden.v"], expected["hidden.v"].to(dtype), 0)
    close(dict(found.state), dict(expected.state), 0)
    found, expected = (
        torch.autograd.grad(r.output.sum(), n.fc1.weight)[0]
        for r, n in ((found, net), (expected, twin))
    )
    close(found, expected.to(dtype), 0)


def test_a_module_keeps_its_half_precision():
    net = sp.Sequential(sp.Input(4), nn.LayerNorm(4), sp.LI()).bfloat16()
    assert net(torch.rand(3, 2, 4)).dtype == torch.bfloat16


@pytest.mark.parametrize("reentrant", [False, True])
def test_gradient_checkpointing(reentrant, engine):
    net, x = classifier(engine, recurrent=True), spikes(10, 2, 6).requires_grad_()
    checkpoint(net, x, use_reentrant=reentrant).sum().backward()
    close(
        [each.grad for each in net.parameters()],
        [*torch.autograd.grad(net(x).sum(), [*net.parameters()])],
    )


def test_within_a_compiled_model():
    model = nn.Sequential(nn.Linear(6, 6), nn.ReLU(), classifier(), nn.Tanh()).double()
    compiled, x = torch.compile(model, backend="aot_eager"), 3 * spikes(10, 2, 6)
    for _ in range(2):
        found, expected = (
            [y := each(x), *gradients([y], model.parameters())] for each in (compiled, model)
        )
        close(found, expected)


TWO_PROCESSES = """
import copy, sys
import torch
from torch import distributed
sys.path.insert(0, sys.argv[1])
from helpers import classifier, close, spikes
import spiking as sp

distributed.init_process_group("gloo")
rank = distributed.get_rank()
torch.manual_seed(0)
net, x = classifier(recurrent=True), spikes(10, 4, 6)
alone = copy.deepcopy(net)
shared = torch.nn.parallel.DistributedDataParallel(net)
for _ in range(2):
    shared(x.chunk(2, 1)[rank]).square().mean().backward()
    alone(x).square().mean().backward()
close([p.grad for p in net.parameters()], [p.grad for p in alone.parameters()])

model = sp.models.SEWResNet(3, depths=(1, 1), width=8, small_images=True).double()
alone, x = copy.deepcopy(model), torch.randn(3, 4, 3, 6, 6).double().chunk(2, 1)
shared = torch.nn.parallel.DistributedDataParallel(model)
for _ in range(2):
    shared(x[rank]).square().mean().backward()
    sum(alone(half).square().mean() / 2 for half in x).backward()
close([p.grad for p in model.parameters()], [p.grad for p in alone.parameters()])

torch.manual_seed(rank)
net = sp.DiehlCook(30, 5, engine="reference")
averaging, same = sp.Averaging(net, every=2), []
for run in range(3):
    both = [None, None]
    distributed.all_gather_object(both, net.state_dict())
    same.append([torch.equal(both[0][k], both[1][k]) for k in ("fc.weight", "exc.theta")])
    net(torch.rand(1, 30), steps=100)
    averaging.step()
assert same == [[True, True], [False, False], [True, True]], same
print("passed", flush=True)
distributed.destroy_process_group()
"""


def torchrun(script, *arguments):
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--standalone", "--local-addr=127.0.0.1", str(script), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")


def test_two_processes_share_gradients_and_plasticity(tmp_path, loopback):
    (script := tmp_path / "two.py").write_text(TWO_PROCESSES)
    assert torchrun(script, Path(__file__).parent).count("passed") == 2


IN_TURN = """
import functools, os, runpy, sys
from torch import distributed

first, second, meeting = sys.argv[1:4]
sys.argv[1:] = sys.argv[4:]
runpy.run_path(first, run_name="__main__")
# A second group cannot meet where the first did.
distributed.init_process_group = functools.partial(
    distributed.init_process_group, init_method=meeting, rank=int(os.environ["RANK"]), world_size=2
)
runpy.run_path(second, run_name="__main__")
"""


def test_distributed_examples(data, loopback, tmp_path):
    """Both in one pair of processes, which take longer to start than to train."""
    (script := tmp_path / "both.py").write_text(IN_TURN)
    folder = Path(__file__).parents[1] / "examples"
    examples = (folder / f"distributed_{name}.py" for name in ("gradients", "stdp"))
    printed = torchrun(script, *examples, (tmp_path / "meeting").as_uri(), data, "--quick")
    by_gradients, by_stdp = map(float, re.findall(r"accuracy: ([\d.]+) %", printed))
    assert by_gradients > 80
    assert by_stdp > 55


def test_averaging_needs_a_process_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        sp.Averaging(sp.DiehlCook(4, 4))


def test_a_network_can_be_built_from_fake_cuda_tensors():
    require_fake_cuda()
    with FakeTensorMode(), torch.device("cuda"):
        assert sp.DiehlCook(6, 4)(torch.rand(2, 6), steps=3).is_cuda
