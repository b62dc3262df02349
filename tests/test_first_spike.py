"""The parts of first-spike networks, against their definitions."""

import itertools

import pytest
import torch
from helpers import agree, cells, close, column, pairing
from hypothesis import given
from hypothesis import strategies as st

import spiking as sp


def test_the_retina_answers_to_contrast_alone():
    retina, image = sp.DifferenceOfGaussians(), torch.ones(1, 1, 15, 15).double()
    close(retina(image)[..., 3:-3, 3:-3], torch.zeros(1, 2, 9, 9).double())
    dot = torch.zeros_like(image)
    dot[..., 7, 7] = 2
    (on, off), swapped = retina(dot)[0], retina(-dot)[0]
    close(on[7, 7], 2.0)
    close(on.sum(), off.sum())
    close(swapped, torch.stack([off, on]))
    assert sp.DifferenceOfGaussians(threshold=1.9)(dot).count_nonzero() == 1


def test_the_retina_normalises_locally():
    image = torch.rand(2, 3, 9, 9).double()
    plain, found = sp.DifferenceOfGaussians(3)(image), sp.DifferenceOfGaussians(3, radius=2)(image)
    mean = torch.nn.functional.avg_pool2d(plain, 5, 1, 2)
    close(found, (plain / mean).nan_to_num())
    with pytest.raises(ValueError, match="odd size"):
        sp.DifferenceOfGaussians(4)
    with pytest.raises(ValueError, match="batch, channels"):
        sp.DifferenceOfGaussians()(image[0])


def test_rank_order_fires_the_largest_first_and_evenly():
    x = torch.tensor([[0.0, 70, 5, 5, 900, 1, 0, 3], [0] * 8])
    fired = sp.RankOrder()(x, 3)
    assert fired[:, 0].nonzero().tolist() == [[0, 1], [0, 4], [1, 2], [1, 3], [2, 5], [2, 7]]
    assert not fired[:, 1].any()
    assert sp.RankOrder(threshold=5.0)(x, 4)[:, 0].nonzero().tolist() == [[0, 4], [2, 1]]
    with pytest.raises(ValueError, match="NaN"):
        sp.RankOrder()(x / 0, 3)


def test_a_neuron_fires_once_and_goes_on_counting(engine):
    net = cells(sp.FireOnce(2.0), engine=engine)
    result = net.run(column(1, 1, -5, 9), record="cells.v")
    close(result.output, column(0, 1, 0, 0))
    close(result["cells.v"], column(1, 2, -3, 6))


def winners_by_hand(fired, v, k, radius):
    found, won = torch.zeros_like(fired), []
    for t, places in enumerate(fired):
        for place in sorted(map(tuple, places.nonzero().tolist()), key=lambda x: -v[t][x]):
            distances = (
                max(abs(a - b) for a, b in zip(place[1:], x[1:], strict=True)) for x in won
            )
            is_near = len(place) > 1 and any(distance <= radius for distance in distances)
            if len(won) < k and not is_near and all(x[0] != place[0] for x in won):
                won.append(place)
                found[t][place] = 1
    return found


@given(st.sampled_from([(6,), (3, 7), (9, 4, 5)]), st.integers(1, 7), st.integers(0, 2))
def test_winners_are_the_first_that_keep_clear_of_each_other(shape, k, radius):
    net = cells(sp.FireOnce(5.0), shape)
    net.winners = sp.KWinners(net.cells, k, radius=radius)
    net.readout = sp.Readout(net.winners, "trace")
    x = torch.randint(4, (5, 2, *shape)).double()  # With many ties.
    found = agree(net, x, record=["cells.spikes", "cells.v"])
    for b in range(2):
        fired, v = (found[f"record cells.{name}"][:, b] for name in ("spikes", "v"))
        close(found["output "][:, b], winners_by_hand(fired, v, k, radius))


