"""Loops whose threads divide the neurons among them, and wait for each other in every step."""

import contextlib
import copy

import pytest
import torch
from helpers import agree, close, spikes
from hypothesis import given, settings
from hypothesis import strategies as st
from test_idle_synapses import in_turn, layer, rewarded
from test_random_graphs import networks, plastic_networks

import spiking as sp
from spiking.backend.cpu.launch import sharing, threads
from spiking.backend.schedule.barriers import Access, barriers

pytestmark = pytest.mark.skipif(not threads._openmp(), reason="teams need GNU OpenMP")


@contextlib.contextmanager
def teams_of(members):
    """However small the network is. Gives the sizes of the teams that have been formed."""
    before, formed, original = torch.get_num_threads(), [], sharing.Work.sharing

    def noted(work, span):
        found = original(work, span)
        formed.extend([found.threads] * found.team)
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sharing, "_LEAST_SHARE", 1)
        patch.setattr(sharing.Work, "sharing", noted)
        torch.set_num_threads(members)
        try:
            yield formed
        finally:
            torch.set_num_threads(before)


@settings(max_examples=settings().max_examples // 2)
@given(networks() | plastic_networks(), st.integers(1, 2), st.booleans())
def test_any_network_agrees_in_a_team(net, batch, gradients):
    shape = (batch, *net.input.shape) if net.input.encoder else (9, batch, *net.input.shape)
    with teams_of(3), torch.set_grad_enabled(gradients):
        agree(net, spikes(*shape), engine="auto" if gradients else "fused", steps=9)


@pytest.mark.parametrize("every", ["step", "run"])
def test_learning_with_competition_is_the_same_for_any_team(every):
    net = layer(threshold=torch.linspace(0.5, 3, 40))
    net.rule, net.norm = sp.OnlineSTDP(net.fc), sp.L1Normalize(net.fc, 9.0, every=every)
    net.competition = (sp.WinnerTakeAll if every == "step" else sp.LateralInhibition)(
        net.cells, 0.1
    )
    for members in (2, 4):
        with teams_of(members) as formed:
            in_turn(copy.deepcopy(net), [spikes(100, n, 70, rate=0.03) for n in (1, 3, 1)])
        assert set(formed) == {members}


@pytest.mark.parametrize("kind", ["dense", "delays"])
def test_rewards_are_the_same_in_a_team(kind):
    net = rewarded(kind, tau_eligibility=2.0)
    x = {"input": spikes(60, 2, 70, rate=0.03), "reward": spikes(60, 2, 1, rate=0.1)}
    with teams_of(3) as formed:
        agree(net, x)
    assert formed


def test_sparse_loops_give_the_same_bits_in_a_team_and_stream_too():
    net = layer()
    net.loop = sp.Sparse(net.cells, net.cells, p=0.3, delay=sp.random.uniform(1, 4))
    net.fc = sp.Sparse(net.input, net.cells, p=0.5, weight=0.3)
    net.rule, net.readout.kind = sp.OnlineSTDP(net.loop), "trace"
    net, x = net.float(), spikes(50, 1, 70, rate=0.05).float()
    with torch.no_grad():
        alone = copy.deepcopy(net).run(x, record="cells.v")
        with teams_of(3) as formed:
            close(copy.deepcopy(net).run(x, record="cells.v")["cells.v"], alone["cells.v"], 0)
            close(torch.stack([*map(sp.Stream(net), x)]), alone.output, 0)
    assert formed == [3, 3]


def test_barriers_stand_between_conflicts_only():
    own, whole = Access("x", 64, writes=True), Access("x", None)
    assert barriers([[own], [own._replace(writes=False)], [Access("y", None)]]) == set()
    assert barriers([[whole], [whole]]) == set()
    assert barriers([[own], [Access("x", 32)]]) == {0, 1}
    assert barriers([[own], [whole], [whole], []]) == {0, 1}
