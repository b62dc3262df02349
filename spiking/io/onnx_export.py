"""`to_onnx`: some steps of a module as plain operations, with its state going in and out."""

import os
from typing import Any

import torch
from torch import Tensor, nn

from spiking.convert.common import copy_without_history
from spiking.io.extras import optional
from spiking.layers.encoders import Constant, Poisson
from spiking.network.derived import parametrized_names
from spiking.network.groups import Input
from spiking.network.scope import Scope, holders, run
from spiking.network.state import State

#: Before the name of a state variable, among the outputs.
NEXT = "next."
#: The encoders that do the same in every step.
_TIMELESS = (type(None), Constant, Poisson)


def to_onnx(module: nn.Module, x: Any, path: str | os.PathLike[str], **options: Any) -> State:
    """Write an ONNX model that does one call of a network, or of a module with blocks.

    The model is for the steps and the batch size of the example x, in evaluation mode. Its inputs
    are "input" and each state variable, and its outputs "output" and "next.<variable>". So it
    streams if each call is given what the last has left. A variable that is not given is at rest.

    Args:
        x: A tensor; or a dict of them, whose keys are then the names of the inputs.
        options: For the call, such as `steps=`.

    Returns:
        The state at rest.
    """
    onnx, _ = optional("onnx", "onnx"), optional("onnxscript", "onnx")
    module = _prepared(module)
    scope = Scope(module, None, ())
    with torch.no_grad():
        result = scope.call(x, **options)
    rest = _at_rest(scope)
    given = dict(x) if isinstance(x, dict) else {} if x is None else {"input": x}
    wrapper = _Stateful(module, [*given] if isinstance(x, dict) else None, [*rest], options)
    export = torch.enable_grad()(torch.onnx.export)  # Describing a network would switch them on.
    program: Any = export(
        wrapper.eval(),
        (*given.values(), *rest.values()),
        input_names=[*given, *rest],
        output_names=[*_named(result.output), *(NEXT + name for name in rest)],
        dynamo=True,
        verbose=False,
    )
    model = program.model_proto
    # To ONNX, an input that also has a value is an optional one.
    values = (onnx.numpy_helper.from_array(y.cpu().numpy(), name) for name, y in rest.items())
    model.graph.initializer.extend(values)
    onnx.save(model, path)
    return State(rest)


def _prepared(module: nn.Module) -> nn.Module:
    """A copy that evaluates in plain operations, with the weights that are in use as constants."""
    holders(module)
    module = copy_without_history(module).eval()
    everything: list[Any] = [*module.modules()]
    for each in everything:
        for name in parametrized_names(each):
            each.parametrizations[name] = _Fixed(getattr(each, name))
    for holder in holders(module):
        holder.engine = "reference"
    return module.requires_grad_(False)


class _Fixed(nn.Module):
    """Stands in for a tensor's parametrizations, which ONNX may have no operations for."""

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.register_buffer("value", value.detach().clone())

    def forward(self) -> Tensor:
        return self.get_buffer("value")


def _at_rest(scope: Scope) -> dict[str, Tensor]:
    rest: dict[str, Tensor] = {}
    for prefix, network, _, result in scope.calls:
        compiled = network.compiled_form()
        for source in compiled.sources.values():
            if not isinstance(source, Input) or type(source.encoder) not in _TIMELESS:
                raise ValueError(
                    f"an ONNX model does not count its steps, so it cannot have the spikes of "
                    f"{prefix + source.path!r}; make them outside, and give them to a plain Input"
                )
        rest |= {prefix + name: compiled.at_rest(name, x) for name, x in result.state.items()}
    return rest


def _named(output: Any) -> dict[str, Tensor]:
    if isinstance(output, dict | tuple | list):
        items = output.items() if isinstance(output, dict) else enumerate(output)
        return {f"output.{key}": y for key, y in items}
    return {} if output is None else {"output": output}


class _Stateful(nn.Module):
    """From the inputs and the state to the outputs and the next state, all as plain tensors."""

    def __init__(
        self, module: nn.Module, keys: list[str] | None, state: list[str], options: dict[str, Any]
    ) -> None:
        super().__init__()
        self.module, self._keys, self._state, self._options = module, keys, state, options

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        count = len(tensors) - len(self._state)
        x: Any = next(iter(tensors[:count]), None)
        x = x if self._keys is None else dict(zip(self._keys, tensors, strict=False))
        state = State(dict(zip(self._state, tensors[count:], strict=True)))
        result = run(self.module, x, state, **self._options)
        # A copy has a name of its own, even where the state is also the output.
        after = (result.state[name].clone() for name in self._state)
        return *_named(result.output).values(), *after
