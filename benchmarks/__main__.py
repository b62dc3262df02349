"""Runs the workloads, and prints a table for each."""

import argparse
import math
import platform
import statistics
from functools import partial

import torch

import spiking as sp
from benchmarks import (
    agent,
    brunel,
    chart,
    converted,
    deep,
    floors,
    maps,
    ours,
    peers,
    sequences,
    sparse,
    stdp,
)
from benchmarks.harness import TOLERANCE, Job, measure, table
from benchmarks.problems import on_problem

WORKLOADS = (
    "mlp",
    "long",
    "custom",
    "recurrent",
    "conv",
    "stream",
    "agent",
    "stdp",
    "sparse",
    "conv-recurrent",
    "conv-stdp",
    "brunel",
    *sequences.WORKLOADS,
    *deep.WORKLOADS,
    *converted.WORKLOADS,
)
#: Those whose peer is a plain PyTorch loop.
_BY_HAND = {
    "agent": (agent.ours, agent.by_hand),
    "conv-recurrent": (maps.recurrent, maps.recurrent_by_hand),
    "conv-stdp": (maps.stdp, maps.stdp_by_hand),
    **sequences.WORKLOADS,
}


def contenders(name: str, args: argparse.Namespace) -> dict[str, partial[Job]]:
    """`spiking` first, and then what it is compared with."""
    ways = {"": False} if args.no_compile else {"": False, ", compiled": True}
    if family := next((each for each in (deep, converted) if name in each.WORKLOADS), None):
        them = partial(family.spikingjelly, name, args.device)
        found = {f"SpikingJelly{way}": partial(them, compiled=x) for way, x in ways.items()}
        return {"spiking": partial(family.ours, name, args.device), **found}
    if name in _BY_HAND:
        given = [args.data] * (name == "conv-stdp") + [args.device]
        us, them = (partial(each, *given) for each in _BY_HAND[name])
        return {
            "spiking": us,
            **{f"PyTorch{k}": partial(them, compiled=x) for k, x in ways.items()},
        }
    if name == "sparse":
        return {"spiking": partial(sparse.ours, args.device), **sparse.peers(args.brian2)}
    if name == "stdp":
        given = args.data, stdp.pretrained(args.data), args.device
        us, them = partial(stdp.ours, *given), partial(stdp.bindsnet, *given)
        return {
            "spiking": us,
            "BindsNET": them,
            "BindsNET, inhibitory layer": partial(them, two_layers=True),
            "BindsNET, batch 32": partial(them, batch=32),
            "spiking, batch 32": partial(us, batch=32),
            'spiking, every="step"': partial(us, every="step"),
            "DiehlCook, with encoding": partial(us, ready=True),
        }
    on = partial(partial, on_problem, "long" if name == "custom" else name, args.data, args.device)
    if name == "custom":
        models = {"built-in ALIF": sp.ALIF(), "the same, user-defined": ours.Adaptive()}
        return {title: on(ours.job, model) for title, model in models.items()}
    us, them = (
        (ours.stream, peers.torch_stream) if name == "stream" else (ours.job, peers.torch_job)
    )
    found = {"spiking": on(us)}
    for library in args.peers:
        if library != "JAX":
            found[library] = on(them, library, compiled=False)
            if not args.no_compile:
                found[f"{library}, compiled"] = on(them, library, compiled=True)
        elif name != "stream" and args.device == "cpu":
            found[library] = on(peers.jax_job)
    if name == "stream":
        found["spiking, by net.run"] = on(ours.single_runs)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)} (default: all)"
    )
    parser.add_argument("--data", required=True, help="the folder that holds MNIST/raw")
    parser.add_argument("--rounds", type=int, default=10, help="the turns that each contender gets")
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile")
    parser.add_argument("--cache", help="a folder in which torch.compile keeps its work")
    parser.add_argument("--device", default="cpu")
    libraries = ["SpikingJelly", "snnTorch", "Norse", "JAX"]
    parser.add_argument("--peers", nargs="+", choices=libraries, default=libraries)
    parser.add_argument("--brian2", metavar="PYTHON", help="an interpreter that has Brian2")
    parser.add_argument("--nest", metavar="PYTHON", help="an interpreter that has NEST")
    parser.add_argument("--chart", metavar="PNG", help="where to draw the ratios")
    args = parser.parse_args()
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"there is no workload {unknown.pop()!r}")

    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {platform.machine()}")
    times = {}
    for name in args.workloads or WORKLOADS:
        if name == "brunel":
            pythons = {"NEST": args.nest, "Brian2, C++ standalone": args.brian2}
            text, times[name] = brunel.report(args.device, {k: x for k, x in pythons.items() if x})
            print(f"\n{name}\n\n{text}", flush=True)
            continue
        found = contenders(name, args)
        batches = {key: each.keywords.get("batch", 1) for key, each in found.items()}
        items = {key: stdp.digits_per_call(n) for key, n in batches.items() if name == "stdp"}
        steps = {"stream": 30, "agent": agent.STEPS, "conv-stdp": maps.DIGITS}.get(name)
        items = dict.fromkeys(found, steps) if steps else items
        # These are checked in float64 instead.
        check = next(
            (each.check for each in (deep, converted, sequences) if name in each.WORKLOADS), None
        )
        results = measure(found, args.rounds, args.cache, math.inf if check else TOLERANCE)
        print(f"\n{name}\n\n{table(results, items)}", flush=True)
        times[name] = {k: statistics.median(x.times) / items.get(k, 1) for k, x in results.items()}
        if check:
            print(f"\n{check(name)}", flush=True)
        if name == "sparse" and args.brian2:
            print(sparse.compare_rates(args.device, args.brian2), flush=True)
    shallow = {name: x for name, x in times.items() if name in floors.WORKLOADS}
    if shallow and args.device == "cpu":
        print(f"\n{floors.table(shallow, args.data)}")
    if args.chart:
        chart.draw(times, args.chart)


if __name__ == "__main__":
    main()
