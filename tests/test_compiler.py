"""The CPU's compiler: its language, its cache, and what happens without it or without threads."""

import os
import stat
import subprocess
import sys
import threading

import pytest
import torch
from helpers import agree, cells, classifier, close, spikes
from hypothesis import given, settings
from hypothesis import strategies as st

import spiking as sp
from spiking.backend import cache, targets
from spiking.backend.cpu.compiler import loading, machine
from spiking.backend.cpu.compiler.arrays import Int64s, Reals
from spiking.backend.cpu.compiler.kernels import Fixed, Kernel, tasks
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.launch import threads
from spiking.backend.cpu.launch.threads import run_kernel
from spiking.backend.cpu.library.memory import fill, zeros


@routine
def collatz(n, limit):
    steps, peak = 0, n
    while True:
        if n == 1 or not limit - steps:
            break
        n = n // 2 if n % 2 == 0 else 3 * n + 1
        steps, peak = steps + 1, max(peak, n)
    for k in range(steps, 0, -3):
        if k & 1 and k > 4:
            continue
        if k == 30:
            return -peak, k
        peak -= min(k, 7)
    for weight in (2, 3):
        peak = peak * weight + sum([steps * k for k in range(3)])
    return peak, steps


@Kernel
def many_collatz(count: int, starts: Int64s, out: Int64s, limit: Fixed):
    for task in tasks(count):
        row = out[task * out.stride :]
        row[0], row[1] = collatz(starts[task], limit)


@settings(max_examples=20)
@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=50), st.sampled_from([0, 9, 200]))
def test_a_routine_means_what_it_does_in_python(starts, limit):
    out = torch.zeros(len(starts), 2, dtype=torch.int64)
    given = {"count": len(starts), "starts": torch.tensor(starts), "limit": limit}
    run_kernel(many_collatz, torch.float32, 2, **given, out=out)
    assert out.tolist() == [[*collatz.__wrapped__(n, limit)] for n in starts]


def test_arguments_go_by_name():
    with pytest.raises(TypeError, match="many_collatz takes"):
        run_kernel(many_collatz, torch.float32, 1, limit=1, count=1, begins=torch.ones(1))


@Kernel
def changes_type(n: int, out: Reals):
    x = 0
    for _ in range(n):
        x = out[0]
    out[0] = x


def test_a_name_keeps_its_type():
    with pytest.raises(TypeError, match="x has different types"):
        run_kernel(changes_type, torch.float32, 1, n=1, out=torch.ones(1))


@Kernel
def clear(first: int, size: int, out: Reals):
    fill(out[first:], size, zeros())


def test_bounds_can_be_checked(monkeypatch):
    monkeypatch.setenv("SPIKING_BOUNDSCHECK", "1")
    out = torch.ones(50)
    run_kernel(clear, torch.float32, 1, first=3, size=37, out=out[:40])
    assert out.tolist() == [1] * 3 + [0] * 37 + [1] * 10
    for first, size in ((3, 38), (-1, 5)):
        with pytest.raises(IndexError, match="bounds"):
            run_kernel(clear, torch.float32, 1, first=first, size=size, out=out[:40])
    assert out[40:].all()


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """Runs a small network as a new process would, and says how many kernels that compiled."""
    monkeypatch.setenv("SPIKING_CACHE", str(tmp_path / "cache"))
    assemble, calls = machine.assemble, []
    monkeypatch.setattr(machine, "assemble", lambda ir: calls.append(ir) or assemble(ir))

    def run():
        calls.clear()
        monkeypatch.setattr(loading, "_loaded", {})
        assert sp.Sequential(sp.Input(1), sp.IF(), readout="sum")(torch.ones(3, 1, 1)) == 3
        return len(calls)

    return run


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x[:100],
        lambda x: b"",
        lambda x: x[:200] + bytes(512) + x[712:],
        lambda x: x + b".",
    ],
)
def test_a_damaged_kernel_is_compiled_afresh(compiled, damage):
    assert [compiled(), compiled()] == [1, 0]
    for file in cache.cache_folder().iterdir():
        file.write_bytes(damage(file.read_bytes()))
    assert [compiled(), compiled()] == [1, 0]


