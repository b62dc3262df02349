"""What the demo leaves in a folder: the trained network, and one page of pictures."""

from pathlib import Path

import torch
from torch import Tensor

import spiking as sp


def write(net: sp.Network, image: Tensor, steps: int, title: str, folder: Path) -> None:
    """`image` is a test digit, whose run is drawn."""
    from matplotlib.figure import Figure

    sp.save(net, folder / "network.safetensors")
    link = next(part for part in net.children() if isinstance(part, sp.Dense))
    spikes, v = (f"{link.post_assembly.path}.{name}" for name in ("spikes", "v"))
    x = image.reshape(1, *link.pre_assembly.shape)
    with torch.no_grad():
        result = net.eval().run(x, steps=steps, record=["input.spikes", spikes, v])

    figure = Figure((11, 8), layout="constrained")
    figure.suptitle(title)
    rows = [["graph", "graph"], ["weights", "input"], ["weights", "spikes"], ["weights", "v"]]
    axes = figure.subplot_mosaic(rows, width_ratios=[1.15, 1])  # type: ignore[arg-type]
    sp.plot.graph(net, ax=axes["graph"])
    sp.plot.weights(link, shape=(28, 28), most=64, ax=axes["weights"]).set_title("Learned weights")
    sp.plot.raster(result["input.spikes"], ax=axes["input"]).set_title(
        "Input spikes for a test digit"
    )
    sp.plot.raster(result[spikes], ax=axes["spikes"]).set_title("The layer's spikes")
    lively = (result[v][:, 0].std(0) * result[spikes][:, 0].any(0)).topk(3).indices.tolist()
    sp.plot.traces(result[v], neurons=lively, ax=axes["v"]).set_title("Three of its neurons")
    figure.savefig(folder / "figure.png", dpi=90)
