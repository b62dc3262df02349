"""How a connection holds a `SynapseModel`, and runs it between its spikes and its weights."""

import numbers
from typing import Any

import torch
from torch import Tensor, nn

from spiking.backend import Backend, GraphError, Symbol
from spiking.backend.describe.builder import add_window
from spiking.backend.describe.symbol import leaf, lift, number
from spiking.backend.graph.operations import INDEX
from spiking.backend.shapes import sample_size
from spiking.layers.dynamics import SynapseModel
from spiking.layers.per_synapse import PerSynapse, require_within_bounds
from spiking.layers.weights import as_parameter, as_values
from spiking.network.checks import as_tensor, initial_of
from spiking.network.connection import Connection
from spiking.network.model import Learnable, needs_shape
from spiking.network.stepping import start_nodes, step_nodes

#: Stands in a model for a parameter whose tensor the connection holds.
_HELD: list[float] = []


class DynamicSynapses(PerSynapse):
    """A connection whose synapses may have short-term plasticity."""

    #: As it was given. Its tensors are the connection's own, as "dynamics_<parameter>".
    _dynamics: SynapseModel | None = None

    @property
    def dynamics(self) -> SynapseModel | None:
        """Its short-term plasticity, with the values that the parameters have now."""
        if self._dynamics is None:
            return None
        return self._dynamics._replace(**{k: self.as_given(x) for k, x in self._varied().items()})

    @dynamics.setter
    def dynamics(self, model: SynapseModel | None) -> None:
        self._set_dynamics(model)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "dynamics":  # PyTorch would take a module for a child, and not ask the property.
            self._set_dynamics(value)
        else:
            super().__setattr__(name, value)

    def _varied(self) -> dict[str, str]:
        """The parameters of the dynamics that are tensors, each with its attribute."""
        given = self._dynamics.numeric_parameters() if self._dynamics else {}
        return {k: f"dynamics_{k}" for k, x in given.items() if not isinstance(x, numbers.Real)}

    def _set_dynamics(self, model: SynapseModel | None) -> None:
        if model is not None and not isinstance(model, SynapseModel):
            raise TypeError(
                f"dynamics must be a SynapseModel such as TsodyksMarkram(), not {model!r}"
            )
        if model and (
            model.learned() or any(isinstance(x, nn.Module) for x in vars(model).values())
        ):
            raise TypeError(
                f"a SynapseModel has no learned variables and no modules, as {model} does; use "
                "Learnable parameters, or a Learner"
            )
        tensors, shape = {}, tuple(self.weight.shape)
        for name, value in (model.numeric_parameters() if model else {}).items():
            if not isinstance(value, numbers.Real):
                given = initial_of(value)
                is_single = not (needs_shape(value) or as_tensor(given).ndim)
                make = as_parameter if isinstance(value, Learnable | nn.Parameter) else as_values
                tensors[name] = make(self, name, given, () if is_single else shape)
                require_within_bounds(value, tensors[name])
        if model:
            model._replace(**tensors).check()
        for attribute in self._varied().values():
            delattr(self, attribute)
            self.set_bounds(attribute, None)
        super().__setattr__("_dynamics", model and model._replace(**dict.fromkeys(tensors, _HELD)))
        for name, x in tensors.items():
            self.set_bounds(f"dynamics_{name}", getattr(model, name))
            if isinstance(x, nn.Parameter):
                self.register_parameter(f"dynamics_{name}", x)
            else:
                self.register_buffer(f"dynamics_{name}", x.to(self.weight.device))

    def has_synapse_list(self) -> bool:
        return super().has_synapse_list() or self._has_dynamics_by_synapse()

    def _has_dynamics_by_synapse(self) -> bool:
        return any(getattr(self, name).ndim for name in self._varied().values())

    def _deliver(self, backend: Backend, user: Connection) -> Symbol:
        if not self._dynamics or user is not self:  # A copy has only the weights and the delays.
            return super()._deliver(backend, user)
        x = backend.read(self.get_input_name()).flatten(1)
        if self._has_dynamics_by_synapse():
            return self._deliver_by_synapse(backend, x)
        # With the same parameters, all the synapses of a pre neuron are in the same state.
        if not isinstance(self.delay, Tensor):
            return self._weighted_sums(backend, self._step_dynamics(backend, x))
        width, recent = self.pre_assembly.size, self.variable_name("recent_output")
        steps = sample_size(x.shape) // width
        newest = x.apply("excerpt", start=(steps - 1) * width, size=width)
        window = add_window(backend, recent, self._step_dynamics(backend, newest), steps)
        return self._weighted_sums(backend, window)

    def _deliver_by_synapse(self, backend: Backend, x: Symbol) -> Symbol:
        """Each synapse has its own state, so spikes are spread to the edges, and on from there."""
        if self.has_learnable_delay():
            raise GraphError(
                f"{self.display_name()} has learnable delays, which share a spike between two "
                "steps, so its dynamics must be the same for all synapses; give them as numbers"
            )
        sources, targets = self._edge_symbols(backend, x)
        count, weight = self.weight.numel(), backend.read(self.get_weight_name())
        ranks = torch.arange(count, device="cpu")
        edges, ones = leaf(INDEX, (count,), fetch=lambda: ranks), number(1, (count,))
        output = self._step_dynamics(backend, x.apply("spread", ones, sources, edges, size=count))
        return output.apply(
            "spread", weight.flatten(), edges, targets, size=self.post_assembly.size
        )

    def _step_dynamics(self, backend: Backend, spikes: Symbol) -> Symbol:
        """Add the variables and the step of the synapses' model, and return its output."""
        model, varied = self.dynamics, self._varied()
        assert model is not None
        parameters, examples = {}, {}
        for name, value in model.numeric_parameters().items():
            symbol = (
                backend.read(self.variable_name(varied[name])) if name in varied else lift(value)
            )
            parameters[name] = symbol.flatten() if symbol.ndim else symbol
            examples[name] = (
                as_tensor(initial_of(value)).detach().reshape([-1] * parameters[name].ndim)
            )
        variables = {"spikes": spikes}
        bound, prefix = model.bound_to(parameters), self.variable_name("dynamics.")
        for name, value in start_nodes(self, bound, spikes.shape, prefix, {}).items():
            backend.add_variable(self.variable_name(f"dynamics.{name}"), spikes.shape, value)
            variables[name] = backend.read(self.variable_name(f"dynamics.{name}"))
        after = step_nodes(self, model, parameters, variables, examples, backend)
        if "output" not in after:
            raise GraphError(f"{type(model).__name__}.step must assign s.output")
        for name in (each for each in after if each != "spikes"):
            backend.write(self.variable_name(f"dynamics.{name}"), after[name])
        output: Symbol = after["output"].broadcast_to(spikes.shape)
        return output

    def extra_repr(self) -> str:
        kind = type(self._dynamics).__name__
        return super().extra_repr() + (f", dynamics={kind}" if self._dynamics else "")
