"""The weights and biases of connections: what users may give, and what they get by default."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from spiking.backend.memory import require_memory
from spiking.network.checks import as_floating, require_number
from spiking.network.connection import Connection
from spiking.network.groups import whole_of
from spiking.parameters.expression import Expression, tensor_for


def as_values(connection: Connection, name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    """A number fills the shape, a parameter object is drawn, and a tensor or array is copied."""
    if isinstance(value, Expression):
        return tensor_for(value, connection.parameter_sites(name, shape))
    if not isinstance(value, Tensor):
        require_number(name, value)
    tensor = as_floating(value)
    if tensor.ndim:
        require_shape(connection, name, tensor, shape)
    device = tensor.device if isinstance(value, Tensor) else None
    return torch.empty(shape, dtype=tensor.dtype, device=device).copy_(tensor.detach())


def as_parameter(
    connection: Connection, name: str, value: Any, shape: tuple[int, ...]
) -> nn.Parameter:
    """As `as_values`, except that a parameter is shared as it is."""
    if not isinstance(value, nn.Parameter):
        return nn.Parameter(as_values(connection, name, value, shape))
    require_shape(connection, name, value, shape)
    return value


def require_room(connection: Connection, synapses: float, bytes_each: int) -> None:
    """Refuse what cannot fit, before any of it is allocated."""
    subject = f"a {connection._get_name()} {connection.display_ends()}"
    require_memory(
        synapses * bytes_each,
        torch.empty(0).device,
        f"{subject} would have {synapses:,.0f} synapses and",
        "use fewer" if connection.has_synapse_list() else "use Sparse",
    )


def as_bias(connection: Connection, value: Any, weight: Tensor) -> nn.Parameter | None:
    """One value for each row of the weight. True starts them at 0, and False gives no bias."""
    if value is None or value is False:
        return None
    start = weight.new_zeros(()) if value is True else value
    return as_parameter(connection, "bias", start, (len(weight),))


def require_shape(connection: Connection, name: str, value: Tensor, shape: tuple[int, ...]) -> None:
    if value.shape != shape:
        swapped = "; transpose it, as the post group comes first" * (value.shape == shape[::-1])
        raise ValueError(
            f"the {name} of a {type(connection).__name__} {connection.display_ends()} must have "
            f"shape {shape}, not {tuple(value.shape)}{swapped}"
        )


def default_weight(
    connection: Connection, shape: tuple[int, ...], fan_in: float | Tensor
) -> Tensor:
    """Random weights, under which activity neither dies out nor saturates from layer to layer.

    Their standard deviation is `gain / sqrt(fan_in)`. Spikes are sparse, so a group that fires
    needs more gain than one that passes its input on, and a group's own spikes need less.
    """
    post = connection.post_assembly
    model = getattr(whole_of(post), "model", None)
    fires = hasattr(model, "threshold")
    gain = 0.5 if whole_of(connection.pre_assembly) is whole_of(post) else 2.5 if fires else 1.0
    weight = (2 * torch.rand(shape) - 1) * (gain * math.sqrt(3) / fan_in**0.5)
    # Where the target gives the sign, all weights pull the same way, so their mean is what counts.
    signed = connection.target != "exc" or "exc" in getattr(model, "inputs", ())
    return weight.abs() / fan_in**0.5 if signed else weight
