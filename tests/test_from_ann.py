"""Networks of ReLUs and of staircases, converted."""

import copy
import pickle

import pytest
import torch
from helpers import close
from torch import nn
from torch.nn import functional
from torch.nn.utils import prune

import spiking as sp


class Everything(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(2, 8, 3, padding=1), nn.BatchNorm2d(8))
        self.conv, self.norm = nn.Conv2d(8, 8, 3, padding=1), nn.BatchNorm2d(8)
        self.relu, self.pool = nn.ReLU(inplace=True), nn.MaxPool2d(2)
        self.hidden, self.head = nn.Linear(24, 12), nn.Linear(12, 3)
        self.scale = nn.Parameter(torch.rand(8, 1, 1))

    def forward(self, x):
        batch = x.size(0)
        x = self.pool(self.relu(self.stem(x * 2 - 0.5)))
        y = self.norm(self.conv(x))
        y += x * self.scale
        y = self.relu(y)
        both = functional.max_pool2d(y, (4, 2)), functional.avg_pool2d(y, 4)[:, :, :, :1]
        y = torch.cat(both, 3).view(batch, -1)
        y = functional.dropout(functional.relu(self.hidden(y)), 0.5, self.training)
        return functional.log_softmax(10 * self.head(y), dim=1)


def test_the_mean_output_tends_to_the_original():
    ann, x = Everything(), torch.rand(40, 2, 8, 8)
    ann(x)
    before = copy.deepcopy(ann.state_dict())
    snn = sp.from_ann(ann, [(x[:20], "labels"), x[20:]])
    assert ann.training
    close(ann.state_dict(), before)
    with torch.no_grad():
        expected = ann.eval()(x)
        errors = [(snn.train()(x, steps=n) - expected).abs().mean() for n in (4, 32, 512)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 0.02 * expected.std(0).mean()
    assert "stepped" not in sp.explain(snn)


@pytest.mark.parametrize("steps", [2, 8, 64])
def test_the_starting_voltages_remove_the_error_in_the_mean(steps):
    layers = [layer for _ in range(4) for layer in (nn.Conv2d(8, 8, 3, padding=1), nn.ReLU())]
    for layer in layers[::2]:
        nn.init.kaiming_normal_(layer.weight)
    ann, (seen, new) = nn.Sequential(*layers), torch.randn(2, 100, 8, 8, 8)
    snn = sp.from_ann(ann, iter(seen.split(50)))
    halves = copy.deepcopy(snn)
    for name, table in halves.named_buffers():
        if name.endswith("charges"):
            table.fill_(0.5)
    with torch.no_grad():
        errors = [each(new, steps=steps) - ann(new) for each in (snn, halves)]
    corrected, plain = (error.mean((0, 2, 3)).norm() for error in errors)
    assert corrected < 0.7 * plain
    assert errors[0].norm() < errors[1].norm()


def test_no_neuron_starts_so_high_that_it_fires_without_input():
    cut_off, usual = torch.full((64, 1), 5.0), torch.ones(2000, 1)
    snn = sp.from_ann(nn.Sequential(nn.ReLU()), [cut_off, usual])
    assert snn(torch.tensor([[0.0], [0.1]]), steps=1).bool().tolist() == [[False], [True]]


def test_inputs_may_be_several_and_their_batches_of_any_size():
    class Two(nn.Module):
        def forward(self, x, y, shift):
            return (x + shift).relu() + y.relu()

    x, y, shift = torch.randn(70, 5, 3), torch.randn(70, 5, 3), torch.tensor(2.0)
    batches = [(x[some], y[some], shift) for some in (slice(1), slice(1, 7), slice(7, None))]
    close(sp.from_ann(Two(), batches)(x, y, shift, steps=1024), Two()(x, y, shift), 0.02)


def test_a_pruned_network_converts_with_its_weights_in_use():
    ann, x = nn.Sequential(nn.Linear(4, 9), nn.ReLU(), nn.Linear(9, 2)), torch.randn(50, 4)
    for layer in (ann[0], ann[2]):
        prune.l1_unstructured(layer, "weight", 0.5)
    found = sp.from_ann(ann, x)(x, steps=8)
    for layer in (ann[0], ann[2]):
        prune.remove(layer, "weight")
    close(found, sp.from_ann(ann, x)(x, steps=8))


def test_it_spikes_and_can_be_recorded_copied_and_loaded():
    ann, x = nn.Sequential(nn.Linear(4, 9), nn.ReLU(), nn.Linear(9, 2)), torch.randn(50, 4)
    snn = sp.from_ann(ann, x)
    result = sp.run(snn, x, record="stages._1_stage.block.0.spikes", steps=8)
    assert next(iter(result.values())).unique().tolist() == [0, 1]
    other = sp.from_ann(ann, 3 * x)
    other(x, steps=8), snn(x, steps=1)
    other.load_state_dict(snn.state_dict())
    for each in (other, copy.deepcopy(snn), pickle.loads(pickle.dumps(snn))):
        close(each(x, steps=8), result.output)
    close(snn.double()(x.double(), steps=8).float(), result.output, 1e-5)


@pytest.mark.parametrize("levels", [1, 4])
def test_a_staircase_is_its_neuron_s_mean(levels):
    x = (torch.arange(-9, 40).double() / 16 + 0.01).view(1, -1).requires_grad_()
    qcfs = sp.QCFS(levels, top=1.5).double()
    close(y := qcfs(x), 1.5 * ((x * levels / 1.5 + 0.5).floor() / levels).clamp(0, 1))
    close(sp.from_ann(nn.Sequential(qcfs))(x, steps=levels), y)
    y.sum().backward()
    inside = (x > 0) & (x < 1.5)
    close(x.grad, inside.double())
    close(qcfs.top.grad, ((y - x * inside) / 1.5).sum())


class Calls(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x.relu())


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.Sequential(nn.ReLU(), nn.Sequential(nn.GELU())), r"'_1_0' \(GELU '1.0'\)"),
        (nn.Sequential(nn.Softmax(1), nn.ReLU()), "Softmax"),
        (nn.Sequential(nn.ReLU(), nn.LayerNorm(4)), "LayerNorm"),
        (nn.Sequential(nn.ReLU(), nn.BatchNorm1d(4, track_running_stats=False)), "no running"),
        (nn.Sequential(nn.Linear(4, 4)), "no ReLU"),
        (Calls(lambda x: x * x), "node 'mul'"),
        (Calls(lambda x: 1 / x), "node 'truediv'"),
        (Calls(lambda x: x.mean(0)), "node 'mean'"),
        (Calls(lambda x: x[0]), "node 'getitem'"),
        (Calls(lambda x: x.relu_() + x), "in place"),
        (Calls(lambda x: x if x.sum() > 0 else -x), "cannot follow Calls"),
    ],
)
def test_what_cannot_be_converted_is_refused_by_its_node(module, message):
    with pytest.raises(ValueError, match=message):
        sp.from_ann(module, [torch.rand(3, 4)])


def test_a_relu_needs_batches():
    with pytest.raises(ValueError, match="need some batches"):
        sp.from_ann(nn.Sequential(nn.ReLU()))
    with pytest.raises(TypeError, match="a batch holds a dict"):
        sp.from_ann(nn.Sequential(nn.ReLU()), [{"image": torch.rand(3, 4)}])
