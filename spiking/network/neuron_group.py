"""`NeuronGroup`: a model, and the values that its parameters have for these neurons."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spiking.backend import Backend, GraphError, Symbol
from spiking.backend.describe.builder import add_tensor
from spiking.backend.describe.description import UPDATED
from spiking.backend.describe.symbol import lift
from spiking.backend.errors import suggest
from spiking.backend.shapes import fits
from spiking.network.checks import as_floating, as_tensor, initial_of, require_number
from spiking.network.groups import Group
from spiking.network.hooks import tensor_hooks
from spiking.network.internal import internal
from spiking.network.model import Learnable, NeuronModel, Neurons, Value, needs_shape
from spiking.network.starts import RandomStart
from spiking.network.stepping import start_nodes, step_nodes
from spiking.parameters.expression import Expression
from spiking.parameters.spatial import Positions

Adapter = Callable[[NeuronModel], NeuronModel]
_adapters: ContextVar[Sequence[Adapter]] = ContextVar("adapters", default=())


@contextmanager
def adapted_by(adapters: Sequence[Adapter]) -> Iterator[None]:
    """A group that is built within the block has its model changed, as its connections ask."""
    token = _adapters.set(adapters)
    try:
        yield
    finally:
        _adapters.reset(token)


class NeuronGroup(Group):
    """Neurons that follow one model.

    The model's parameters are attributes of the group. Those that are tensors are the group's own
    buffers or, if learnable, parameters; the model object itself holds no state. A parameter
    object is drawn once, when it is given.

    Args:
        positions: From `spatial.grid` or `spatial.free`, one for each neuron in the order of ranks.
    """

    model: NeuronModel

    def __init__(
        self, shape: int | Iterable[int], model: NeuronModel, *, positions: Positions | None = None
    ) -> None:
        super().__init__(shape, positions=positions)
        if not isinstance(model, NeuronModel):
            raise TypeError(f"model must be a NeuronModel such as LIF(), not {model!r}")
        drawn = self._drawn(model.numeric_parameters())
        if any(value is not getattr(model, name) for name, value in drawn.items()):
            model = model._replace(**drawn)
            model.check()
        self._starts: dict[str, float | RandomStart] = {}
        super().__setattr__("model", model)
        for name, value in model.numeric_parameters().items():
            self._store(name, value)
        self._adopt_modules()
        for name, value in model.learned().items():
            self.register_buffer(name, torch.full(self.shape, float(value)))

    def set(self, **values: Any) -> None:
        """Change parameters of the model, or the values that state variables start a run from.

        A learnable parameter or a learned variable takes a number or tensor in place, so that an
        optimiser goes on holding it.
        """
        fields, values = vars(self.model), self._drawn(values)
        state = self.state_names()
        for name, value in values.items():
            if name in self.derived_tensors():
                self.changeable_tensor(name, "set")
            if isinstance(value, RandomStart):
                if name not in state or not value.is_plain():
                    raise ValueError(
                        f"{value} needs plain numbers, and one of {state}, not {name!r}"
                    )
            elif name not in fields or name in self.model.numeric_parameters():
                self._require_known(name)
                require_number(name, value)
                self._layout(name, as_tensor(initial_of(value)).shape)
        model = self.model._replace(**{k: v for k, v in values.items() if k in fields})
        self._current(model, skip=values).check()
        for name, value in values.items():
            if (bounds := self.bounds_of(name)) and not isinstance(value, nn.Parameter | Learnable):
                bounds.check(value)
        super().__setattr__("model", model)
        self._adopt_modules()
        for name, value in values.items():
            in_place = name in self._parameters or name in model.learned()
            if in_place and not isinstance(value, nn.Parameter | Learnable | RandomStart):
                self._overwrite(name, value)
            elif name in state or name in model.numeric_parameters():
                self._store(name, value)

    def get(self, name: str) -> Tensor:
        """A parameter, a learned variable or a state variable's starting value, for each neuron."""
        self._require_known(name)
        current = {key: self._real(key) for key in self.model.numeric_parameters()}
        known = name in current or name in self.tensor_names()
        value = self._real(name) if known else self._starts.get(name)
        value = self.model.bound_to(current).state()[name] if value is None else value
        if isinstance(value, RandomStart):
            raise ValueError(f"{name} has no one starting value: it is drawn from {value}")
        value = as_tensor(value).detach()
        return value.expand(self.shape or value.shape).clone()

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            own = vars(self)
            given = {**vars(own["model"]), **own["_starts"]} if "model" in own else {}
            # The model's tensors only say how the group's own began, which a tool has now removed.
            if name not in given or isinstance(given[name], Tensor | Learnable | np.ndarray):
                raise
            return given[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if "model" not in vars(self) or name == "training" or name.startswith("_"):
            super().__setattr__(name, value)
        elif name == "model":
            raise AttributeError("a group keeps its model; use group.set(...), or make a new group")
        elif self._is_assigned_by_a_tool(name, value):
            super().__setattr__(name, value)
        elif name in vars(self.model) or name in self.state_names() or name in self._buffers:
            self.set(**{name: value})
        else:
            super().__setattr__(name, value)

    def _is_assigned_by_a_tool(self, name: str, value: Any) -> bool:
        """Pruning and the older norms assign what they derive, and a parameter when removed."""
        has_sources = bool(self._parameters.keys() & {f"{name}_orig", f"{name}_v"})
        hooked = name in tensor_hooks(self)
        return (
            isinstance(value, Tensor) and name not in self._parameters and (hooked or has_sources)
        )

    def build(self, backend: Backend) -> None:
        self.check_values(backend.dt)
        model = reduce(lambda model, adapt: adapt(model), _adapters.get(), self.model)
        state = [*self.state_names(), *model.learned()]
        variables = {
            name: backend.read(self.variable_name(name)) for name in (*model.inputs, *state)
        }
        parameters = {name: self._symbol(backend, name) for name in model.numeric_parameters()}
        examples = {name: self._real(name).detach() for name in parameters}
        after = step_nodes(self, model, parameters, variables, examples, backend)
        for name, value in after.items():
            if name in parameters:
                raise GraphError(
                    f"{name!r} of {self.display_name()} is both a parameter and a variable"
                )
            if name not in model.inputs:
                backend.write(self.variable_name(name), value)

        output = next((name for name in ("spikes", "r", "v") if name in after), None)
        if output is None or not fits(after[output].shape, self.output_shape):
            raise GraphError(
                f"{type(model).__name__}.step must assign s.spikes, s.r or s.v, with a value for "
                f"each neuron of {self.display_name()}"
            )
        emitted = backend.read(self.variable_name(output) + UPDATED)
        backend.write(self.output_name, emitted.broadcast_to(self.output_shape))

    def extra_repr(self) -> str:
        return f"{self.shape}, " * bool(self.shape) + f"{self._current(self.model)}"

    def declare_variables(self, backend: Backend) -> None:
        state = self.state_names()
        for name in self.tensor_names():
            key = self.variable_name(f"{name}[start]" if name in state else name)
            add_tensor(backend, key, self.tensor_source(name))
        bound = self.model.bound_to(
            {name: self._symbol(backend, name) for name in self.model.numeric_parameters()}
        )
        given = {
            name: self._starts.get(name) or self._symbol(backend, name, f"{name}[start]")
            for name in state
            if name in self._starts or name in self.tensor_names()
        }
        starts = start_nodes(self, bound, self.output_shape, self.variable_name(""), given)
        for name, value in starts.items():
            backend.add_variable(self.variable_name(name), self.output_shape, value)

    def _drawn(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """With a value for each neuron in place of each parameter object."""

        def draw(name: str, value: Any) -> Any:
            if not self.shape and needs_shape(value):
                raise ValueError(f"the layer has no shape, so give {name} as a tensor")
            if isinstance(value, Learnable) and isinstance(value.initial, Expression):
                return dataclasses.replace(value, initial=draw(name, value.initial))
            return self.draw_per_neuron(name, value) if isinstance(value, Expression) else value

        return {name: draw(name, value) for name, value in values.items()}

    def _adopt_modules(self) -> None:
        """A module within the model is trained, moved and saved with the network."""
        for name, value in vars(self.model).items():
            self._modules.pop(name, None)
            if isinstance(value, nn.Module):
                self._modules[name] = value

    def graph_signature(self) -> tuple[object, ...]:
        """A module within the model is traced, and so is bound to its mode and its very tensors."""
        adopted = [
            x for name, x in self._modules.items() if x is not None and name in vars(self.model)
        ]
        return tuple(
            (each.training, type(each), *map(id, (each._parameters | each._buffers).values()))
            for module in adopted
            for each in module.modules()
        )

    @internal
    def check_values(self, dt: float) -> None:
        """Catch a tensor that training, or an edit in place, has taken out of its range.

        Reading a GPU's tensors would stall it, so only those on the CPU are checked.
        """
        model = self._current(self.model)
        tensors = [x for x in vars(model).values() if isinstance(x, Tensor)]
        if all(x.is_cpu for x in tensors):
            try:
                model.check()
                model.check_dt(dt)
            except ValueError as error:
                raise ValueError(f"in {self.display_name()}, {error}") from None

    @internal
    def euler_constants(self, state: Mapping[str, Tensor] | None = None) -> Mapping[str, Value]:
        """The model's, with the group's tensors; for the state after a run, or else at rest."""
        model = self._current(self.model)
        tensors = {k: x for k, x in vars(model).items() if isinstance(x, Tensor)}
        shaped = {k: x.detach().reshape(self._layout(k, x.shape)) for k, x in tensors.items()}
        start = len(self.variable_name(""))
        own = {
            k[start:]: x for k, x in (state or {}).items() if k.startswith(self.variable_name(""))
        }
        return model._replace(**shaped).euler_constants(Neurons(**own) if own else None)

    def _current(self, model: NeuronModel, skip: Iterable[str] = ()) -> NeuronModel:
        """The model with the group's own tensors."""
        names = {*self.tensor_names()}.intersection(vars(model)).difference(skip)
        return model._replace(**{name: self.tensor_in_use(name) for name in names})

    @property
    @internal
    def given_starts(self) -> dict[str, float | RandomStart]:
        """The state variables that `set` has given one number, or a distribution, to start from."""
        return dict(self._starts)

    @internal
    def state_names(self) -> list[str]:
        """Those of the model's state variables."""
        parameters = {name: self._real(name).detach() for name in self.model.numeric_parameters()}
        return list(self.model.bound_to(parameters).state())

    def _require_known(self, name: str) -> None:
        known = [*self.model.numeric_parameters(), *self.state_names(), *self.model.learned()]
        if name not in known:
            raise ValueError(f"{type(self.model).__name__} has no {name!r}; {suggest(name, known)}")

    def _layout(self, name: str, shape: Sequence[int]) -> tuple[int, ...]:
        """How a value broadcasts against the group. A single axis is neurons or channels."""
        if not self.shape:  # It is checked once the group has one.
            return tuple(shape)
        if len(shape) == 1 and shape[0] == self.size:
            return self.shape
        if len(shape) == 1 and shape[0] in (1, self.shape[0]):
            return (shape[0], *[1] * (len(self.shape) - 1))
        if len(shape) != 1 and fits(tuple(shape), self.shape):
            return tuple(shape)
        channels = f", or ({self.shape[0]},) for one per channel" if len(self.shape) > 1 else ""
        raise ValueError(
            f"{name} has shape {tuple(shape)}, which does not fit {self.display_name()}: give a "
            f"number, or {self.shape} for one value per neuron{channels}"
        )

    def _real(self, name: str) -> Tensor:
        # While one of PyTorch's tools is replacing a tensor, the group has none.
        value = getattr(self, name, vars(self.model).get(name))
        value = as_floating(initial_of(value))
        value = bounds.applied(value) if (bounds := self.bounds_of(name)) else value
        return value.reshape(self._layout(name, value.shape))

    def _symbol(self, backend: Backend, name: str, variable: str = "") -> Symbol:
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return lift(value)
        return backend.read(self.variable_name(variable or name)).reshape(
            self._layout(name, value.shape)
        )

    def _overwrite(self, name: str, value: Any) -> None:
        own, new = (
            getattr(self, name),
            value if isinstance(value, numbers.Real) else as_tensor(value),
        )
        with torch.no_grad():
            if not isinstance(new, Tensor):
                own.fill_(new)
                return
            shape = self._layout(name, own.shape)
            if not fits(self._layout(name, new.shape), shape):
                raise ValueError(
                    f"{name} is learnable with shape {tuple(own.shape)}; to give it the shape "
                    f"{tuple(new.shape)}, pass Learnable(...)"
                )
            own.copy_(new.reshape(self._layout(name, new.shape)).expand(shape).reshape(own.shape))

    def _store(self, name: str, value: Any) -> None:
        """Keep a number at full precision, and anything else as the group's own tensor."""
        if name in vars(self) or hasattr(type(self), name):
            raise ValueError(f"a group has an attribute {name!r}; give the parameter another name")
        if not isinstance(value, RandomStart):
            require_number(name, value)
        for holder in (self._buffers, self._parameters, self._starts):
            holder.pop(name, None)
        self.set_bounds(name, value)
        if isinstance(value, RandomStart):
            self._starts[name] = value
            return
        if isinstance(value, numbers.Real):
            if name not in vars(self.model):
                self._starts[name] = float(value)
            return
        tensor = as_floating(initial_of(value))
        shape = self._layout(name, tensor.shape)
        if isinstance(value, Learnable):
            tensor = tensor.reshape(shape).expand(self.shape) if value.per_neuron else tensor
            tensor = nn.Parameter(tensor.detach().clone(memory_format=torch.contiguous_format))
        if isinstance(tensor, nn.Parameter):
            self._parameters[name] = tensor
        else:
            self._buffers[name] = tensor if tensor.requires_grad else tensor.clone()
