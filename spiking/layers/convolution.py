"""`Conv` and `Pool`, with PyTorch's conventions: groups are (channels, *space), in 1 to 3 axes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

from torch import nn

from spiking.backend import Backend, GraphError, Symbol
from spiking.backend.graph.windows import PerAxis, conv_shape, per_axis, pool_shape, space_of
from spiking.backend.shapes import Shape
from spiking.layers.weights import as_bias, as_parameter, default_weight
from spiking.network.checks import require_count
from spiking.network.connection import Connection
from spiking.network.groups import Group
from spiking.network.internal import internal


class Conv(Connection):
    """A convolution, as `torch.nn.Conv1d` to `Conv3d`. The post group gives the channels out.

    Args:
        padding: Zeros on each side, or "same" or "valid".
        weight: A number, or [channels out, channels in / groups, *kernel_size]; as for `Dense`.
        bias: True for a bias that starts at 0, or its values, [channels out].
        delay, target: As for every `Connection`.
    """

    weight: nn.Parameter
    bias: nn.Parameter | None

    def __init__(
        self,
        pre: Group,
        post: Group,
        kernel_size: PerAxis,
        *,
        stride: PerAxis = 1,
        padding: PerAxis | Literal["same", "valid"] = 0,
        dilation: PerAxis = 1,
        groups: int = 1,
        weight: Any = None,
        bias: Any = False,
        delay: float | None = None,
        target: str = "exc",
    ) -> None:
        super().__init__(pre, post, delay=delay, target=target)
        self.stride, self.padding, self.dilation, self.groups = stride, padding, dilation, groups
        require_count("groups", groups)
        with naming_both_ends(self):
            if pre.shape[0] % groups or post.shape[0] % groups:
                raise GraphError(f"groups={groups} must divide the channels of both")
            self.kernel_size = per_axis("kernel_size", kernel_size, len(space_of(pre.output_shape)))
            shape = (post.shape[0], pre.shape[0] // groups, *self.kernel_size)
            _require_fit(conv_shape(pre.output_shape, shape, **self.window_options()), post)
        if weight is None:
            weight = default_weight(self, shape, math.prod(shape[1:]))
        self.weight = as_parameter(self, "weight", weight, shape)
        self.register_parameter("bias", as_bias(self, bias, self.weight))

    @internal
    def window_options(self) -> dict[str, Any]:
        """The options of its operation in the graph."""
        return {name: getattr(self, name) for name in ("stride", "padding", "dilation", "groups")}

    def build(self, backend: Backend) -> None:
        x, weight = backend.read(self.get_input_name()), backend.read(self.get_weight_name())
        y = x.apply("conv", weight, **self.window_options())
        if self.bias is not None:
            y = y + backend.read(self.variable_name("bias")).reshape(
                -1, *[1] * len(self.kernel_size)
            )
        backend.write(self.get_output_name(), y)

    def weight_row_count(self, rule: str) -> int:
        return len(self.weight)

    def pair_sums(self, backend: Backend, post: Symbol, pre: Symbol) -> Symbol:
        post = post.reshape(self.post_assembly.output_shape)
        pre = pre.reshape(self.pre_assembly.output_shape)
        return post.apply("conv_pre", pre, kernel_size=self.kernel_size, **self.window_options())


class Pool(Connection):
    """Reduces windows of each channel, as PyTorch's pooling layers do.

    Args:
        stride: By default the size of the window.
        padding: It counts as 0 in a sum or mean, and never wins a maximum or minimum.
        delay, target: As for every `Connection`.
    """

    def __init__(
        self,
        pre: Group,
        post: Group,
        kernel_size: PerAxis,
        operation: Literal["max", "min", "mean", "sum"] = "max",
        *,
        stride: PerAxis | None = None,
        padding: PerAxis = 0,
        dilation: PerAxis = 1,
        delay: float | None = None,
        target: str = "exc",
    ) -> None:
        super().__init__(pre, post, delay=delay, target=target)
        self.kernel_size, self.operation = kernel_size, operation
        self.stride, self.padding, self.dilation = stride, padding, dilation
        with naming_both_ends(self):
            _require_fit(pool_shape(pre.output_shape, **self.window_options()), post)

    @internal
    def window_options(self) -> dict[str, Any]:
        """The options of its operation in the graph."""
        names = ("kernel_size", "operation", "stride", "padding", "dilation")
        return {name: getattr(self, name) for name in names}

    def build(self, backend: Backend) -> None:
        operation = [self.get_output_name(), "pool", self.get_input_name()]
        backend.add_operation(operation, **self.window_options())


@contextmanager
def naming_both_ends(connection: Connection) -> Iterator[None]:
    """Say in any error which groups the connection is between."""
    try:
        yield
    except GraphError as error:
        raise GraphError(
            f"a {connection._get_name()} {connection.display_ends()}: {error}"
        ) from None


def _require_fit(delivered: Shape, post: Group) -> None:
    if delivered != post.output_shape:
        raise GraphError(f"a post group of shape {delivered[1:]} would fit")
