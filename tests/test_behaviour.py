"""Kinds of fault that users of spiking libraries meet. Each test gives the right result."""

import copy
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import agree, cells, classifier, close, column, everything, spikes

import spiking as sp
from spiking.backend.cpu.launch.threads import thread_count


@pytest.fixture(params=[False, True], ids=["forward", "recurrent"])
def net(request, engine):
    return classifier(engine, recurrent=request.param)


def test_no_state_leaks_between_calls(net):
    x = spikes(8, 4, 6)
    close(*(everything(net, x, record="hidden.spikes") for _ in range(2)), 0)


def test_batches_equal_their_samples_run_alone(net):
    for size in (4, 3, 1):
        x = spikes(8, size, 6)
        close(net(x), torch.cat([net(sample) for sample in x.split(1, 1)]))
    with pytest.raises(ValueError, match=r"batch size.*3 for the input 'input', 4 for the state"):
        net(spikes(8, 3, 6), state=net.run(spikes(8, 4, 6)).state)


def test_networks_do_not_touch_each_other(net):
    x = spikes(8, 2, 6)
    expected, other = net(x), copy.deepcopy(net)
    other.fc1.weight.data.neg_()
    other.hidden.set(tau=2.0)
    assert not torch.equal(other(x), expected)
    del other
    close(net(x), expected, 0)


def test_a_model_in_two_groups_shares_no_state(engine):
    model = sp.LIF(torch.tensor([5.0]))
    net = cells(model, engine=engine)
    net.idle = sp.NeuronGroup(1, model)
    net.idle.tau.fill_(1)
    state = net.run(column(0.5, 0)).state
    close(state["cells.v"], [[0.5 * math.exp(-0.2)]])
    assert state["idle.v"] == 0


def saved_and_loaded(net):
    file = io.BytesIO()
    torch.save(net, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "twin", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), saved_and_loaded]
)
def test_copies_work_at_any_time(net, twin):
    x = spikes(8, 2, 6)
    copies = [twin(net)]
    y = net(x)
    copies.append(twin(net))
    y.sum().backward()
    for each in [*copies, twin(net)]:
        close(each(x), y, 0)


def test_a_checkpoint_holds_no_transient_state(engine):
    net, new, x = classifier(engine, delay=2), classifier(engine, delay=2), spikes(8, 4, 6)
    y = net(x)
    assert list(net.state_dict()) == ["fc1.weight", "fc2.weight"]
    new.load_state_dict(net.state_dict(), strict=True)
    close(new(x[:, :1]), y[:1])


def test_a_snapshot_holds_spikes_in_flight(engine):
    net, x = cells(sp.Rate(), engine=engine, delay=5), column(0, 1, *[0] * 8)
    state = net.run(x[:3]).state
    for _ in range(2):
        assert (state.step + net(x[3:], state=state).flatten().nonzero()).tolist() == [[6]]


def test_dtypes_are_kept(net):
    x = spikes(8, 2, 6)
    for dtype in (torch.float64, torch.float32):
        result = net.to(dtype).run(x.to(dtype), record="hidden.spikes")
        tensors = [result.output, *result.values(), *result.state.values()]
        assert {each.dtype for each in tensors} == {dtype}
    close(cells(sp.LI(10.1), engine=net.engine).float()(column(1, 0))[1], [[math.exp(-1 / 10.1)]])


@pytest.mark.parametrize("engine", ["reference", "auto"])
def test_to_moves_everything(engine):
    model = sp.LIF(torch.rand(9) + 1, refractory=2)
    net = classifier(engine, model=model, mask=torch.rand(9, 6) < 0.5, delay=2, recurrent=True)
    result = net.to("meta").run(torch.ones(3, 2, 6, device="meta"), record="hidden.v")
    assert all(x.is_meta for x in [result.output, *result.values(), *result.state.values()])


def test_a_learnable_tau_has_a_finite_gradient_under_autocast(engine):
    net = classifier(engine, model=sp.LIF(sp.Learnable(10.0)), recurrent=True).float()
    with torch.autocast("cpu", torch.bfloat16):
        net(spikes(20, 4, 6)).sum().backward()
    assert net.hidden.tau.grad.isfinite()
    assert net.hidden.tau.grad != 0


