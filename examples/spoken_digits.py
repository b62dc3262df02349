"""Train a recurrent spiking network on the Free Spoken Digit Dataset, and the same in snnTorch.

With --delays the network is feed-forward instead, and has only its synapses' delays for a memory.
"""

import argparse
import copy
import time
import wave
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="the folder of <digit>_<speaker>_<take>.wav files")
parser.add_argument("--epochs", type=int, default=15)
parser.add_argument("--device", default="cpu")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--snntorch", action="store_true", help="also train it in snnTorch")
parser.add_argument("--delays", choices=["learned", "fixed"], help="in place of recurrence")
parser.add_argument("--validate", action="store_true", help="score five of the training takes")
parser.add_argument("--quick", action="store_true", help="three epochs")
args = parser.parse_args()
epochs = 3 if args.quick else args.epochs
BANDS, FRAMES, DT, TAU, BATCH = 40, 100, 8.0, 40.0, 50
LONGEST = 25 * DT
if args.delays and args.snntorch:
    parser.error("snnTorch has no delays")


def spectrogram(path: Path) -> Tensor:
    """[FRAMES, BANDS]: log power in mel bands, every 8 ms, from 0 (50 dB below the peak) to 1."""
    with wave.open(str(path)) as file:
        sound = torch.tensor(np.frombuffer(file.readframes(file.getnframes()), "<i2")).float()
    power = (
        torch.stft(sound, 256, 64, window=torch.hann_window(256), return_complex=True).abs() ** 2
    )
    mel = torch.log1p(torch.linspace(0, 4000, 129) / 700)
    filters = (1 - (mel / mel[-1] * (BANDS + 1) - torch.arange(1, BANDS + 1)[:, None]).abs()).relu()
    bands = filters @ power
    level = (1 + torch.log10(bands / bands.max()) / 5).relu()
    return torch.nn.functional.pad(level, (0, FRAMES - level.shape[1])).T


paths = sorted(args.data.glob("*_*_*.wav"))
if not paths:
    parser.error(f"there are no recordings in {args.data}")
x = torch.stack([spectrogram(path) for path in paths], 1)
labels, takes = (torch.tensor([int(path.stem.split("_")[k]) for path in paths]) for k in (0, 2))
train, test = (takes >= 5).nonzero()[:, 0], takes < 5
if args.validate:
    train, test = (takes >= 10).nonzero()[:, 0], (takes >= 5) & (takes < 10)
x, labels = x.to(args.device), labels.to(args.device)

torch.manual_seed(args.seed)
net = sp.Network(dt=DT)
net.input = sp.Input(BANDS)
net.out = sp.NeuronGroup(10, sp.LI(tau=TAU))
if args.delays:
    model = sp.LIF(tau=1.5 * DT, surrogate=sp.SuperSpike(5.0))
    net.hidden = torch.nn.ModuleList(sp.NeuronGroup(16, model) for _ in range(2))
    delay = sp.Learnable(sp.random.uniform(0.0, LONGEST), 0.0, LONGEST)
    net.links = torch.nn.ModuleList(
        sp.Dense(pre, post, bias=True, delay=delay, spread=LONGEST / 2)
        for pre, post in pairwise([net.input, *net.hidden, net.out])
    )
else:
    net.hidden = sp.NeuronGroup(256, sp.LIF(tau=TAU, surrogate=sp.SuperSpike(5.0)))
    net.fc1 = sp.Dense(net.input, net.hidden, 0.15 * torch.randn(256, BANDS))
    net.recurrent = sp.Dense(net.hidden, net.hidden)
    net.fc2 = sp.Dense(net.hidden, net.out)
delayed = [*net.links] if args.delays else []
for link in delayed:
    link.delay.requires_grad_(args.delays == "learned")
net.readout = sp.Readout(net.out, "mean")
net.to(args.device)


def in_snntorch(weights: sp.Network) -> Callable[[Tensor], Tensor]:
    """The same equations on the same weights, with the feed-forward products out of the loop."""
    import snntorch
    from snntorch.surrogate import fast_sigmoid

    beta = float(np.exp(-DT / TAU))
    hidden = snntorch.Leaky(beta, spike_grad=fast_sigmoid(5.0), reset_mechanism="zero")
    out = snntorch.Leaky(beta, reset_mechanism="none")
    hidden, out = hidden.to(args.device), out.to(args.device)

    def forward(x: Tensor) -> Tensor:
        v, u, total = x.new_zeros(x.shape[1], 256), x.new_zeros(x.shape[1], 10), 0
        spikes = [torch.zeros_like(v)]
        for current in (x @ weights.fc1.weight.T).unbind(0):
            fired, v = hidden(torch.addmm(current, spikes[-1], weights.recurrent.weight.T), v)
            spikes.append(fired)
        for current in (torch.stack(spikes[1:]) @ weights.fc2.weight.T).unbind(0):
            _, u = out(current, u)
            total = total + u
        return total / len(x)

    return forward


def fit(name: str, forward: Callable[[Tensor], Tensor], weights: sp.Network) -> None:
    torch.manual_seed(args.seed)
    others = [x for name, x in weights.named_parameters() if not name.endswith("delay")]
    groups = [{"params": others}, {"params": [x.delay for x in delayed], "weight_decay": 0.0}]
    optimiser = torch.optim.AdamW(groups, weight_decay=0.1)
    updates = epochs * len(train.split(BATCH))
    # Counted in steps, the delays learn at 100 times the weights' rate.
    rates = [5e-3, 5e-3 * 100 * DT]
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rates, total_steps=updates)
    start = time.perf_counter()
    for epoch in range(epochs):
        for link in delayed:  # From half the longest delay to a quarter of a step, by half time.
            link.spread = LONGEST / 2 * (DT / 2 / LONGEST) ** min(1, 2 * epoch / epochs)
        for batch in train[torch.randperm(len(train))].split(BATCH):
            optimiser.zero_grad()
            sp.losses.rate_loss(forward(x[:, batch]), labels[batch]).backward()
            torch.nn.utils.clip_grad_norm_(weights.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    seconds = time.perf_counter() - start
    with torch.no_grad():
        for link in delayed:  # Each synapse is tested with one whole delay, as hardware has it.
            link.spread = 0.0
            link.delay.div_(DT).round_().mul_(DT)
        accuracy = (forward(x[:, test]).argmax(1) == labels[test]).float().mean()
    part = "Held-out" if args.validate else "Test"
    print(
        f"{name}: trained in {seconds:.0f} s. {part} accuracy: {100 * accuracy:.2f} %", flush=True
    )


untrained = copy.deepcopy(net)
fit("spiking", net, net)
if args.snntorch:
    fit("snnTorch", in_snntorch(untrained), untrained)
