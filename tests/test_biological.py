"""Biological neurons against Brian2, and the sources that drive them."""

import json
import math
from pathlib import Path

import pytest
import torch
from helpers import agree, cells, close

import spiking as sp

CASES = json.loads((Path(__file__).parent / "vectors" / "brian2_neurons.json").read_text())["cases"]
NAMES = {
    "tau_m": "tau",
    "v_threshold": "threshold",
    "C": "capacitance",
    "g_L": "g_leak",
    "E_L": "v_rest",
    "ge": "g_exc",
    "gi": "g_inh",
    "g": "i",
}
MODELS = {
    "lif": sp.LIF,
    "cuba_lif": sp.CubaLIF,
    "coba_lif": sp.CobaLIF,
    "izhikevich": sp.Izhikevich,
    "adex": sp.AdEx,
}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_brian2(case, engine):
    """Brian2 holds v one step less, and its synaptic events act one step later."""
    dt, steps, kind = case["dt"], case["steps"], MODELS[case["model"]]
    options = {NAMES.get(k, k.lower()): v for k, v in case["parameters"].items()}
    if case["refractory"]:
        options["refractory"] = case["refractory"] - dt
    if "lif" in case["model"]:
        options["method"] = case["method"]
    if kind in (sp.LIF, sp.CubaLIF):
        options["drive"] = "current"
    size = len(case["initial"]["v"])
    net = sp.Network(dt, engine=engine)
    net.input, net.cells = sp.Input(size), sp.NeuronGroup(size, kind(**options))
    net.cells.set(
        **{
            NAMES.get(k, k): torch.tensor(v, dtype=torch.float64)
            for k, v in case["initial"].items()
        }
    )
    net.drive = sp.OneToOne(net.input, net.cells, target="current" if case["synapses"] else "exc")
    for k, synapse in enumerate(case["synapses"]):
        times = [[step * dt for step in train] for train in synapse["input_spikes"]]
        source, weight = (
            sp.SpikeTimes(len(times), times),
            torch.tensor(synapse["weights"], dtype=torch.float64),
        )
        target = "inh" if synapse["target"] == "gi" else "exc"
        net.add_module(f"source{k}", source)
        net.add_module(
            f"link{k}",
            sp.Dense(source, net.cells, weight, delay=synapse["delay"] + dt, target=target),
        )

    current = torch.tensor(case["current"], dtype=torch.float64).repeat_interleave(
        case["current_hold_steps"], 0
    )
    x = torch.cat([current[:steps], current[-1:]])[:, None]
    variables = {k: f"cells.{NAMES.get(k, k)}" for k in case["initial"]}
    result = net.double().run(x, record=["cells.spikes", *variables.values()])
    for name, ours in variables.items():
        late = name.startswith("g")
        close(result[ours][late : steps + late, 0], case["expected"][name], 1e-7)
    fired = [train.nonzero().flatten().tolist() for train in result["cells.spikes"][:steps, 0].T]
    assert fired == case["expected"]["spike_steps"]


@pytest.mark.parametrize(
    ("model", "drive"),
    [
        (sp.CobaLIF(sp.Learnable(20.0), refractory=1.0), 0.3),
        (sp.Izhikevich(sp.Learnable(0.02)), 30),
        (sp.AdEx(b=sp.Learnable(80.0), detach_reset=False), 4000),
    ],
)
def test_gradients(model, drive):
    x = (drive * torch.rand(40, 2, 3).double()).requires_grad_()
    found = agree(cells(model, 3, dt=0.5), x, record="cells.v")
    assert found["output "].sum() > 0
    assert found["gradient x"].abs().sum() > 0


def alone(model, size, engine, dt=1.0):
    net = sp.Network(dt, engine=engine)
    net.cells = sp.NeuronGroup(size, model)
    net.readout = sp.Readout(net.cells, "trace")
    return net


@pytest.mark.parametrize("dt", [1.0, 0.1])
def test_poisson_sources_fire_at_their_rates(dt, engine):
    net = alone(sp.PoissonSource(torch.tensor([0.0, 20.0, 100.0])), (3, 500), engine, dt)
    counts = net(duration=200.0).sum(0)[0]
    for found, expected in zip(counts.mean(1), (0, 4, 20), strict=True):
        assert abs(found - expected) <= 4 * math.sqrt(expected / 500)
    net.cells.rate = 1001 / dt
    with pytest.raises(ValueError, match="at most"):
        net(steps=1)


def test_noise_has_its_mean_spread_and_memory(engine):
    white = alone(sp.Noise(3.0, 2.0), 1000, engine)(steps=200)
    close(torch.stack([white.mean(), white.std()]), [3, 2], 0.01)
    assert abs(((white[1:] - 3) * (white[:-1] - 3)).mean()) < 0.04
    slow = alone(sp.Noise(tau=5.0), 1000, engine, 0.5)(steps=600)[100:]
    close(torch.stack([slow.var(), (slow[10:] * slow[:-10]).mean()]), [1, math.exp(-1)], 0.02)


class Jittery(sp.LIF):
    def step(self, s, dt):
        s.input = s.input + 0.3 * torch.randn_like(s.v) + torch.bernoulli(s.v.sigmoid())
        super().step(s, dt)


def test_a_noisy_model_is_fused_and_follows_the_seed_however_the_run_is_split():
    net, x = cells(Jittery(), 5), torch.rand(8, 2, 5).double().requires_grad_()
    torch.manual_seed(1)
    whole = agree(net, x)["output "]
    first = net.run(x[:3])
    close(torch.cat([first.output, net(x[3:], state=first.state)]), whole)


def test_spike_times_go_on_across_runs(engine):
    net = sp.Network(0.1, engine=engine)
    net.source = sp.SpikeTimes(2, [0.5, 3 * 0.1, 0.3, 0.0], neurons=[0, 1, 1, 1])
    net.readout = sp.Readout(net.source, "trace")
    first = net.run(steps=4, batch_size=2)
    both = torch.cat([first.output, net(steps=3, state=first.state, batch_size=2)])
    close(both[:, 1].T, [[0, 0, 0, 0, 0, 1, 0], [1, 0, 0, 2, 0, 0, 0]])
    with pytest.raises(ValueError, match="a list for each of 2"):
        sp.SpikeTimes(2, [1.0, 2.0])
    with pytest.raises(ValueError, match="ranks go from 0 to 1"):
        sp.SpikeTimes(2, [1.0], neurons=[2])
    with pytest.raises(ValueError, match="not negative"):
        sp.SpikeTimes(1, [[-1.0]])
