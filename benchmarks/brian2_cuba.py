"""The `sparse` workload in Brian2. For each line of input, it prints a run's time and mean rate.

The time is Brian2's own, of the loop alone, without code generation or the building of synapses.
"""

import sys

import brian2 as b

target, seed, folder = sys.argv[1:]
standalone = target == "cpp_standalone"
if standalone:
    b.set_device(target, build_on_run=False)
else:
    b.prefs.codegen.target = target
b.prefs.core.default_float_dtype = b.float32
b.seed(int(seed))

equations = """
dv/dt = (-49*mV - v + g_exc - g_inh) / (20*ms) : volt (unless refractory)
dg_exc/dt = -g_exc / (5*ms) : volt
dg_inh/dt = -g_inh / (10*ms) : volt
"""
firing = {"threshold": "v > -50*mV", "reset": "v = -60*mV", "refractory": 5 * b.ms}
cells = b.NeuronGroup(4000, equations, method="exact", **firing)
cells.v = "(-60 + 10 * rand()) * mV"
excitation = b.Synapses(cells[:3200], cells, on_pre="g_exc += 1.62*mV")
inhibition = b.Synapses(cells[3200:], cells, on_pre="g_inh += 9*mV")
excitation.connect(p=0.02)
inhibition.connect(p=0.02)
counter = b.SpikeMonitor(cells, record=False)
net = b.Network(cells, excitation, inhibition, counter)

if standalone:
    net.run(b.second)
    b.device.build(folder, run=False)
else:
    net.store()
for _ in sys.stdin:
    if standalone:
        b.device.run(with_output=False)
    else:
        net.restore()
        net.run(b.second)
    print(b.get_device()._last_run_time, counter.count[:].mean(), flush=True)
