"""Chains of snnTorch's, converted, against loops over the originals."""

import pytest
import snntorch as snn
import torch
from helpers import close, gradients
from snntorch import surrogate
from torch import nn

import spiking as sp


def same(chain, x):
    """In float32, since snnTorch's spikes have no other dtype."""
    converted, x = sp.from_snntorch(chain), x.requires_grad_()
    assert converted.state_dict().keys() == chain.state_dict().keys()
    converted.load_state_dict(chain.state_dict())
    steps = [chain(step) for step in x]
    found, expected = converted(x), steps
    if isinstance(found, tuple):
        expected = [torch.stack(each) for each in zip(*steps, strict=True)]
    else:
        found, expected = [found], [torch.stack(steps)]
    assert 0 < expected[0].count_nonzero() < expected[0].numel()
    close([*found], expected, 1e-4)
    close(converted.state_dict(), chain.state_dict(), 1e-5)
    names = [name for name, each in chain.named_parameters() if each.requires_grad]
    ours, theirs = ([x, *map(each.get_parameter, names)] for each in (converted, chain))
    close(gradients(found, ours), gradients(expected, theirs), 1e-3)
    return converted


NEURONS = {
    "Leaky": lambda **k: snn.Leaky(torch.rand(6), learn_beta=True, learn_threshold=True, **k),
    "graded": lambda **k: snn.Leaky(0.8, graded_spikes_factor=1.5, **k),
    "at once": lambda **k: snn.Leaky(0.8, reset_delay=False, **k),
    "Synaptic": lambda **k: snn.Synaptic(0.6, 0.7, learn_alpha=True, **k),
    "Synaptic, at once": lambda **k: snn.Synaptic(0.6, 0.7, reset_delay=False, **k),
    "RLeaky": lambda **k: snn.RLeaky(0.8, linear_features=6, **k),
    "one to one": lambda **k: snn.RLeaky(0.8, V=0.4, all_to_all=False, **k),
    "RSynaptic": lambda **k: snn.RSynaptic(0.5, 0.8, linear_features=6, **k),
    "Lapicque": lambda **k: snn.Lapicque(R=5.0, C=1.0, **k),
}


@pytest.mark.parametrize("reset", ["subtract", "zero", "none"])
@pytest.mark.parametrize("name", NEURONS)
def test_each_neuron(name, reset):
    cell = NEURONS[name](reset_mechanism=reset, init_hidden=True, output=reset != "none")
    converted = same(nn.Sequential(nn.Linear(4, 6), cell), 2 * torch.randn(9, 3, 4))
    assert "stepped" not in sp.explain(converted)


@pytest.mark.parametrize(
    "spike_grad",
    [
        surrogate.atan(3.0),
        surrogate.fast_sigmoid(5),
        surrogate.sigmoid(4),
        surrogate.straight_through_estimator(),
    ],
)
def test_each_surrogate(spike_grad):
    same(
        nn.Sequential(snn.Leaky(0.9, spike_grad=spike_grad, init_hidden=True)), torch.rand(9, 3, 4)
    )


def test_it_fires_only_above_the_threshold():
    same(
        nn.Sequential(snn.Leaky(0.5, init_hidden=True)),
        torch.tensor([1.0, 0.5, 0.75]).view(3, 1, 1),
    )


def test_a_convolutional_network_with_batch_norm_in_each_step():
    def leaky(**options):
        return snn.Leaky(0.5, threshold=0.3, init_hidden=True, **options)

    features = nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.MaxPool2d(2), leaky()
    recurrent = snn.RLeaky(0.5, conv2d_channels=4, kernel_size=3, threshold=0.3, init_hidden=True)
    head = nn.Flatten(), nn.Linear(36, 5), leaky(output=True)
    chain = nn.Sequential(nn.Sequential(*features), recurrent, *head)
    converted = same(chain, torch.randn(5, 3, 1, 8, 8))
    x = torch.randn(4, 2, 1, 8, 8)
    first = sp.run(converted.eval(), x[:1])
    close(sp.run(converted, x[1:], first.state).output[1], converted(x)[1][1:], 1e-5)
    close(sp.from_snntorch(chain).eval()(x), converted(x), 1e-5)


def test_dropout_draws_in_every_step():
    for dropout in (nn.Dropout(), nn.Dropout1d()):
        chain = nn.Sequential(snn.Leaky(0.0, reset_mechanism="none", init_hidden=True), dropout)
        y = sp.from_snntorch(chain)(torch.full((2, 3, 40, 2), 2.0))
        assert not torch.equal(y[0], y[1])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (lambda: snn.Alpha(0.9, 0.8, init_hidden=True), "'0', a Alpha: it is none of"),
        (lambda: snn.Leaky(0.9), "init_hidden=True"),
        (lambda: snn.Leaky(0.9, init_hidden=True, output=True), "only the last layer"),
        (lambda: snn.Leaky(0.9, init_hidden=True, state_quant=torch.round), "state_quant"),
        (lambda: snn.Leaky(0.9, init_hidden=True, spike_grad=surrogate.triangular()), "triangular"),
        (lambda: nn.ModuleList([snn.Leaky(0.9, init_hidden=True)]), "no nn.Sequential"),
    ],
)
def test_what_is_not_known_is_refused_by_name(cell, message):
    with pytest.raises(ValueError, match=message):
        sp.from_snntorch(nn.Sequential(cell(), nn.Identity()))
