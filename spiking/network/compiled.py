"""What a network keeps between runs, until its structure changes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from spiking.backend.describe.lowering import lower
from spiking.backend.errors import GraphError, suggest
from spiking.backend.run.program import Program
from spiking.backend.targets import target_for
from spiking.network.assembly import Assembly, Component, Output, name_parts, walk
from spiking.network.groups import Input, Source
from spiking.network.neuron_group import NeuronGroup
from spiking.network.wiring import describe


@contextmanager
def _building() -> Iterator[None]:
    """Building does not depend on the autograd mode of the call that happens to cause it."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


class Compiled:
    """A network's description, and the graphs and programs that have been made of it.

    Attributes:
        names: The variables that can be recorded.
        state: The carries that belong in a `State`.
    """

    def __init__(self, network: Assembly, dt: float, like: Tensor) -> None:
        name_parts(network)
        self._dt = dt
        modules = [module for _, module in walk(network)]
        self.parts = [module for module in modules if isinstance(module, Component)]
        with _building():
            self._description, self.delays = describe(self.parts, dt, like)
            self._graphs = {frozenset[str](): lower(self._description, ())}
        declared = self._description.declared
        self.names = self._graphs[frozenset()].values.keys()
        self.state = {
            name: carry
            for name, carry in self._graphs[frozenset()].carries.items()
            if not (declared[name].fetch or declared[name].per_run)
        }
        self.inputs = dict(sorted((m.path, m) for m in modules if isinstance(m, Input)))
        self.sources = [m for m in modules if isinstance(m, Source) and not isinstance(m, Input)]
        self.outputs = {m.path: m for m in modules if isinstance(m, Output)}
        self._with_tensors = [
            m
            for m in self.parts
            if isinstance(m, NeuronGroup) and vars(m.model).keys() & m.tensor_names()
        ]
        self._holders = [module._parameters for module in network.modules() if module._parameters]
        self._containers = [m for m in modules if not isinstance(m, Component)]
        self._programs: dict[object, Program] = {}
        self._watched = [part for part in self.parts if part.graph_signature()]
        self._signature = self._current_signature()

    def _current_signature(self) -> list[object]:
        return [
            [part._revision for part in self.parts],
            [part.graph_signature() for part in self._watched],
            [[*container._modules.items()] for container in self._containers],
        ]

    def is_current(self) -> bool:
        return self._signature == self._current_signature()

    def check_values(self) -> None:
        for group in self._with_tensors:
            group._check_values(self._dt)

    def parameters(self) -> list[Tensor]:
        """As `Module.parameters`, without walking the tree in every run."""
        return [x for holder in self._holders for x in holder.values() if x is not None]

    def learned(self) -> list[Tensor]:
        """The parameters and buffers that training runs change."""
        graph = self._graphs[frozenset()]
        changed = {*graph.carries, *(name for each in graph.periodic for name in each.variables)}
        return [fetch() for name, fetch in graph.tensors.items() if name in changed]

    def program(
        self,
        record: Sequence[str],
        engine: str,
        dtype: torch.dtype,
        device: torch.device,
    ) -> Program:
        """The program for the modes that the parts are in. It also records what readouts need."""
        key = (tuple(record), engine, dtype, device, *[part.training for part in self.parts])
        if key not in self._programs:
            frozen = frozenset(part.path for part in self.parts if not part.training)
            if frozen not in self._graphs:
                with _building():
                    self._graphs[frozen] = lower(self._description, frozen)
            graph = self._graphs[frozen]
            for name in record:
                if name not in graph.values:
                    raise GraphError(f"cannot record {name!r}; {suggest(str(name), graph.values)}")
            wanted = [output.wanted_variable() for output in self.outputs.values()]
            names = [*record, *(name for name, every_step in wanted if every_step)]
            with _building():
                target = "" if engine == "reference" else target_for(device)
                self._programs[key] = Program(graph, names, engine, dtype, target)
        return self._programs[key]
