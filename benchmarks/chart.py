"""The picture of the ratios."""

from collections.abc import Mapping

_PEERS = ("SpikingJelly", "snnTorch", "Norse", "BindsNET", "Brian2", "NEST", "PyTorch")


def draw(times: Mapping[str, Mapping[str, float]], path: str) -> None:
    """For each workload, how many times as long its fastest peer takes."""
    from matplotlib.figure import Figure

    bars = {}
    for workload, found in times.items():
        peers = {k: x for k, x in found.items() if k.startswith(_PEERS) and "batch" not in k}
        if peers:
            fastest = min(peers, key=peers.__getitem__)
            bars[workload] = peers[fastest] / found["spiking"], fastest
    figure = Figure((7, 0.38 * len(bars) + 0.8), layout="constrained")
    ax = figure.add_subplot(xscale="log", xlim=(0.4, 2500))
    ax.barh([*bars], [ratio - 1 for ratio, _ in bars.values()], 0.6, left=1)
    for row, (ratio, peer) in enumerate(bars.values()):
        label = f"{ratio:.{int(ratio < 10)}f}× {peer}"
        ax.text(1.1 * max(ratio, 1), row, label, va="center", fontsize=9)
    ax.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    ax.set_xlabel("The fastest peer's time, as a multiple of ours")
    ax.spines[["top", "right"]].set_visible(False)
    ax.invert_yaxis()
    figure.savefig(path, dpi=90)
