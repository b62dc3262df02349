"""Products and convolutions of spikes, which keep those as bytes for the backward pass.

Looking at values would stall a GPU, so these are used only where the graph shows that the input
consists of spikes. Under autocast PyTorch keeps its own half-precision copy instead.
"""

from typing import Any

import torch
from torch import Tensor

from spiking.backend.graph import windows
from spiking.backend.tensors import is_autocasting, refuse_second_derivative

#: One byte that holds 0 and 1, and NaN too.
_BYTE = torch.float8_e4m3fn


def _is_worth_it(x: Tensor, weight: Tensor) -> bool:
    return torch.is_grad_enabled() and weight.requires_grad and not is_autocasting(x.device)


def linear(x: Tensor, weight: Tensor) -> Tensor:
    if not _is_worth_it(x, weight):
        return torch.nn.functional.linear(x, weight)
    return _OfSpikes.apply(x, weight, None)


def conv(x: Tensor, weight: Tensor, **options: Any) -> Tensor:
    if x.ndim > 5 or isinstance(options.get("padding"), str) or not _is_worth_it(x, weight):
        return windows.conv(x, weight, **options)
    return _OfSpikes.apply(x, weight, options)


class _OfSpikes(torch.autograd.Function):
    """A convolution with some options, or for None a product."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, options: dict[str, Any] | None) -> Tensor:
        ctx.save_for_backward(x.to(_BYTE), weight)
        ctx.options = options
        if options is None:
            return torch.nn.functional.linear(x, weight)
        return windows.conv(x, weight, **options)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        (x, weight), wants_x = ctx.saved_tensors, ctx.needs_input_grad[0]
        x = x.to(weight.dtype)
        if ctx.options is None:
            for_weight = gradient.flatten(0, -2).T @ x.flatten(0, -2)
            return gradient @ weight if wants_x else None, for_weight, None
        given, axes = (
            {"stride": 1, "padding": 0, "dilation": 1, "groups": 1, **ctx.options},
            x.ndim - 2,
        )
        window = (windows.per_axis(k, given[k], axes, 0) for k in ("stride", "padding", "dilation"))
        for_x, for_weight, _ = torch.ops.aten.convolution_backward(
            gradient, x, weight, None, *window, False, [0] * axes, given["groups"],
            (wants_x, True, False),
        )  # fmt: skip
        return for_x, for_weight, None
