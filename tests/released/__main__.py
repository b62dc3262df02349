"""Records the installed release in a new folder."""

import json
import sys
from pathlib import Path

import safetensors.torch
import torch

import spiking as sp
from released.networks import NETWORKS, STEPS, carry_on
from released.surface import surface

folder = Path(sys.argv[1])
folder.mkdir()
lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
(folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")

for name, build in NETWORKS.items():
    torch.manual_seed(0)
    net = build()
    axes = (2,) if (first := next(net.children())).encoder else (STEPS, 2)
    x = torch.rand(*axes[:: -1 if net.batch_first else 1], *first.shape)
    state = net.run(x, steps=STEPS).state.detach()
    sp.save(net, folder / f"{name}.safetensors", state)
    torch.save(net.state_dict(), folder / f"{name}.state_dict.pt")
    torch.save((net, state), folder / f"{name}.pickle.pt")
    names = {"names": json.dumps([key for key, _ in net.named_parameters()])}
    expected = {"x": x, **carry_on(net, x, state)}
    safetensors.torch.save_file(expected, folder / f"{name}.expected.safetensors", names)
