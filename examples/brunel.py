"""Brunel's (2000) balanced network of 12,500 neurons, in its asynchronous irregular state."""

import argparse

import torch

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="brunel.png", help="where to draw the spikes")
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help="a tenth of the neurons, for 200 ms")
args = parser.parse_args()
n, duration = (250, 200.0) if args.quick else (2500, 1000.0)

net = sp.Network(dt=0.1)
net.cells = sp.NeuronGroup(5 * n, sp.LIF(tau=20.0, threshold=20.0, v_reset=10.0, refractory=2.0))
net.noise = sp.NeuronGroup(5 * n, sp.PoissonSource(20_000.0, counts=True))
net.drive = sp.OneToOne(net.noise, net.cells, 0.1)
net.exc = sp.Sparse(net.cells[: 4 * n], net.cells, indegree=4 * n // 10, weight=0.1, delay=1.5)
net.inh = sp.Sparse(net.cells[4 * n :], net.cells, indegree=n // 10, weight=-0.5, delay=1.5)
net.shown = net.cells[:100]

with torch.no_grad():
    result = net.to(args.device).run(duration=duration, record_events="shown.spikes")
spikes = result["shown.spikes"]
print(f"Mean rate: {1000 * len(spikes.values()) / 100 / duration:.1f} Hz")
sp.plot.raster(spikes, dt=net.dt).figure.savefig(args.out)
