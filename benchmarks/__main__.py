"""Runs the workloads, and prints a table for each."""

import argparse
import platform
from functools import partial

import torch

import spiking as sp
from benchmarks import ours, peers, stdp
from benchmarks.harness import Job, measure, table

WORKLOADS = ("mlp", "long", "custom", "recurrent", "conv", "stdp")


def contenders(name: str, data: str, compiled: bool) -> dict[str, partial[Job]]:
    """`spiking` first, and then what it is compared with."""
    if name == "custom":
        return {
            "built-in ALIF": partial(ours.job, "long", data, sp.ALIF()),
            "the same, user-defined": partial(ours.job, "long", data, ours.Adaptive()),
        }
    if name == "stdp":
        start = stdp.pretrained(data)
        us, them = partial(stdp.ours, data, start), partial(stdp.bindsnet, data, start)
        return {
            "spiking": us,
            "BindsNET": them,
            "BindsNET, inhibitory layer": partial(them, two_layers=True),
            "BindsNET, batch 32": partial(them, batch=32),
            "spiking, batch 32": partial(us, batch=32),
            'spiking, every="step"': partial(us, every="step"),
            "DiehlCook, with encoding": partial(us, ready=True),
        }
    found: dict[str, partial[Job]] = {"spiking": partial(ours.job, name, data)}
    for library in ("SpikingJelly", "snnTorch", "Norse"):
        job = partial(peers.torch_job, name, data, library)
        found[library] = partial(job, compiled=False)
        if compiled:
            found[f"{library}, compiled"] = partial(job, compiled=True)
    return {**found, "JAX": partial(peers.jax_job, name, data)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)} (default: all)"
    )
    parser.add_argument("--data", required=True, help="the folder that holds MNIST/raw")
    parser.add_argument("--rounds", type=int, default=10, help="the turns that each contender gets")
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile")
    parser.add_argument("--cache", help="a folder in which torch.compile keeps its work")
    args = parser.parse_args()
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"there is no workload {unknown.pop()!r}")

    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {platform.machine()}")
    for name in args.workloads or WORKLOADS:
        found = contenders(name, args.data, not args.no_compile)
        batches = {key: each.keywords.get("batch", 1) for key, each in found.items()}
        items = {key: stdp.digits_per_call(n) for key, n in batches.items() if name == "stdp"}
        print(f"\n{name}\n\n{table(measure(found, args.rounds, args.cache), items)}", flush=True)


if __name__ == "__main__":
    main()
