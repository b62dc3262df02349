"""The Triton kernels against the reference: interpreted, or compiled under `make sanitize`."""

import copy
import functools
import re
import warnings
from unittest.mock import Mock

import pytest
import torch
from gpu.races import races_in
from helpers import agree, cells, classifier, close, gradients, spikes
from hypothesis import given, settings
from hypothesis import strategies as st
from test_batch_norm import saved_bytes
from test_blocks import blocks, check_random_block, lif
from test_maps_on_cycles import check_gradients, check_learning, loops
from test_operations import KINKED, SMOOTH, Functions
from test_random_graphs import check_a_loop_that_passes_no_gradient_back, networks, plastic_networks

import spiking as sp
from spiking import doctor
from spiking.backend import targets
from spiking.backend.cuda import compiler
from spiking.backend.cuda.launch import binding, graphs, kernel, tiling
from spiking.backend.run import fused, trial

pytest.importorskip("triton")
pytestmark = [
    pytest.mark.skipif(torch.cuda.is_available(), reason="the engine tests run on the GPU itself"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # NumPy's, about lanes that are masked.
]


@pytest.fixture(autouse=True)
def launched(monkeypatch):
    """The text and the programs of each launch. A team has a few, however small the network."""
    monkeypatch.setitem(targets.TARGETS, "cpu", targets.CUDA._replace(checked=False))
    for name, size in {"NEURONS_PER_MEMBER": 4, "MOST_PROGRAMS": 4, "ROWS": 64}.items():
        monkeypatch.setattr(tiling, name, size)
    monkeypatch.setattr(binding, "GRAPH_STEPS", 3)
    seen, launch = [], compiler.launch

    def checked(text, programs, *others):
        assert not _races_in(text), text
        seen.append((text, programs))
        launch(text, programs, *others)

    monkeypatch.setattr(compiler, "launch", checked)
    return seen


_races_in = functools.cache(races_in)


@pytest.fixture(params=["one kernel", "launches"])
def wide(request, monkeypatch):
    if request.param == "launches":
        monkeypatch.setattr(kernel, "WIDE", 0)
    return request.param == "launches"


class Laplace(sp.Surrogate):
    def derivative(self, x):
        return torch.exp(-x.abs())


class Quadratic(sp.NeuronModel):
    tau: sp.Value = 10.0
    surrogate: sp.Surrogate = Laplace()

    def state(self):
        return {"v": 0.0, "w": 0.0}

    def step(self, s, dt):
        v = s.v + (s.v * (s.v - 0.5) - s.w) * dt / self.tau + s.input
        s.spikes = self.surrogate(v - 1)
        s.v, s.w = torch.where(s.spikes > 0, 0.0, v), s.w * 0.9 + 0.1 * s.spikes


EACH = torch.linspace(4, 9, 5, dtype=torch.float64)
MODELS = {
    "LIF, STBP": (sp.LIF(sp.Learnable(EACH), refractory=2.0), 1),
    "IF, STCA": (sp.IF(reset="subtract", surrogate=sp.STCA(), detach_reset=False), 1),
    "ALIF, ATan": (sp.ALIF(EACH, adaptation=sp.Learnable(0.1), surrogate=sp.ATan()), 1),
    "CubaLIF, Sigmoid": (sp.CubaLIF(drive="current", surrogate=sp.Sigmoid()), 4),
    "HomeostaticLIF, SuperSpike": (sp.HomeostaticLIF(surrogate=sp.SuperSpike()), 1),
    "CobaLIF, Triangle": (sp.CobaLIF(surrogate=sp.Triangle(5.0)), 2),
    "Izhikevich": (sp.Izhikevich(), 40),
    "AdEx": (sp.AdEx(), 5000),
    "LI": (sp.LI(), 1),
    "Rate": (sp.Rate(torch.tanh), 1),
    "PoissonSource": (sp.PoissonSource(300.0), 1),
    "Poisson counts": (sp.PoissonSource(3e3, counts=True), 1e5),
    "HodgkinHuxley": (sp.HodgkinHuxley(threshold=-60.0), 30),
    "AdLIF, Exponential": (sp.AdLIF(sp.Learnable(EACH, 4.0, 9.0), surrogate=sp.Exponential()), 9),
    "BRF": (sp.BRF(sp.Learnable(EACH)), 90),
    "FireOnce": (sp.FireOnce(), 1),
    "Noise": (sp.Noise(tau=3.0), 1),
    "a user's": (Quadratic(sp.Learnable(8.0)), 1),
    "every function": (Functions({**SMOOTH, **KINKED}), 1),
}


def run_model(name, check=agree):
    model, drive = MODELS[name]
    x = (drive * torch.rand(9, 2, 5).double()).requires_grad_()
    record = [f"cells.{each}" for each in getattr(model, "functions", ())]
    return check(cells(model, 5, readout="sum", delay=2.0), x, record=record)


@pytest.mark.parametrize("name", MODELS)
def test_models_and_surrogates(name):
    assert run_model(name)["output "].abs().sum() > 0


def test_functions_at_their_corners():
    functions = {**SMOOTH, **KINKED, "power": lambda x: x**5 + x ** (x * 0)}
    x = (torch.arange(-12, 13).double() / 2).view(1, 1, -1).requires_grad_()
    agree(cells(Functions(functions), 25), x, record=[f"cells.{each}" for each in functions])


ONE_KERNEL_OR_LAUNCHES = st.sampled_from([kernel.WIDE, 0])


@settings(max_examples=settings().max_examples // 2)
@given(networks(), ONE_KERNEL_OR_LAUNCHES)
def test_random_networks(monkeypatch, net, limit):
    monkeypatch.setattr(kernel, "WIDE", limit)
    x = torch.rand(5, 2, *net.input.shape).double()[0 if net.input.encoder else ...]
    state = net.run(x, steps=5).state.detach()
    state = sp.State({name: value.requires_grad_() for name, value in state.items()})
    agree(net, x.requires_grad_(), steps=5, state=state)


@settings(max_examples=settings().max_examples // 2)
@given(plastic_networks(), ONE_KERNEL_OR_LAUNCHES)
def test_random_plastic_networks(monkeypatch, net, limit):
    monkeypatch.setattr(kernel, "WIDE", limit)
    with torch.no_grad():
        agree(
            net,
            spikes(5, 2, *net.input.shape)[0 if net.input.encoder else ...],
            steps=5,
        )


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@settings(max_examples=settings().max_examples // 3)
@given(loops(largest=8), st.booleans())
def test_random_windows_on_cycles(net, rule):
    check_gradients(net, steps=2)
    check_learning(net, rule, steps=2)


def test_wide_offsets_and_several_blocks(monkeypatch):
    monkeypatch.setattr(tiling, "WIDE", 0)
    agree(cells(sp.LIF(), 300), torch.rand(4, 2, 300).double().requires_grad_())


def test_state_is_float32_under_half_precision():
    net = cells(sp.LI(1e9), 3, engine="fused", readout="last").bfloat16()
    result = net.run(torch.ones(300, 1, 3, dtype=torch.bfloat16))
    assert result.output.dtype == torch.bfloat16
    close(result.state["cells.v"], [[300] * 3])


def test_a_call_that_cannot_be_read_leaves_the_trial_to_the_next(monkeypatch):
    monkeypatch.setitem(targets.TARGETS, "cpu", targets.CUDA)
    monkeypatch.setattr(fused, "fault_of", tried := Mock(wraps=trial.fault_of))
    net, x = cells(sp.LIF(), 4), torch.rand(3, 2, 4).double()
    with monkeypatch.context() as patch:
        patch.setattr(fused, "has_values", lambda x: False)
        net(x)
    assert not tried.called
    net(x)
    assert tried.called


@pytest.mark.parametrize("fault", ["wrong", "broken"])
def test_a_kernel_that_fails_its_trial_is_not_used(fault, monkeypatch):
    monkeypatch.setitem(targets.TARGETS, "cpu", targets.CUDA)
    net, x = cells(sp.LIF(), 4), torch.rand(6, 3, 4).double().requires_grad_()
    with warnings.catch_warnings(action="error", category=UserWarning):
        expected = agree(net, x)["output "]

    launch = compiler.launch
    mistake = " - " if fault == "wrong" else " + unknown + "
    monkeypatch.setattr(
        compiler, "launch", lambda text, *rest: launch(text.replace(" + x", f"{mistake}x"), *rest)
    )
    with pytest.warns(UserWarning, match="failed its trial") as caught:
        close([net(x), net(x)], [expected] * 2)
    assert sum(each.category is UserWarning for each in caught) == 1
    assert "stepped in PyTorch, because the kernel of" in net.explain()
    net.engine = "fused"
    with pytest.raises(sp.FusionError, match="failed its trial"):
        net(x)


def test_without_triton_every_network_runs(monkeypatch):
    monkeypatch.setitem(targets.TARGETS, "cpu", targets.CUDA)
    monkeypatch.setattr(targets.importlib.util, "find_spec", lambda name: None)
    net = classifier(recurrent=True)
    agree(net, spikes(5, 2, 6), engine="auto")
    assert "Triton is not installed" in net.explain()


@pytest.mark.parametrize("operation", ["max", "mean"])
def test_pooling_on_a_cycle(operation):
    net = cells(sp.LIF(threshold=0.5), (8, 2, 4))
    net.coarse = sp.NeuronGroup((8, 1, 2), sp.LIF(threshold=0.3))
    net.down = sp.Pool(net.cells, net.coarse, 2, operation)
    net.up = sp.Dense(net.coarse, net.cells)
    assert agree(net.double(), spikes(6, 2, 8, 2, 4))["gradient up.weight"].any()


def test_slow_variables_are_compensated():
    net = cells(sp.HomeostaticLIF(sp.Learnable(1e5), threshold=3.0), 3, readout="mean").float()
    options = {"state": sp.State({}, step=2**25), "tolerance": 1e-5}
    assert agree(net, torch.rand(9, 2, 3), **options)["tensor cells.theta"].all()


@settings(max_examples=settings().max_examples // 2)
@given(blocks())
def test_random_blocks(drawn):
    check_random_block(*drawn, 1, sizes=((2, 2, 16),) * 3)


def test_spikes_are_kept_as_bytes():
    layers = [torch.nn.Linear(16, 16), torch.nn.BatchNorm1d(16), lif()]
    x = torch.randn(4, 50, 16)
    assert 2.25 < saved_bytes(sp.Block(*layers, *layers), x) / x.nbytes < 2.3


def circuit(link=sp.Dense, *, loop=None, rule=None, inhibition=None, every=None):
    """10 inputs to 12 neurons, with further parts."""
    net = sp.Network()
    net.input, net.cells = sp.Input(10), sp.NeuronGroup(12, sp.LIF(threshold=0.4))
    net.fc = link(net.input, net.cells)
    net.fc.weight.detach().uniform_(0, 0.3)
    net.readout = sp.Readout(net.cells, "sum")
    parts = {
        "loop": loop and loop(net.cells, net.cells),
        "rule": rule and rule(net),
        "inhibition": inhibition and inhibition(net.cells, 0.2),
        "norm": every and sp.L1Normalize(net.fc, 2.0, every=every),
    }
    for name, part in parts.items():
        if part:
            net.add_module(name, part)
    return net.double()


def bounded(net):
    return sp.OnlineSTDP(net.fc, a_post=0.1, a_pre=0.05, w_min=0.05, w_max=0.25)


def rewarded(net):
    net.reward = sp.NeuronGroup(1, sp.PoissonSource(300.0))
    return sp.RewardSTDP(net.fc, reward=net.reward, w_min=0.0)


SPARSE = functools.partial(sp.Sparse, p=0.5)
LATE = functools.partial(sp.Dense, delay=sp.random.uniform(1, 3))
TIRING = sp.TsodyksMarkram(sp.random.uniform(), 5.0, 3.0)
LEARNED_DELAYS = functools.partial(sp.Sparse, p=0.5, delay=sp.Learnable(1.5), max_delay=3.0)
#: Each with what a program has, if the loop is one kernel.
CIRCUITS = {
    "recurrent": ({"loop": sp.Dense}, "each sample"),
    "recurrent, two steps late": ({"loop": functools.partial(sp.Dense, delay=2.0)}, "each sample"),
    "inhibition": ({"inhibition": sp.WinnerTakeAll}, "each sample"),
    "sparse, tiring": ({"loop": functools.partial(SPARSE, dynamics=TIRING)}, "each sample"),
    "sparse": ({"loop": SPARSE}, "each sample"),
    "learned delays": ({"link": LEARNED_DELAYS, "loop": LEARNED_DELAYS}, "each sample"),
    "a spread": ({"loop": functools.partial(LEARNED_DELAYS, spread=1.0)}, "each sample"),
    "STDP": ({"rule": bounded}, "each block of neurons"),
    "STDP, normalised": ({"rule": bounded, "every": "step"}, "each block of neurons"),
    "STDP, competing": (
        {"rule": bounded, "every": "step", "inhibition": sp.WinnerTakeAll},
        "single",
    ),
    "STDP, sparse": ({"link": SPARSE, "rule": bounded}, "single"),
    "STDP, delays": ({"link": LATE, "rule": bounded}, "single"),
    "STDP, window": (
        {"rule": lambda net: sp.ClassicSTDP(net.fc, window=torch.cos, horizon=2.0)},
        "single",
    ),
    "reward": ({"rule": rewarded}, "each block of neurons"),
    "reward, sparse": ({"link": SPARSE, "rule": rewarded}, "single"),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_each_form_of_a_cycle(name, wide, monkeypatch):
    tiny_tiles = {"WIDEST": 8, "WIDEST_IN_TEAM": 2, "PRODUCT": 16, "ROWS": 2, "COLUMNS": 4}
    for size in tiny_tiles.items():
        monkeypatch.setattr(tiling, *size)
    options, owner = CIRCUITS[name]
    net, x = circuit(**options), spikes(4, 2, 10).requires_grad_("rule" not in options)
    assert ("a few launches" if wide else owner) in net.explain(operations=False)
    with torch.set_grad_enabled("rule" not in options):
        found = agree(net, x)
    assert found["output "].any()
    assert "rule" not in options or not torch.equal(found["tensor fc.weight"], net.fc.weight)


@pytest.mark.parametrize("name", ["recurrent, two steps late", "STDP, delays", "STDP, normalised"])
def test_a_stream_launches_its_binding_again(name, wide):
    net, x = circuit(**CIRCUITS[name][0]), spikes(4, 1, 10, rate=0.6)
    twin = copy.deepcopy(net)
    twin.engine, stream = "reference", sp.Stream(net)
    for _ in range(2):
        stream.reset()
        with torch.no_grad():
            expected = twin.run(x)
        close(sum(map(stream, x)), expected.output)
        close(stream.state["cells.v"], expected.state["cells.v"])
        close(net.fc.weight, twin.fc.weight)


@pytest.mark.parametrize("loop", [sp.Dense, SPARSE])
def test_a_weight_that_is_not_finite_shows_without_a_spike(loop):
    net = circuit(loop=loop)
    net.loop.weight.detach().view(-1)[3] = torch.inf
    with torch.no_grad():
        assert agree(net, torch.zeros(2, 1, 10).double())["state cells.v"].isnan().any()


def test_deterministic_algorithms_add_in_a_fixed_order(launched):
    net, x = circuit(loop=SPARSE), spikes(3, 1, 10, rate=0.8)
    for deterministic in (False, True):
        launched.clear()
        torch.use_deterministic_algorithms(deterministic)
        try:
            agree(net, x)
        finally:
            torch.use_deterministic_algorithms(False)
        assert any("scatter(" in text for text, _ in launched) != deterministic


def test_the_check_for_races_finds_each_barrier_that_is_left_out(launched):
    circuit(loop=sp.Dense)(spikes(1, 1, 10))
    [text] = (text for text, _ in launched if "sum_rows" in text)
    assert races_in(re.sub(r".*debug_barrier.*\n", "", text)) >= {"events0", "state2", "scratch4"}
    before_product = re.sub(r".*debug_barrier.*\n(?=.*sum_rows)", "", text)
    assert "events0" in races_in(before_product)


@pytest.fixture
def captures(monkeypatch):
    """Stands in for CUDA's graphs."""
    monkeypatch.setattr(kernel, "WIDE", 0)
    monkeypatch.setattr(graphs, "can_capture", lambda device: True)
    monkeypatch.setattr(graphs, "capture", capture := Mock(wraps=lambda launches, device: launches))
    return capture


def test_a_graph_is_captured_once_and_then_replayed(captures):
    net, x = circuit(loop=sp.Dense), spikes(7, 1, 10)
    with torch.no_grad():
        expected = agree(net, x)["output "]
    assert captures.call_count == 1
    close(sum(map(sp.Stream(net), x)), expected)
    assert captures.call_count == 2


def test_a_graph_serves_all_bindings_with_its_addresses(captures):
    known, warm_up = graphs.Graphs(), Mock()
    found = [known.replay_of(key, Mock(), warm_up, torch.device("cpu")) for key in "aba"]
    assert found[0] is found[2] is not found[1]
    assert warm_up.call_count == 2


def test_without_a_graph_the_launches_are_made_one_by_one(captures):
    captures.side_effect = RuntimeError("not now")
    net, x = circuit(loop=sp.Dense).requires_grad_(False), spikes(4, 1, 10)
    with pytest.warns(UserWarning, match="could not be captured") as caught:
        found = net(x), net(x)
    assert sum(each.category is UserWarning for each in caught) == 1
    net.engine = "reference"
    close(found, (net(x),) * 2)


@pytest.mark.parametrize("name", ["recurrent", "STDP", "STDP, competing"])
def test_the_trial_finds_a_fault_in_each_form(name, wide, monkeypatch):
    monkeypatch.setitem(targets.TARGETS, "cpu", targets.CUDA)
    launch, options = compiler.launch, CIRCUITS[name][0]
    right, wrong = (" += tl.load(", " -= tl.load(") if "rule" in options else ("n0, 1,", "1, n0,")
    monkeypatch.setattr(
        compiler, "launch", lambda text, *rest: launch(text.replace(right, wrong), *rest)
    )
    with pytest.warns(UserWarning, match="failed its trial") as caught, torch.no_grad():
        agree(circuit(**options), spikes(2, 1, 10), engine="auto")
    assert sum(each.category is UserWarning for each in caught) == 1


@pytest.mark.parametrize("broken", [False, True])
def test_of_two_ways_the_faster_right_one_is_kept(broken, launched, monkeypatch):
    monkeypatch.setitem(targets.TARGETS, "cpu", targets.CUDA)
    monkeypatch.setattr(kernel, "NARROW", 0)
    timed, launch = [], compiler.launch

    def seconds_of(run, *given):
        timed.append(trial.seconds_of(run, *given))
        return -len(timed)

    def launch_unless_broken(text, *others):
        if not (broken and "clock" in text):
            launch(text, *others)

    monkeypatch.setattr(fused, "seconds_of", seconds_of)
    monkeypatch.setattr(compiler, "launch", launch_unless_broken)
    net, x = circuit(rule=bounded), spikes(2, 1, 10, rate=0.8)
    twin = copy.deepcopy(net)
    twin.engine = "reference"
    with torch.no_grad(), warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            launched.clear()
            close((net(x), net.fc.weight), (twin(x), twin.fc.weight))
    assert sum("another form" in str(each.message) for each in caught) == broken
    assert len(timed) == (0 if broken else 2)
    assert any("clock" in text for text, _ in launched) != broken


def test_sequences_are_in_half_precision_under_autocast(monkeypatch):
    layers = [torch.nn.Linear(16, 16, bias=False), torch.nn.BatchNorm1d(16), lif()]
    block, x = sp.Block(*layers, *copy.deepcopy(layers)), spikes(4, 50, 16).float()
    for weight in block.parameters():  # Their sums are then exact.
        weight.detach().mul_(32).round_().div_(32)
    twin, kinds, launch = copy.deepcopy(block), [], compiler.launch
    twin.engine = "reference"

    def noted(text, programs, tensors, *others):
        kinds.append([each.dtype for each in tensors if each.numel() == x.numel()])
        launch(text, programs, tensors, *others)

    monkeypatch.setattr(compiler, "launch", noted)
    with torch.autocast("cpu", torch.float16):
        y = block(x)
    assert kinds == [[torch.float16] * 2, [torch.float16, torch.float32]]
    close(y, expected := twin(x), 0)
    close([*block.buffers()], [*twin.buffers()], 1e-5)
    found = gradients([y], block.parameters())
    assert kinds[-1][-1] is torch.float16
    for a, b in zip(found, gradients([expected], twin.parameters()), strict=True):
        assert (a - b).norm() < 3e-3 * b.norm()


def test_the_doctor_checks_both_forms_of_a_cycle_in_each_precision(monkeypatch, capsys):
    monkeypatch.setitem(targets.TARGETS, "cpu", targets.CUDA)
    one = {"STDP": doctor._CYCLES["STDP"]}
    for item in {"NEURONS": 8, "STEPS": 2, "BATCH": 1, "_NETWORKS": one, "_CYCLES": one}.items():
        monkeypatch.setattr(doctor, *item)
    assert doctor.report()
    assert (
        "graph: agrees with the reference in float64, float32, autocast" in capsys.readouterr().out
    )


def test_a_loop_may_pass_no_gradient_back(wide):
    check_a_loop_that_passes_no_gradient_back()
