"""What a network keeps between runs, until its structure changes."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from operator import itemgetter, methodcaller
from typing import Any

import torch
from torch import Tensor

from spiking.backend.describe.compensation import LOW, compensated
from spiking.backend.describe.lazy_decay import lazily_decayed
from spiking.backend.describe.lowering import lower
from spiking.backend.describe.single_step import for_single_steps
from spiking.backend.eligibility.traces import Eligibility
from spiking.backend.errors import GraphError, suggest
from spiking.backend.graph.nodes import Graph, ordered
from spiking.backend.graph.operations import BY_MODE, MODULE
from spiking.backend.internals import fake_mode, outside_jit_trace
from spiking.backend.run.program import Program
from spiking.backend.run.reference import Span
from spiking.backend.run.statics import Statics
from spiking.backend.shapes import per_sample
from spiking.backend.targets import target_for
from spiking.backend.tensors import without_autocast
from spiking.network.assembly import Assembly, Component, Output, name_parts, walk
from spiking.network.derived import in_evaluation_mode, parametrizations
from spiking.network.groups import Input, Source
from spiking.network.hooks import has_user_hooks, hook_tables
from spiking.network.neuron_group import NeuronGroup
from spiking.network.stability import Stability
from spiking.network.wiring import describe

_REVISION, _MODE = methodcaller("get", "_revision"), itemgetter("training")


def ends_of(network: Assembly) -> tuple[dict[str, Input], dict[str, Output]]:
    """Its inputs and its readouts, by their paths."""
    modules = [module for _, module in walk(network)]
    inputs = dict(sorted((m.path, m) for m in modules if isinstance(m, Input)))
    return inputs, {m.path: m for m in modules if isinstance(m, Output)}


class Compiled:
    """A network's description, and the graphs and programs that have been made of it.

    Attributes:
        names: The variables that can be recorded.
        state: The carries that belong in a `State`.
        sources: The inputs and other sources, by the names of their spikes.
        wanted: What `wanted_variable` gives for each readout.
        hooked_outputs: The paths of the readouts that have hooks.
        calls: What `call_for` has worked out for the arguments that it has seen.
    """

    def __init__(self, network: Assembly, dt: float, like: Tensor) -> None:
        name_parts(network)
        self._dt = dt
        modules = [module for _, module in walk(network)]
        self.parts = [module for module in modules if isinstance(module, Component)]
        groups = [part for part in self.parts if isinstance(part, NeuronGroup)]
        everything = list(network.modules())
        self._parametrizations = parametrizations(network)
        with self._building():
            self._description, self.delays = describe(self.parts, dt, like)
            self._training = graph = lower(self._description, ())
            self.stability = Stability(groups, graph.carries, dt)
            self._refuse_changing_derived_tensors()
        declared = self._description.declared
        self.names = graph.values.keys()
        self._modal = {x.options["module"] for x in self._description.nodes_of(BY_MODE)}
        carries = graph.carries
        if self._modal:  # A variable may be read in evaluation alone.
            with self._building():
                carries = {**lower(self._description, (), self._modal).carries, **carries}
        self.state = {
            name: carry
            for name, carry in carries.items()
            if not (declared[name].fetch or declared[name].per_run)
        }
        self._per_run = {name for name, each in declared.items() if each.per_run}
        self.inputs, self.outputs = ends_of(network)
        others = [m for m in modules if isinstance(m, Source) and not isinstance(m, Input)]
        self.sources = {m.variable_name("spikes"): m for m in (*self.inputs.values(), *others)}
        self.wanted = {path: m.wanted_variable() for path, m in self.outputs.items()}
        self.has_derived_tensors = any(part.derived_tensors() for part in self.parts)
        self.hooked_outputs = {path for path, m in self.outputs.items() if has_user_hooks(m)}
        self._with_tensors = [m for m in groups if vars(m.model).keys() & m.tensor_names()]
        self._holders = [module._parameters for module in everything if module._parameters]
        self._own = [vars(part) for part in self.parts]
        self._children = [m._modules for m in modules if not isinstance(m, Component)]
        self._hooks = [table for module in everything[1:] for table in hook_tables(module)]
        # Whether a module behind a constant input has to be called for every step depends on these.
        wrapped = (x.options["module"] for x in ordered(graph.values.values()) if x.op is MODULE)
        inner = (each for x in wrapped for each in x.modules())
        self._with_modes = [*self._own, *map(vars, inner), *map(vars, self._modal)]
        self._graphs = {self.modes(): graph} if all(self.modes()) else {}
        self._programs: dict[object, Program] = {}
        self._eligibilities: dict[object, Eligibility] = {}
        self.calls: dict[Hashable, Any] = {}
        self._watched = [part for part in self.parts if part.graph_signature()]
        self._signature = self._current_signature()

    @contextmanager
    def _building(self) -> Iterator[None]:
        """Building changes nothing, and does not depend on the modes of the call that causes it."""
        with (
            outside_jit_trace(),
            torch.inference_mode(False),
            torch.enable_grad(),
            without_autocast(torch.device("cpu")),
            in_evaluation_mode(self._parametrizations),
        ):
            yield

    def _current_signature(self) -> list[object]:
        """This and `modes` are part of every call, so they loop in C where they can."""
        signature: list[object] = [*map(_REVISION, self._own), *map(len, self._hooks), fake_mode()]
        for part in self._watched:
            signature.append(part.graph_signature())
        for children in self._children:
            signature += children.items()
        return signature

    def modes(self) -> tuple[bool, ...]:
        return tuple(map(_MODE, self._with_modes))

    def is_current(self) -> bool:
        return self._signature == self._current_signature()

    def check_values(self) -> None:
        for group in self._with_tensors:
            group.check_values(self._dt)

    def parameters(self) -> list[Tensor]:
        """As `Module.parameters`, without walking the tree in every run."""
        return [x for holder in self._holders for x in holder.values() if x is not None]

    def lasting(self, carried: dict[str, Tensor]) -> dict[str, Tensor]:
        """What a `State` keeps of the carries that a run has left."""
        state = {name: carried[name] for name in self.state if name in carried}
        for name in carried if len(carried) > len(state) else ():
            if name not in state and name.removesuffix(LOW) not in self._per_run:
                state[name] = carried[name]
        return state

    def at_rest(self, name: str, like: Tensor) -> Tensor:
        """The value from which a state variable starts, as a new tensor like one that it has."""
        graph = self.graph()
        carry = graph.carries.get(name, self.state[name])  # Its start may go by the mode.
        batch = like.shape[-len(carry.read.shape)] if per_sample(carry.read.shape) else 1
        span = Span(1, batch, like.dtype, like.device)
        start = Statics(graph, [carry.initial], {}).values({}, span)[carry.initial]
        return start.detach().expand_as(like).clone(memory_format=torch.contiguous_format)

    def _changed(self) -> set[str]:
        """The names of the parameters and buffers that training runs change."""
        graph = self._training
        changed = {*graph.carries, *(name for each in graph.periodic for name in each.variables)}
        return changed & graph.tensors.keys()

    def learned(self) -> list[Tensor]:
        """Those tensors."""
        changed = self._changed()
        return [fetch() for name, fetch in self._training.tensors.items() if name in changed]

    def _refuse_changing_derived_tensors(self) -> None:
        changed = self._changed()
        for part in self.parts:
            for name in part.derived_tensors():
                if part.variable_name(name) in changed:
                    part.changeable_tensor(name, "learning")

    def program(
        self,
        record: Sequence[str],
        engine: str,
        dtype: torch.dtype,
        device: torch.device,
        *,
        horizon: float = 0,
        closed: bool = False,
        stream: bool = False,
        as_events: tuple[str, ...] = (),
        traces: Eligibility | None = None,
    ) -> Program:
        """The program for the modes that the parts are in. It also records what readouts need.

        Args:
            horizon: The step up to which it runs, as `horizon_of` gives it.
            closed, as_events: As for `Program`.
            stream: It is to be replayed, a step at a time. It then records every readout's value.
            traces: It also records what these need.
        """
        key = (
            tuple(record),
            engine,
            dtype,
            device,
            horizon,
            closed,
            stream,
            as_events,
            traces,
            self.modes(),
        )
        if key not in self._programs:
            target = "" if engine == "reference" else target_for(device)
            with self._building():
                graph = traces.graph if traces else self.graph()
                graph = for_single_steps(graph, self._per_run) if stream else graph
                if not isinstance(target, str):
                    graph = lazily_decayed(graph)
                graph = _compensated(graph, dtype, horizon)
                for name in record:
                    if name not in graph.values:
                        raise GraphError(
                            f"cannot record {name!r}; {suggest(str(name), graph.values)}"
                        )
                names = [
                    *record,
                    *(traces.names if traces else ()),
                    *(name for name, every_step in self.wanted.values() if every_step or stream),
                ]
                self._programs[key] = Program(
                    graph,
                    names,
                    engine,
                    dtype,
                    target,
                    closed=closed,
                    replayed=stream,
                    as_events=as_events,
                )
        return self._programs[key]

    def eligibility(self, engine: str, dtype: torch.dtype, device: torch.device) -> Eligibility:
        """The traces for the modes that the parts are in, and the parameters that are trainable."""
        key = engine, dtype, device, self.modes(), self.trainable()
        if key not in self._eligibilities:
            target = "" if engine == "reference" else target_for(device)
            groups = {part.path for part in self.parts if isinstance(part, NeuronGroup)}
            with self._building():
                self._eligibilities[key] = Eligibility(
                    self.graph(), groups, lambda graph: Program(graph, (), engine, dtype, target)
                )
        return self._eligibilities[key]

    def trainable(self) -> tuple[bool, ...]:
        """For each parameter, whether it wants a gradient."""
        return tuple(x.requires_grad for x in self.parameters())

    def graph(self) -> Graph:
        """That for the modes that the parts are in."""
        modes = self.modes()
        if modes not in self._graphs:
            frozen = {part.path for part in self.parts if not part.training}
            evaluating = [module for module in self._modal if not module.training]
            with self._building():
                self._graphs[modes] = lower(self._description, frozen, evaluating)
        return self._graphs[modes]


def _compensated(graph: Graph, dtype: torch.dtype, horizon: float) -> Graph:
    return compensated(graph, horizon) if dtype is torch.float32 else graph
