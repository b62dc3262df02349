"""Trying a fast way to run a part: against the reference engine, and against the clock."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from spiking.backend.errors import FusionError
from spiking.backend.graph.nodes import Node
from spiking.backend.run.reference import Carried, Span, Stepped, Values
from spiking.backend.schedule.part import Part
from spiking.backend.shapes import concrete, per_sample
from spiking.backend.tensors import without_autocast

Run = Callable[[Values, Carried, Span], None]
_STEPS, _BATCH, _TIMED_STEPS = 4, 2, 128
#: In the Euclidean norm, relative. It allows for the odd spike that rounding moves.
_TOLERANCE = 0.02


def fault_of(run: Run, part: Part, values: Values, carried: Carried, span: Span) -> str:
    """How `run` fails on a small random input, in results or gradients; empty if it does not."""
    small = span._replace(steps=_STEPS, batch=min(_BATCH, span.batch))
    with _aside(span):
        try:
            found = _results(run, part, values, carried, small)
        except FusionError:
            raise
        except Exception as error:  # A compiler or driver can fail in any way.
            return f"{type(error).__name__}: {error}"
        expected = _results(Stepped(part).run, part, values, carried, small)
    # What is learned in a few steps is small beside the weights, so it is compared by itself.
    starts: list[Tensor | None] = [None] * len(part.outputs)
    starts += (carried[c.name] if c.name in part.learned else None for c in part.lasting)
    starts += [None] * (len(found) - len(starts))
    return (
        "" if all(map(_agree, found, expected, starts)) else "it differs from the reference engine"
    )


def seconds_of(run: Run, part: Part, values: Values, carried: Carried, span: Span) -> float:
    """Its time for the first steps of a run, with their backward pass. Nothing is changed."""
    span, times = span._replace(steps=min(span.steps, _TIMED_STEPS)), []
    for _ in range(3):
        with _aside(span):
            sequences = {x: values[x][: span.steps] for x in part.sequences}
            _wait_for(span.device)
            start = time.perf_counter()
            _outcome(run, part, values | sequences, carried, span, torch.ones_like)
            _wait_for(span.device)
            times.append(time.perf_counter() - start)
    return min(times)


def _wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


@contextmanager
def _aside(span: Span) -> Iterator[None]:
    """The hooks keep this work out of any checkpoint that is being recorded."""
    with (
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x),
        without_autocast(span.device),
    ):
        yield


def _results(run: Run, part: Part, values: Values, carried: Carried, span: Span) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)

    def random(shape: Sequence[int]) -> Tensor:
        return torch.rand(shape, generator=generator, device="cpu").to(span.device, span.dtype)

    given = dict(values)
    for node in part.sequences:  # Half of each is zero, for kernels to skip.
        x = (8 * random((span.steps, *concrete(node.shape, span.batch))) - 4).relu()
        given[node] = x.to(values[node].dtype).requires_grad_(values[node].requires_grad)
    return _outcome(run, part, given, carried, span, lambda x: random(x.shape))


def _outcome(
    run: Run,
    part: Part,
    values: Values,
    carried: Carried,
    span: Span,
    weights_for: Callable[[Tensor], Tensor],
) -> list[Tensor]:
    """For the first samples: the outputs, the last values, and the gradients of a weighted sum."""

    def cut(x: Tensor, node: Node, axis: int) -> Tensor:
        if not (x.requires_grad or per_sample(node.shape)):
            return x
        part_of_it = (
            x.detach().narrow(axis, 0, span.batch) if per_sample(node.shape) else x.detach()
        )
        return part_of_it.requires_grad_(x.requires_grad)

    given = {x: cut(values[x], x, int(x.varying)) for x in (*part.statics, *part.sequences)}
    state = {c.name: cut(carried[c.name], c.read, int(c.delay > 1)) for c in part.carries}
    state |= {name: state[name].clone() for name in part.learned}
    inputs = [x for x in (*given.values(), *state.values()) if x.requires_grad]
    run(given, state, span)
    results = [*(given[node] for node in part.outputs), *(state[c.name] for c in part.lasting)]
    if not (inputs and torch.is_grad_enabled()):
        return results
    loss = sum((x * weights_for(x)).nan_to_num().sum() for x in results)
    if not (isinstance(loss, Tensor) and loss.requires_grad):
        return [*results, *map(torch.zeros_like, inputs)]
    return [*results, *torch.autograd.grad(loss, inputs, materialize_grads=True)]


def _agree(found: Tensor, expected: Tensor, start: Tensor | None) -> bool:
    a, b = (x.detach().double().nan_to_num(1e9, 2e9, -2e9) for x in (found, expected))
    if start is None:
        return bool((a - b).norm() <= _TOLERANCE * b.norm() + 1e-6)
    change = (b - start.detach()).nan_to_num()
    return bool((a - b).norm() <= _TOLERANCE * change.norm() + 1e-6 * (b.norm() + 1))