def test_each_processor_has_its_own_kernels(compiled, monkeypatch):
    assert compiled() == 1
    other = machine.processor()._replace(name="generic", features="")
    monkeypatch.setattr(machine, "processor", lambda: other)
    assert [compiled(), compiled()] == [1, 0]


@pytest.mark.skipif(not machine.processor().triple.startswith("x86"), reason="it names an x86")
def test_processors_without_avx512_agree(monkeypatch):
    older = machine.processor()._replace(name="x86-64", features="")
    monkeypatch.setattr(machine, "processor", lambda: older)
    monkeypatch.setattr(loading, "_loaded", {})
    assert agree(classifier(recurrent=True), spikes(9, 5, 6))["gradient rec.weight"].any()


def _mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_the_cache_is_private(compiled):
    folder = cache.cache_folder()
    compiled()
    [code] = folder.glob("*.code")
    assert (_mode(folder), _mode(code)) == (0o700, 0o600)
    folder.chmod(0o755)
    assert (compiled(), _mode(folder)) == (0, 0o700)
    code.chmod(0o666)
    assert (compiled(), _mode(code)) == (1, 0o600)


def test_a_folder_that_serves_others_is_left_as_it_is(compiled):
    folder = cache.cache_folder()
    folder.mkdir()
    folder.chmod(0o777)
    (folder / "notes.txt").touch()
    assert [compiled(), compiled()] == [1, 0]
    [code] = folder.rglob("*.code")
    assert (_mode(folder), _mode(code.parent)) == (0o777, 0o700)
    code.parent.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert compiled() == 1


def test_a_cache_that_cannot_be_written_costs_only_time(compiled):
    cache.cache_folder().touch()
    assert [compiled(), compiled()] == [1, 1]


def _python(program, **environment):
    command = [sys.executable, "-c", program]
    return subprocess.Popen(command, env={**os.environ, **environment}, stdout=subprocess.PIPE)


def test_processes_share_the_cache(compiled):
    program = """
import torch, spiking as sp
assert sp.Sequential(sp.Input(1), sp.IF(), readout="sum")(torch.ones(3, 1, 1)) == 3
"""
    assert [each.wait() for each in [_python(program), _python(program)]] == [0, 0]
    assert compiled() == 0


@pytest.mark.parametrize("variable", ["NUMBA_DISABLE_JIT", "SPIKING_DISABLE_JIT"])
def test_without_a_compiler_the_reference_engine_runs_after_one_warning(monkeypatch, variable):
    net, x = classifier(recurrent=True), spikes(9, 3, 6)
    expected = classifier("reference", recurrent=True)
    expected.load_state_dict(net.state_dict())
    monkeypatch.setenv(variable, "1")
    monkeypatch.setattr(threads, "launch", None)
    targets._warn_once.cache_clear()
    with pytest.warns(UserWarning, match=variable) as caught:
        close([net(x), net.eval()(x)], [expected(x)] * 2)
    assert len(caught) == 1
    assert variable in net.explain()
    net.engine = "fused"
    with pytest.raises(sp.FusionError, match=variable):
        net(x)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_child_that_imports_the_package_after_a_fork_does_not_hang():
    program = """
import os, signal, torch
torch.set_num_threads(2)
torch.ones(1 << 22).exp().sum()  # This starts OpenMP's threads.
if not os.fork():
    signal.alarm(60)
    import spiking as sp
    net = sp.Sequential(sp.Input(300), torch.nn.Linear(300, 400), sp.LIF(), readout="sum")
    net((torch.rand(50, 64, 300) < 0.1).float()).sum().backward()
    os._exit(0)
print(os.wait()[1])
"""
    assert _python(program).communicate()[0].strip() == b"0"


def test_without_openmp_all_launches_share_one_pool(monkeypatch):
    monkeypatch.setattr(threads, "_openmp", lambda: None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    started, start = [], threading.Thread.start
    net, x = cells(sp.LIF(), 9001), torch.rand(8, 2, 9001).double()
    expected = net(x)
    monkeypatch.setattr(threading.Thread, "start", lambda self: started.append(self) or start(self))
    close([net(x) for _ in range(200)], [expected] * 200, 0)
    assert len(started) < os.cpu_count()
