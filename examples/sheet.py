"""A sheet of neurons whose connections, weights and delays all depend on distance."""

import argparse

import matplotlib.pyplot as plt
import torch

import spiking as sp
from spiking import random, spatial
from spiking import spatial_distributions as profiles

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="sheet.png", help="where to draw it")
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help="100 ms instead of 500")
args = parser.parse_args()
torch.manual_seed(0)

net = sp.Network(dt=0.1)
model = sp.CobaLIF(threshold=random.normal(-50.0, 1.0), refractory=3.0)
torus = {"extent": [2.0, 2.0], "edge_wrap": True}  # mm
net.exc = sp.NeuronGroup(3600, model, positions=spatial.grid([60, 60], **torus))
net.inh = sp.NeuronGroup(900, model, positions=spatial.free(random.uniform(-1, 1), **torus))

net.links = torch.nn.ModuleDict()
for post in (net.exc, net.inh):
    post.v = random.uniform(-65, -50)
    noise = sp.NeuronGroup(post.size, sp.Noise(14.0, 6.0, tau=5.0))
    net.links[f"noise_{post.path}"] = noise
    net.links[f"drive_{post.path}"] = sp.OneToOne(noise, post, target="current")
    for pre, reach, strength in ((net.exc, 0.15, 0.08), (net.inh, 0.3, 0.25)):
        net.links[f"{pre.path}_{post.path}"] = sp.Sparse(
            pre,
            post,
            p=0.5 * profiles.gaussian(spatial.distance, std=reach),
            weight=strength * profiles.exponential(spatial.distance, 2 * reach),
            delay=0.5 + spatial.distance / 0.3,  # Axons conduct at 0.3 mm/ms.
            target=pre.path,
            self_connections=False,
        )

with torch.no_grad():
    result = net.to(args.device).run(duration=100.0 if args.quick else 500.0, record="exc.spikes")
spikes = result["exc.spikes"]
rates = spikes.mean((0, 1)) * 1000 / net.dt
synapses = sum(len(link.weight) for link in net.links.values() if isinstance(link, sp.Sparse))
print(f"{synapses:,} synapses; the excitatory neurons fire at {rates.mean():.1f} Hz")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
sp.plot.connections(net.links["exc_exc"], sources=[1830, 65], ax=axes[0]).set_title(
    "Two neurons' targets"
)
sp.plot.raster(spikes, dt=net.dt, ax=axes[1]).set_title("Excitatory spikes")
sp.plot.positions(net.exc, values=rates, label="Hz", ax=axes[2]).set_title("Rates")
figure.savefig(args.out, dpi=80)
