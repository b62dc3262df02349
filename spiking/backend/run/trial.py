"""Trying a fast way to run a part against the reference engine, on a small random input."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from spiking.backend.errors import FusionError
from spiking.backend.graph.nodes import Node
from spiking.backend.run.reference import Carried, Span, Stepped, Values
from spiking.backend.schedule.part import Part
from spiking.backend.shapes import concrete, per_sample
from spiking.backend.tensors import without_autocast

Run = Callable[[Values, Carried, Span], None]
_STEPS, _BATCH = 4, 2
#: In the Euclidean norm, relative. It allows for the odd spike that rounding moves.
_TOLERANCE = 0.02


def fault_of(run: Run, part: Part, values: Values, carried: Carried, span: Span) -> str:
    """How `run` fails, in its results or in the wanted gradients; empty if it does not."""
    small = span._replace(steps=_STEPS, batch=min(_BATCH, span.batch))
    wanted = torch.is_grad_enabled()
    # The hooks keep this work out of any checkpoint that is being recorded.
    untracked = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
    with untracked, without_autocast(span.device):
        try:
            found = _results(run, part, values, carried, small, wanted)
        except FusionError:
            raise
        except Exception as error:  # A compiler or driver can fail in any way.
            return f"{type(error).__name__}: {error}"
        expected = _results(Stepped(part).run, part, values, carried, small, wanted)
    return "" if all(map(_agree, found, expected)) else "it differs from the reference engine"


def _results(
    run: Run, part: Part, values: Values, carried: Carried, span: Span, gradients: bool
) -> Sequence[Tensor]:
    generator = torch.Generator().manual_seed(0)

    def random(shape: Sequence[int]) -> Tensor:
        return torch.rand(shape, generator=generator, device="cpu").to(span.device, span.dtype)

    def cut(x: Tensor, node: Node, axis: int = 0) -> Tensor:
        if x.requires_grad or per_sample(node.shape):
            wants, x = x.requires_grad, x.detach()
            x = x.narrow(axis, 0, span.batch) if per_sample(node.shape) else x
            return x.requires_grad_(wants)
        return x

    given = {node: cut(values[node], node) for node in part.statics}
    for node in part.sequences:
        x = 2 * random((span.steps, *concrete(node.shape, span.batch)))
        given[node] = x.requires_grad_(values[node].requires_grad)
    state = {c.name: cut(carried[c.name], c.read, int(c.delay > 1)) for c in part.carries}
    state |= {name: state[name].clone() for name in part.learned}
    inputs = [x for x in (*given.values(), *state.values()) if x.requires_grad and gradients]
    run(given, state, span)
    results = [*(given[node] for node in part.outputs), *(state[c.name] for c in part.lasting)]
    loss = sum(((x * random(x.shape)).nan_to_num().sum() for x in results), random(()))
    if not loss.requires_grad:
        return [*results, *map(torch.zeros_like, inputs)]
    return [*results, *torch.autograd.grad(loss, inputs, materialize_grads=True)]


def _agree(found: Tensor, expected: Tensor) -> bool:
    a, b = (x.detach().nan_to_num(1e9, 2e9, -2e9) for x in (found, expected))
    return bool((a - b).norm() <= _TOLERANCE * b.norm() + 1e-6)
