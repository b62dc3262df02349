"""A network's arguments and results as plain lists, which is how `custom_op` needs them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from spiking.backend.time import to_steps
from spiking.network import arguments
from spiking.network.call import Options, call_for
from spiking.network.compiled import ends_of
from spiking.network.state import State, as_output


def paths_of_ends(network: Any) -> Any:
    """Those of its inputs and of its readouts; None if it cannot be an operator."""
    from spiking.network import custom_op

    return custom_op.ends_of(network._number)


def call(
    network: Any,
    ends: Any,
    x: Any,
    steps: int | None,
    duration: float | None,
    batch_size: int | None,
    lengths: Any,
    recompute: bool,
) -> Any:
    """`Network.forward`, as the tracing tools are to see it."""
    from spiking.network import custom_op

    inputs, outputs = ends
    given = [x[path] for path in inputs] if isinstance(x, Mapping) else [x] * (x is not None)
    given = [torch.as_tensor(each) for each in (*given, *[lengths] * (lengths is not None))]
    if steps is None and duration is not None:
        steps = to_steps(duration, network.dt)
    options = [steps or 0, batch_size or 0, int(recompute), int(lengths is not None)]
    return as_output(dict(zip(outputs, custom_op.call(network, given, options), strict=True)))


def flat_forward(network: Any, given: list[Tensor], options: list[int]) -> list[Tensor]:
    """What the operator then does."""
    steps, batch_size, recompute, padded = options
    lengths, state = given.pop() if padded else None, State({})
    x = dict(zip(network.compiled_form().inputs, given, strict=False)) or None
    asked = Options(steps or None, None, (), batch_size or None, bool(padded), closed=False)
    output = call_for(network, x, state, asked).run(x, state, lengths, bool(recompute)).output
    return [y.contiguous() for y in (output.values() if isinstance(output, dict) else [output])]


def flat_examples(network: Any, given: list[Tensor], options: list[int]) -> list[Tensor]:
    """Empty tensors like the results of that. Nothing is compiled or run."""
    inputs, outputs = ends_of(network)
    x = dict(zip(inputs, given, strict=False)) or None
    dtype, device = network.kind_of_run(list(network.parameters()), x)
    tensors = arguments.gather_inputs(x, inputs, device, arguments.axes_of(network.batch_first))
    timed = (x.shape[0] for path, x in tensors.items() if not inputs[path].encoder)
    sized = iter(arguments.batch_sizes(tensors, inputs).values())
    steps, batch = next(timed, options[0]), next(sized, options[1] or 1)
    both = (batch, steps) if network.batch_first else (steps, batch)
    shapes = (
        (*(both if x.wanted_variable()[1] else [batch]), *x.result_shape())
        for x in outputs.values()
    )
    return [torch.empty(shape, dtype=dtype, device=device) for shape in shapes]
