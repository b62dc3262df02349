import copy

import torch

import spiking as sp


def close(actual, expected, tolerance=1e-9):
    if isinstance(actual, torch.Tensor) and not isinstance(expected, torch.Tensor):
        expected = torch.tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def seed(number):
    """Like `torch.manual_seed`, which notes a traceback for each kind of device that is missing."""
    torch.default_generator.manual_seed(number)
    if torch.cuda.is_available():
        torch.cuda.manual_seed_all(number)


def spikes(*shape, rate=0.3):
    return (torch.rand(*shape) < rate).double()


def column(*values):
    """A sequence for one neuron and one sample."""
    return torch.tensor(values, dtype=torch.float64).view(-1, 1, 1)


def cells(model, shape=1, *, engine="auto", readout="trace", delay=None, dt=1.0):
    """A float64 network whose input goes straight into a group named "cells"."""
    net = sp.Network(dt, engine=engine)
    net.input = sp.Input(shape)
    net.cells = sp.NeuronGroup(shape, model)
    net.wire = sp.ModuleConnection(net.input, net.cells, torch.nn.Identity(), delay=delay)
    net.readout = sp.Readout(net.cells, readout)
    return net.double()


def classifier(engine="auto", *, model=None, recurrent=False, **options):
    """6-9-3, in float64."""
    net = sp.Network(engine=engine)
    net.input = sp.Input(6)
    net.hidden = sp.NeuronGroup(9, model or sp.LIF())
    net.out = sp.NeuronGroup(3, sp.LI())
    net.fc1 = sp.Dense(net.input, net.hidden, **options)
    net.fc2 = sp.Dense(net.hidden, net.out)
    if recurrent:
        net.rec = sp.Dense(net.hidden, net.hidden)
    net.readout = sp.Readout(net.out, "mean")
    return net.double()


def gradients(values, wanted):
    """The gradients of a fixed random projection of the values; zero where there is none."""
    generator = torch.Generator().manual_seed(1)
    terms = [x * torch.randn(x.shape, generator=generator).to(x) for x in values]
    loss = sum(term.sum() for term in terms)
    wanted = list(wanted)
    if not loss.requires_grad:
        return [torch.zeros_like(x) for x in wanted]
    return list(torch.autograd.grad(loss, wanted, allow_unused=True, materialize_grads=True))


def everything(net, x, **options):
    """All that a run gives and changes, and every gradient, by name."""
    result = net.run(x, **options)
    outputs = result.output if isinstance(result.output, dict) else {"": result.output}
    values = {f"output {k}": v for k, v in outputs.items() if v is not None}
    values |= {f"record {k}": v for k, v in result.items()}
    values |= {f"state {k}": v for k, v in result.state.items()}
    inputs = x if isinstance(x, dict) else {"x": x}
    wanted = {**dict(net.named_parameters()), **inputs, **options.get("state", {})}
    wanted = {k: v for k, v in wanted.items() if v is not None and v.requires_grad}
    found = gradients(values.values(), wanted.values()) if wanted else []
    values |= {f"gradient {k}": v for k, v in zip(wanted, found, strict=True)}
    return values | {f"tensor {k}": v for k, v in net.state_dict().items()}


def agree(net, x, *, engine="fused", tolerance=1e-9, **options):
    """Check an engine against the reference, on copies of the network; return what it gave.

    Where there is a GPU, they are compared on it too.
    """
    for device in ["cuda"] * torch.cuda.is_available() + ["cpu"]:
        results = []
        for each in ("reference", engine):
            twin = copy.deepcopy(net).to(device)
            twin.engine = each
            with torch.random.fork_rng():
                results.append(everything(twin, _on(x, device), **_on(options, device)))
        close(results[1], results[0], tolerance)
    return results[1]


def _on(value, device):
    if isinstance(value, dict):
        return {name: _on(each, device) for name, each in value.items()}
    return value.to(device) if isinstance(value, torch.Tensor | sp.State) else value


def pairing(weight, engine, *, dt=1.0, **options):
    """Two inputs, "pre" and "post", with the connection "fc" between them. It needs a rule."""
    net = sp.Network(dt, engine=engine)
    net.pre, net.post = sp.Input(weight.shape[1]), sp.Input(weight.shape[0])
    net.fc = sp.Dense(net.pre, net.post, weight, **options)
    return net.double()
