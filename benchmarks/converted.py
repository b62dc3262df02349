"""SpikingJelly's own models after `from_spikingjelly`, beside the originals.

`sew-resnet-18`: 224×224 images, 4 steps, batch 2.
`gesture-net`: its `DVSGestureNet` of 128 channels, 128×128 events at 5 %, 16 steps, batch 1.
"""

import torch
from torch import Tensor, nn

import spiking as sp
from benchmarks import deep
from benchmarks.harness import Job

WORKLOADS = ("sew-resnet-18", "gesture-net")


def _original(name: str) -> tuple[nn.Module, Tensor]:
    from spikingjelly.activation_based import functional, neuron, surrogate
    from spikingjelly.activation_based.model import parametric_lif_net, sew_resnet

    torch.manual_seed(0)
    options = {"surrogate_function": surrogate.ATan(), "detach_reset": True}
    if name == "sew-resnet-18":
        model = sew_resnet.sew_resnet18(cnf="ADD", spiking_neuron=neuron.IFNode, **options)
        x = torch.randn(2, 3, 224, 224).expand(4, -1, -1, -1, -1)
    else:
        # With the default threshold, the last layers of the untrained network would be silent.
        model = parametric_lif_net.DVSGestureNet(128, neuron.LIFNode, v_threshold=0.25, **options)
        x = (torch.rand(16, 1, 2, 128, 128) < 0.05).float()
    functional.set_step_mode(model, "m")
    return deep.Rates(model.to(memory_format=torch.channels_last)), deep.channels_last(x)


def ours(name: str, device: str) -> Job:
    original, x = (each.to(device) for each in _original(name))
    module = sp.from_spikingjelly(original)
    return deep.job(module, lambda: module(x))


def spikingjelly(name: str, device: str, *, compiled: bool) -> Job:
    return deep.peer_job(*(each.to(device) for each in _original(name)), compiled=compiled)


def check(name: str) -> str:
    """Compare the two in float64."""
    original, x = (each.double() for each in _original(name))
    return deep.compare(sp.from_spikingjelly(original), original, x)
