"""The statistics of batch norm in training, and their share of its gradient.

The rest, `(x - mean) * scale + shift`, is part of the next kernel, whose backward pass also sums
the gradients of the scale and the shift.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiking.backend.run.reference import Carried, Span, Values
from spiking.backend.run.target import Target
from spiking.backend.schedule.part import Part
from spiking.backend.tensors import refuse_second_derivative


@dataclass(frozen=True)
class Statistics:
    """Runs a part that is one `NORMALIZE` node."""

    part: Part
    target: Target

    def run(self, values: Values, carried: Carried, span: Span) -> None:
        """Add the node's value and its results to `values`, and advance the running statistics."""
        [node] = self.part.nodes
        x, *others = (values[each] for each in node.inputs)
        if x.numel() == x.shape[2]:
            raise ValueError(
                f"the batch norm {node.owner!r} needs more than one value for each channel in "
                "training mode; give it more samples or steps, or call eval()"
            )
        values[node], *results = _Normalize.apply(self.target, node.options["module"], x, *others)
        values.update(zip(node.options["results"], results, strict=True))


class _Normalize(torch.autograd.Function):
    """x passes through, so that the backward pass can add to its gradient in place."""

    @staticmethod
    def forward(
        ctx: Any,
        target: Target,
        module: Any,
        x: Tensor,
        weight: Tensor,
        bias: Tensor,
        offset: Tensor,
    ) -> tuple[Tensor, ...]:
        mean, variance = (each.view(weight.shape) for each in target.moments(x))
        count = x.numel() // len(weight)
        if module.training and module.track_running_stats:
            _track(module, mean + offset, variance * (count / (count - 1)))
        inverse = (variance + module.eps).rsqrt()
        scale = weight * inverse
        ctx.target = target
        ctx.save_for_backward(x, mean, inverse, scale)
        ctx.mark_non_differentiable(mean)
        if not ctx.needs_input_grad[2]:
            ctx.mark_non_differentiable(x := x.detach())
        ctx.set_materialize_grads(False)
        return x, mean, scale, bias.clone()

    @staticmethod
    def backward(
        ctx: Any, for_x: Tensor | None, _: None, for_scale: Tensor | None, for_shift: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        if for_scale is None or for_shift is None:  # No gradient has passed through the result.
            return (None,) * 6
        x, mean, inverse, scale = ctx.saved_tensors
        for_weight = for_scale * inverse
        if for_x is not None:
            # The only reader of x has just made this gradient, so nobody else holds it.
            share = scale * (-len(scale) / x.numel())
            slope, constant = share * inverse * for_weight, share * for_shift
            for_x = ctx.target.add_centred(for_x, x, mean, slope, constant)
        return None, None, for_x, for_weight, for_shift, torch.zeros_like(for_shift)


def _track(module: Any, mean: Tensor, variance: Tensor) -> None:
    """As PyTorch does. Without a momentum, all batches so far count alike."""
    momentum = module.momentum
    if module.num_batches_tracked is not None:
        module.num_batches_tracked.add_(1)
        momentum = 1 / module.num_batches_tracked.to(mean) if momentum is None else momentum
    for running, now in ((module.running_mean, mean), (module.running_var, variance)):
        if running is not None:
            running.add_((now.flatten() - running) * (0.0 if momentum is None else momentum))
