"""Runs the workloads, and prints a table for each."""

import argparse
import platform
from functools import partial

import torch

import spiking as sp
from benchmarks import ours, peers
from benchmarks.harness import Contender, measure, table

WORKLOADS = ("mlp", "long", "custom", "recurrent")


def contenders(name: str, data: str, compiled: bool) -> dict[str, Contender]:
    """`spiking` first, and then what it is compared with."""
    if name == "custom":
        return {
            "built-in ALIF": partial(ours.job, "long", data, sp.ALIF()),
            "the same, user-defined": partial(ours.job, "long", data, ours.Adaptive()),
        }
    found: dict[str, Contender] = {"spiking": partial(ours.job, name, data)}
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
    parser.add_argument("--cache", help="keep compiled code here (first calls are then warm)")
    args = parser.parse_args()
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"there is no workload {unknown.pop()!r}")

    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {platform.machine()}")
    for name in args.workloads or WORKLOADS:
        results = measure(contenders(name, args.data, not args.no_compile), args.rounds, args.cache)
        print(f"\n{name}\n\n{table(results)}", flush=True)


if __name__ == "__main__":
    main()