@pytest.mark.parametrize(("soft", "reward"), [*itertools.product([False, True], [None, -0.5])])
def test_only_the_order_of_two_spikes_counts(soft, reward, engine):
    net = pairing(torch.full((1, 4), 0.8, dtype=torch.float64), engine)
    time = torch.arange(9).view(9, 1, 1)
    x = {"pre": time == torch.tensor([0, 5, 6, 99]), "post": time == 5}
    if reward:
        net.reward, x["reward"] = sp.Input(1, sp.Constant()), torch.full((1, 1), reward)
    net.rule = sp.OrderSTDP(net.fc, soft_bounds=soft, reward=net.reward if reward else None)
    net.run(x)
    change = torch.tensor([[4e-3, 4e-3, -3e-3, -3e-3]], dtype=torch.float64)
    close(net.fc.weight.detach(), 0.8 + change * (0.16 if soft else 1) * (reward or 1))


def first_layer():
    net = sp.Network()
    net.input = sp.Input((2, 8, 8), sp.RankOrder(threshold=0.7))
    net.maps = sp.NeuronGroup((8, 6, 6), sp.FireOnce(2.0))
    net.conv = sp.Conv(net.input, net.maps, 3, weight=sp.random.normal(0.8, 0.05))
    net.inhibition = sp.WinnerTakeAll(net.maps, 1e6, axis=0)
    net.winners = sp.KWinners(net.maps, 3, radius=1)
    net.rule = sp.OrderSTDP(net.conv, winners=net.winners)
    net.readout = sp.Readout(net.maps, "sum")
    return net.double()


def test_a_layer_learns_in_one_kernel_and_only_its_winners_change(tmp_path):
    net, x = first_layer(), torch.rand(1, 2, 8, 8).double()
    assert "stepped" not in net.explain()
    found = agree(net, x, steps=6)
    assert found["output "].sum(1).max() == 1
    changed = (found["tensor conv.weight"] != net.conv.weight).flatten(1).any(1)
    assert torch.equal(changed, found["state winners.won"].flatten(2).any(2)[0])
    assert changed.sum() == 3

    sp.save(net, tmp_path / "net.safetensors")
    close(agree(sp.load(tmp_path / "net.safetensors"), x, steps=6), found)


def test_mistakes_are_named():
    net = first_layer()
    with pytest.raises(ValueError, match="must have the shape of 'maps'"):
        sp.OrderSTDP(net.conv, winners=net.input)
    with pytest.raises(ValueError, match="one for each map"):
        sp.OrderSTDP(net.conv, reward=sp.Input(3))
    net.winners.by = "u"
    with pytest.raises(sp.GraphError, match="ranks spikes by 'u'"):
        net.explain()
    net.winners.by, net.into = "v", sp.Wire(net.maps, net.winners)
    with pytest.raises(sp.GraphError, match="ends at the KWinners"):
        net.explain()


def test_local_connections_are_a_convolution_without_sharing(tmp_path):
    net = sp.Network()
    net.input, net.maps = sp.Input((2, 5, 7)), sp.NeuronGroup((3, 2, 3), sp.Rate())
    net.link = sp.LocallyConnected(net.input, net.maps, 3, stride=2)
    net.readout = sp.Readout(net.maps, "trace")
    x = torch.rand(4, 2, 2, 5, 7).double()
    windows = x.unfold(3, 3, 2).unfold(4, 3, 2)
    expected = torch.einsum("tbcyxij,fyxcij->tbfyx", windows, net.double().link.kernels)
    close(agree(net, x)["output "], expected)
    net.link = sp.LocallyConnected(net.input, net.maps, 3, stride=2, weight=net.link.kernels)
    sp.save(net, tmp_path / "net.safetensors")
    close(sp.load(tmp_path / "net.safetensors")(x), expected)
    net.rule, net.norm = sp.OnlineSTDP(net.link), sp.L1Normalize(net.link)
    net.run(x)
    close(net.link.kernels.abs().sum((3, 4, 5)), torch.ones(3, 2, 3).double(), 1e-6)
    with pytest.raises(sp.GraphError, match=r"shape \(3, 3, 5\) would fit"):
        sp.LocallyConnected(net.input, net.maps, 3)
