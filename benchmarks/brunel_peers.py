"""The `brunel` workload in NEST and in Brian2, which have environments of their own.

    python brunel_peers.py NAME SEED THREADS

It prints an `Outcome` as JSON. Brian2's times leave out its compiler.
"""

import json
import sys
import tempfile
import time
from typing import NamedTuple

import numpy as np

NEURONS, EXCITATORY, DT, DURATION = 12_500, 10_000, 0.1, 1000.0
#: The ms at the start that the statistics leave out.
_SETTLING = 100.0


class Outcome(NamedTuple):
    """Times in seconds; the mean rate in Hz; the intervals' mean coefficient of variation."""

    build: float
    run: float
    rate: float
    irregularity: float


def statistics_of(times: np.ndarray, neurons: np.ndarray) -> tuple[float, float]:
    times, neurons = times[times >= _SETTLING], neurons[times >= _SETTLING]
    order = np.lexsort((times, neurons))
    trains = np.split(times[order], np.flatnonzero(np.diff(neurons[order])) + 1)
    intervals = [np.diff(train) for train in trains if len(train) > 2]
    rate = 1000 * len(times) / NEURONS / (DURATION - _SETTLING)
    return rate, float(np.mean([x.std() / x.mean() for x in intervals]))


def in_nest(seed: int, threads: int) -> Outcome:
    import nest

    start = time.perf_counter()
    nest.set(resolution=DT, local_num_threads=threads, rng_seed=seed + 1)
    membrane = {"tau_m": 20.0, "t_ref": 2.0, "E_L": 0.0, "V_m": 0.0, "V_reset": 10.0, "V_th": 20.0}
    cells = nest.Create("iaf_psc_delta", NEURONS, membrane)
    noise, recorder = (
        nest.Create("poisson_generator", 1, {"rate": 2e4}),
        nest.Create("spike_recorder"),
    )
    synapse = {"synapse_model": "static_synapse_hpc", "delay": 1.5}
    nest.Connect(noise, cells, syn_spec={"weight": 0.1, "delay": 1.5})
    for pre, indegree, weight in ((cells[:EXCITATORY], 1000, 0.1), (cells[EXCITATORY:], 250, -0.5)):
        rule = {"rule": "fixed_indegree", "indegree": indegree, "allow_multapses": False}
        nest.Connect(pre, cells, rule, {**synapse, "weight": weight})
    nest.Connect(cells, recorder)
    with nest.RunManager():
        built = time.perf_counter()
        nest.Run(DURATION)
        ran = time.perf_counter()
    events = (np.asarray(recorder.events[name]) for name in ("times", "senders"))
    return Outcome(built - start, ran - built, *statistics_of(*events))


def in_brian2(seed: int, threads: int) -> Outcome:
    """Its schedule is set so that input comes between the leak and the threshold, as in NEST."""
    import brian2 as b

    b.set_device("cpp_standalone", build_on_run=False)
    b.prefs.devices.cpp_standalone.openmp_threads = threads
    b.prefs.core.default_float_dtype = b.float32
    b.seed(seed)
    firing = {"threshold": "v >= 20", "reset": "v = 10", "refractory": (2 + DT) * b.ms}
    cells = b.NeuronGroup(NEURONS, "dv/dt = -v / (20*ms) : 1 (unless refractory)", **firing)
    links = []
    for pre, indegree, weight in ((cells[:EXCITATORY], 1000, 0.1), (cells[EXCITATORY:], 250, -0.5)):
        links.append(
            link := b.Synapses(pre, cells, on_pre=f"v += {weight}", delay=(1.5 - DT) * b.ms)
        )
        link.connect(i=f"k for k in sample(N_pre, size={indegree})")
    noise, monitor = b.PoissonInput(cells, "v", 1000, 20 * b.Hz, 0.1), b.SpikeMonitor(cells)
    net = b.Network(cells, *links, noise, monitor)
    net.schedule = ["start", "groups", "synapses", "thresholds", "resets", "end"]
    net.run(DURATION * b.ms)
    with tempfile.TemporaryDirectory() as folder:
        b.device.build(folder, run=False)
        b.device.run(with_output=False)
        whole, run = b.device.timers["run_binary"], b.device._last_run_time
        return Outcome(whole - run, run, *statistics_of(monitor.t[:] / b.ms, monitor.i[:]))


if __name__ == "__main__":
    name, seed, threads = sys.argv[1:]
    print(json.dumps((in_nest if name == "NEST" else in_brian2)(int(seed), int(threads))))
