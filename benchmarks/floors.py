"""The time that each workload's unavoidable arithmetic and memory traffic take on this machine.

Arithmetic is one multiply-add for each synapse that an event crosses, the same again for the weight
gradient, a dense product for each gradient that goes on to another layer, and `_PER_NEURON` for a
neuron's step, each way. Traffic is the input, the weights and their gradients once, and in training
one number for each neuron and step, written and read back. The floor is the longer of the two.
"""

import time
from collections.abc import Callable, Mapping

import torch

import spiking as sp
from benchmarks import ours, sparse, stdp
from benchmarks.problems import problem

WORKLOADS = ("mlp", "long", "custom", "recurrent", "conv", "stream", "stdp", "sparse")
_PER_NEURON = 5


def _best(function: Callable[[], object]) -> float:
    times = []
    for _ in range(15):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def rates() -> tuple[float, float]:
    """Multiply-adds a second in a dense product, and bytes a second in a copy of 32 MB."""
    a, b, c = torch.rand(3, 1024, 1024)
    source, target = torch.rand(2, 8_000_000)
    return 1024**3 / _best(lambda: torch.mm(a, b, out=c)), 64e6 / _best(
        lambda: target.copy_(source)
    )


def needs(name: str, data: str) -> tuple[float, float]:
    """The multiply-adds and bytes of one timed item."""
    if name == "sparse":
        net, x, options = sparse.network(), None, {"duration": 1000.0}
    elif name == "stdp":
        net, [x, *_], options = sp.DiehlCook(), stdp.batches(data, 1, "cpu"), {}
        net.input.encoder = None
        del net.inhibition
    else:
        task = problem("long" if name == "custom" else name, data)
        net, x, options = ours.network(task), task.x, {}
    counted = sp.activity(net, x, **options)
    frames = 10_000 if x is None else x.shape[0] * x.shape[1]
    groups = [each for each in net.modules() if isinstance(each, sp.NeuronGroup)]
    updates = frames * sum(x.size for x in groups if not isinstance(x.model, sp.Rate))
    links = [each for each in net.modules() if hasattr(each, "weight")]
    events = sum(counted.operations[link.path] for link in links)
    given, weights = 0 if x is None else x.numel(), sum(link.weight.numel() for link in links)
    if name in ("sparse", "stream"):
        calls = frames if name == "stream" else 1
        return (events + _PER_NEURON * updates) / calls, 4 * (
            given + min(weights * calls, events)
        ) / calls
    if name == "stdp":
        return 2 * events + _PER_NEURON * (updates + given), 4 * (given + 2 * weights)
    inner = [link for link in links if link.pre_assembly is not net.input]
    dense = frames * sum(link.weight[0].numel() * link.post_assembly.size for link in inner)
    return 2 * (events + _PER_NEURON * updates) + dense, 4 * (given + 2 * weights + 2 * updates)


def table(times: Mapping[str, Mapping[str, float]], data: str) -> str:
    """`times` has the seconds of each workload's contenders, ours first."""
    arithmetic, traffic = rates()
    lines = [
        f"Floors, at {arithmetic / 1e9:.0f} G multiply-adds and {traffic / 1e9:.1f} GB a second\n",
        "| Workload | Arithmetic | Traffic | Our multiple of the floor |",
        "|---|--:|--:|--:|",
    ]
    for name, found in times.items():
        operations, size = needs(name, data)
        a, b, taken = (
            1e3 * operations / arithmetic,
            1e3 * size / traffic,
            1e3 * next(iter(found.values())),
        )
        lines.append(f"| `{name}` | {a:.2g} ms | {b:.2g} ms | {taken / max(a, b):.1f}× |")
    return "\n".join(lines)
