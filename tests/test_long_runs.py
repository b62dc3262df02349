"""Long runs: recomputation, interruption, and several at once."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import classifier, close, everything, spikes

import spiking as sp
from spiking.backend.cpu.compiler import loading


@pytest.mark.parametrize("engine", ["reference", "auto"])
def test_recomputation_gives_the_same_gradients(engine):
    net = classifier(engine, recurrent=True)
    net.rule = sp.OnlineSTDP(net.fc1, a_post=0.05)
    net.input.encoder = sp.Poisson(400.0)
    net.norm = sp.L1Normalize(net.fc2, every=7.0)
    x, results, start = (
        torch.rand(2, 6).double(),
        [],
        {k: v.clone() for k, v in net.state_dict().items()},
    )
    for recompute in (False, True):
        torch.manual_seed(0)
        net.load_state_dict(start)
        found = everything(net, x, steps=30, record="hidden.v", recompute=recompute)
        results.append({name: value.clone() for name, value in found.items()})
    close(*results)


def test_recomputation_keeps_the_square_root_of_the_steps():
    def kept(steps):
        sizes, x = [], spikes(steps, 2, 6)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            y = classifier()(x, recompute=True)
        pending, nodes = [y.grad_fn], set()
        while pending:
            nodes.add(node := pending.pop())
            pending += {each for each, _ in node.next_functions if each} - nodes
        return sum(sizes), len(nodes)

    (few, short), (many, long) = kept(25), kept(2500)
    assert many <= 10 * few
    assert 5 * short < long < 20 * short


def test_recomputation_refuses_what_it_would_do_twice():
    class Printer(sp.Assembly):
        def build(self, backend):
            backend.register_standalone(None, print, ["1.v"])

    net = sp.Sequential(sp.Input(3), sp.LIF())
    net.printer = Printer()
    with pytest.raises(ValueError, match="standalone function twice"):
        net(torch.rand(9, 2, 3), recompute=True)


def test_an_interrupted_run_changes_nothing_and_the_next_works():
    net = sp.DiehlCook(6, 4).double()
    x = torch.rand(1, 6)
    net(x, steps=1)
    before = {name: value.clone() for name, value in net.state_dict().items()}
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        net(x, steps=10**11)
    close(net.state_dict(), before, 0)
    assert net(x, steps=100).sum() > 0


def test_threads_run_separate_networks():
    nets, x = [classifier("fused", recurrent=True) for _ in range(4)], spikes(200, 16, 6)
    with ThreadPoolExecutor(4) as pool:
        found = [*pool.map(lambda net: [everything(net, x) for _ in range(5)][-1], nets)]
    close(found, [everything(net, x) for net in nets])


def test_a_long_compilation_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(loading, "_patience", 0.05)
    for _ in range(2):
        with loading._announced():
            time.sleep(0.3)
    assert caplog.text.count("compiling") == 1


def test_identical_layers_share_their_kernels():
    def kernels(depth):
        layers = [x for _ in range(depth) for x in (torch.nn.Linear(4, 4), sp.LIF())]
        sp.Sequential(sp.Input(4), *layers).double()(spikes(3, 2, 4)).sum().backward()
        return len(loading._loaded)

    assert kernels(2) == kernels(30)