@pytest.mark.parametrize("pieces", [[3, 5], [1] * 8])
def test_a_run_in_pieces_equals_the_whole(engine, pieces):
    net, x = (
        classifier(engine, model=sp.LIF(refractory=2), delay=3, recurrent=True),
        spikes(8, 2, 6),
    )
    whole, state, found = net.run(x, record="out.v"), None, []
    for piece in x.split(pieces):
        result = net.run(piece, state=state, record="out.v")
        state = result.state
        found.append(result["out.v"])
    close(torch.cat(found), whole["out.v"])
    close(dict(state), dict(whole.state))
    assert state.step == 8
    close(
        *(torch.autograd.grad(y.sum(), net.fc1.weight) for y in (torch.cat(found), whole["out.v"]))
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_engines_round_alike_at_the_threshold(dtype):
    first, decay = torch.rand(1000, dtype=dtype), torch.tensor(math.exp(-0.1), dtype=dtype)
    x = torch.stack([first, 1 - first * decay])[:, None]
    with torch.no_grad():
        found = agree(cells(sp.LIF(), 1000).to(dtype), x, tolerance=0)
    close(found["output "][1, 0], (first * decay + x[1, 0] >= 1).to(dtype))
    assert found["output "].sum() > 500


def test_masks_and_edits_in_place_are_honoured(net):
    x, mask = spikes(8, 2, 6), torch.rand(9, 6) < 0.5
    masked = copy.deepcopy(net)
    masked.fc1 = sp.Dense(masked.input, masked.hidden, mask=mask).double()
    for value in (0.7, 0.2):
        masked.fc1.weight.data.fill_(value)
        net.fc1.weight.data.copy_(value * mask.double())
        close(masked(x), net(x))
    masked(x).sum().backward()
    assert not masked.fc1.weight.grad[~mask].any()


def test_hooks_on_wrapped_modules_are_honoured(engine):
    linear, flatten = torch.nn.Linear(2, 2), torch.nn.Flatten()
    net, x = sp.Sequential(sp.Input(2), flatten, linear, engine=engine), torch.rand(3, 2, 2)
    plain = net(x)
    for module, expected in ((linear, plain * 0), (flatten, linear.bias.expand(3, 2, 2))):
        with module.register_forward_hook(lambda module, inputs, output: output * 0):
            close(net(x), expected)
    close(net(x), plain)


def test_durations_round_to_steps():
    assert sp.to_steps(0.3, 0.1) == sp.to_steps(3 * 0.1, 0.1) == 3
    net, state = cells(sp.LI(), dt=0.1), None
    net.input.encoder = sp.Constant()
    for count in range(1, 31):
        state = net.run(torch.ones(1, 1), duration=1.0, state=state).state
        assert state.step == 10 * count


def wide(engine):
    """Large enough for threads, recycled memory and event-driven products."""
    torch.manual_seed(0)
    layers = sp.Input(300), torch.nn.Linear(300, 300), sp.LIF(threshold=0.2)
    return sp.Sequential(*layers, engine=engine).double()


def test_the_number_of_threads_is_obeyed_and_left_as_set():
    net, x, before = wide("fused"), spikes(20, 16, 300, rate=0.05), torch.get_num_threads()
    expected = everything(net, x)
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            close(everything(net, x), expected)
            assert thread_count(10**9) == torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)


def test_data_loader_workers_can_run_a_network():
    net, x = wide("fused"), spikes(4, 20, 16, 300, rate=0.05)
    expected = [net(each).detach() for each in x]
    loader = torch.utils.data.DataLoader(
        x, batch_size=None, num_workers=2, timeout=120, collate_fn=lambda x: net(x).detach()
    )
    close(dict(enumerate(loader)), dict(enumerate(expected)))


def test_threads_can_run_separate_networks():
    nets, x = [wide("fused") for _ in range(3)], spikes(20, 16, 300, rate=0.05)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda net: [everything(net, x) for _ in range(4)][-1], nets):
            close(found, everything(nets[0], x))


def test_memory_in_use_is_never_recycled():
    found = []
    for engine in ("reference", "fused"):
        net, x = wide(engine), spikes(3, 20, 16, 300, rate=0.05)
        first, second = net.run(x[0], record="2.v"), net(x[1])
        kept = first["2.v"].detach()[3:].numpy()
        loss = (first.output * 2 + second).sum()
        del first
        loss.backward(retain_graph=True)
        net(x[2]).sum().backward()
        loss.backward()
        found.append({"kept": torch.tensor(kept), "second": second, "grad": net[1].weight.grad})
    close(*found)


def test_results_share_no_memory_with_the_input(engine):
    x = column(1, 1)
    result = cells(sp.Rate(), engine=engine, delay=1).run(x, record="input.spikes")
    x.zero_()
    assert result["input.spikes"].sum() == 2
    assert result.state["wire.in_flight"] == 1


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("place", ["input", "weight", "recurrent"])
def test_a_nan_never_passes_for_silence(place, bad):
    net, x = wide("fused"), spikes(20, 16, 300, rate=0.05)
    x[..., 7] = 0
    if place == "recurrent":
        net.rec = sp.Dense(net[2], net[2]).double()
        net.rec.weight.data[3, 7] = bad
    else:
        (x[5, 2] if place == "input" else net[1].weight.data[3])[7] = bad
    with torch.no_grad():
        assert agree(net, x)["output "].isnan().any()


def test_a_weight_of_another_size_never_reaches_a_kernel(net):
    net(spikes(2, 2, 6))
    net.fc1.weight.data = torch.ones(2, 2).double()
    with pytest.raises(sp.GraphError, match=r"fc1\.weight.*changed its shape"):
        net(spikes(2, 2, 6))
