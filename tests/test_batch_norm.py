"""Batch norm within the neurons' kernel, and what is kept for the backward pass."""

import copy

import pytest
import torch
from helpers import agree, close, gradients, spikes
from test_blocks import conv_block, images, lif, like_the_loop, outcome
from torch import nn

import spiking as sp


def saved_bytes(module, x, **options):
    own, found = {each.data_ptr() for each in (x, *module.state_dict().values())}, {}

    def note(tensor):
        found[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        y = module(x, **options)
    assert y.requires_grad
    return sum(size for address, size in found.items() if address not in own)


def test_it_joins_the_kernel_in_both_modes():
    block = conv_block(engine="fused")
    assert "1: statistics over all steps" in sp.explain(block, images())
    assert "2, 1, 3: fused" in sp.explain(block)
    assert "statistics" not in sp.explain(block.eval())
    assert "2, 1, 3: fused" in sp.explain(block)


def test_one_float_is_kept_for_each_neuron_and_step():
    layers = [nn.Conv2d(32, 32, 3, padding=1), nn.BatchNorm2d(32), sp.ALIF()]
    block = sp.Block(*layers, *copy.deepcopy(layers), nn.MaxPool2d(2))
    x = spikes(4, 4, 32, 16, 16, rate=0.1).float()
    assert saved_bytes(block, x) < 2 * 1.05 * x.nbytes


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize(
    "model", [sp.ALIF(threshold=0.4), sp.CubaLIF(sp.Learnable(3.0), refractory=2.0)]
)
def test_in_a_network_with_state_and_recordings(model, training):
    layers = nn.Conv2d(2, 8, 3, padding=1), nn.BatchNorm2d(8), model, nn.AvgPool2d(2)
    net = sp.Sequential(sp.Input((2, 4, 4)), *layers, readout="mean").double()
    state = net.run(images()).state.detach()
    state = sp.State({name: x.requires_grad_() for name, x in state.items()}, step=3)
    found = agree(
        net.train(training), images(), state=state, record=["1.output", "2.output", "3.v"]
    )
    assert found["gradient 3.v"].any()


def test_on_a_cycle_it_goes_step_by_step_in_training_and_is_fused_in_evaluation():
    block = sp.Block(sp.Recurrent(lif(), nn.BatchNorm1d(4))).double()
    x = torch.randn(5, 6, 4).double()
    like_the_loop(block, x)
    assert block[0].feedback.num_batches_tracked == 5
    block.engine = "fused"
    like_the_loop(block.eval(), x)


def test_a_large_mean_costs_no_precision():
    block, x = sp.Block(nn.BatchNorm1d(5, momentum=1.0)), torch.randn(50, 400, 5) + 1000
    exact = copy.deepcopy(block).double()
    y, expected = block(x), exact[0](x.double().flatten(0, 1)).view(x.shape)
    close(y.double(), expected, 2e-4)
    close(block[0].running_var.double(), exact[0].running_var, 1e-5)


def test_a_nan_reaches_the_whole_channel():
    x = images()
    x[1, 0, 0, 0, 0] = torch.nan
    assert conv_block()(x).isnan().all()


def test_the_graph_can_be_retained_and_shared():
    block, x = conv_block(), images().requires_grad_()
    first, second = block(x), block(2 * x)
    expected = gradients([conv_block_like(block)(x)], [x])
    for _ in range(2):
        weights = torch.randn(first.shape, generator=torch.Generator().manual_seed(1)).double()
        close([*torch.autograd.grad(first, x, weights, retain_graph=True)], expected)
    assert second.requires_grad


def conv_block_like(block):
    twin = copy.deepcopy(block)
    twin.engine = "reference"
    return twin


@pytest.mark.parametrize("options", [{}, {"momentum": None}, {"track_running_stats": False}])
def test_recompute_changes_nothing_and_keeps_little(options, engine):
    layers = [nn.Linear(8, 8), nn.BatchNorm1d(8, **options), lif(), nn.Dropout(0.2)]
    block = sp.Block(
        *(each for _ in range(3) for each in copy.deepcopy(layers)), engine=engine
    ).double()
    x, results = torch.randn(9, 20, 8).double(), []
    for recompute in (False, True):
        torch.manual_seed(0)
        results.append(
            outcome(copy.deepcopy(block), x, lambda m, x, r=recompute: m(x, recompute=r))
        )
    close(*results)
    assert saved_bytes(block, x, recompute=True) < saved_bytes(block, x)


def test_a_synchronised_norm_is_called_with_all_steps(monkeypatch):
    """PyTorch synchronises only GPU tensors, so what can be shown here is that it gets its turn."""
    block, seen = conv_block(), []
    expected = copy.deepcopy(block)(x := images())
    block(x)
    block = nn.SyncBatchNorm.convert_sync_batchnorm(block)
    real = nn.SyncBatchNorm.forward
    monkeypatch.setattr(
        nn.SyncBatchNorm, "forward", lambda m, x: seen.append((m.training, len(x))) or real(m, x)
    )
    close(block(x), expected)
    assert [count for training, count in seen if training] == [6]


@pytest.mark.parametrize("depth", [2, 3, 4])
def test_recompute_wherever_it_cuts_the_stages(depth):
    others = (each for _ in range(depth) for each in (nn.Linear(40, 40, bias=False), lif()))
    block = sp.Block(nn.BatchNorm1d(40), lif(), *others).double()
    x = torch.randn(5, 4, 40).double()
    close(outcome(copy.deepcopy(block), x, lambda m, x: m(x, recompute=True)), outcome(block, x))


class Gated(sp.NeuronModel):
    inputs = ("input", "gate")

    def step(self, s, dt):
        s.v = (s.v + s.input).tanh()
        s.r = s.v * s.gate


def test_a_replay_leaves_other_inputs_as_the_backward_pass_needs_them():
    net = sp.Network()
    net.input, net.cells = sp.Input(5), sp.NeuronGroup(5, Gated())
    net.norm = sp.ModuleConnection(net.input, net.cells, nn.BatchNorm1d(5))
    net.gate = sp.Dense(net.input, net.cells, target="gate")
    net.readout = sp.Readout(net.cells, "trace")
    assert agree(net.double(), torch.randn(4, 3, 5).double())["gradient norm.module.weight"].all()
