"""The tree of named parts that a network is."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

from torch import Tensor, nn

from spiking.backend import Backend, GraphError
from spiking.backend.describe.builder import add_tensor
from spiking.network import derived
from spiking.network.bounds import Bounds
from spiking.network.hooks import tensor_hooks
from spiking.network.internal import internal
from spiking.network.model import Learnable


class Component(nn.Module):
    """A part of a network, which compiles itself into the backend's graph in `build`.

    Its parameters and buffers are in the graph already, as "<path>.<attribute>". Assigning to any
    of its attributes makes the network compile again on its next run.
    """

    _path: str = ""
    _revision: int = 0
    #: Those of its tensors that were given as a bounded `Learnable`.
    _bounds: Mapping[str, Bounds] = MappingProxyType({})

    @property
    def path(self) -> str:
        """The attribute path from the network, with which the names of its variables begin."""
        return self._path

    def build(self, backend: Backend) -> None:
        """Add variables and operations."""

    def variable_name(self, attribute: str) -> str:
        """The backend's name for one of its own variables: "<path>.<attribute>"."""
        return f"{self.path}.{attribute}" if self.path else attribute

    @internal
    def display_name(self) -> str:
        """How to speak of it in a message."""
        return repr(self.path) if self.path else f"an unnamed {type(self).__name__}"

    @internal
    def declare_variables(self, backend: Backend) -> None:
        """Declare what others may read before this part is built."""
        for attribute in self.tensor_names():
            add_tensor(backend, self.variable_name(attribute), self.tensor_source(attribute))

    @internal
    def tensor_names(self) -> list[str]:
        """Those of its parameters and buffers, and of what is derived from them, in the graph."""
        own = [name for name, x in (self._parameters | self._buffers).items() if x is not None]
        return [name for name in (*own, *self.derived_tensors()) if not name.startswith("_")]

    @internal
    def derived_tensors(self) -> dict[str, nn.Module]:
        """For each tensor that is parametrized, pruned or normalised, the module that does it."""
        return dict.fromkeys(derived.derived_names(self), self)

    @internal
    def tensor_in_use(self, name: str) -> Tensor:
        """A tensor as the current run has it."""
        x = self._before_bounds(name)
        return self._bounds[name].applied(x) if name in self._bounds else x

    @internal
    def bounds_of(self, name: str) -> Bounds | None:
        """Those of a tensor that was given as a bounded `Learnable`."""
        return self._bounds.get(name)

    @internal
    def set_bounds(self, name: str, given: object) -> None:
        """Note those of what has been given for a tensor; or that it has none."""
        bounds = given.bounds() if isinstance(given, Learnable) else None
        if bounds or name in self._bounds:
            own = vars(self).setdefault("_bounds", {})
            own.update({name: bounds}) if bounds else own.pop(name)
            self.mark_changed()

    @internal
    def as_given(self, name: str) -> Any:
        """An attribute as a constructor would take it: with its bounds, if it has any."""
        if (bounds := self.bounds_of(name)) is None:
            return getattr(self, name)
        # Not checked, since training may have left a NaN, with which a file must still open.
        return Learnable(0.0)._replace(
            initial=self.tensor_in_use(name).detach(), **bounds._asdict()
        )

    def _projected(self, name: str) -> Tensor:
        x, bounds = self._before_bounds(name), self._bounds[name]
        if self.training:
            bounds.project(x)
        return bounds.applied(x)

    def _before_bounds(self, name: str) -> Tensor:
        if name in self._parameters or name in self._buffers:
            return getattr(self, name)
        holder = self.derived_tensors().get(name)
        return getattr(self, name) if holder is None else derived.evaluate(holder, name)

    @internal
    def tensor_source(self, name: str) -> Callable[[], Tensor]:
        """A quick form of `tensor_in_use`, which holds until the network compiles again."""
        if name in self._bounds:
            return partial(self._projected, name)
        for table in (self._parameters, self._buffers):
            if name in table:
                fetch: Any = partial(table.__getitem__, name)
                return fetch
        return partial(self.tensor_in_use, name)

    @internal
    def changeable_tensor(self, name: str, changer: str) -> Tensor:
        """A tensor that is about to be changed in place. A derived one would forget the change."""
        if name in self.derived_tensors():
            raise GraphError(
                f"{changer} changes the {name} of {self.display_name()}, which is worked out from "
                "other tensors in every run; make that permanent with prune.remove or "
                "parametrize.remove_parametrizations, or leave synapses out with mask="
            )
        return getattr(self, name)

    @internal
    def graph_signature(self) -> tuple[object, ...]:
        """What the graph depends on that can change without an assignment; mostly nothing."""
        return ()

    @internal
    def change_count(self) -> int:
        """How often `mark_changed` has been called."""
        return self._revision

    @internal
    def mark_changed(self) -> None:
        """Make the network compile again on its next run."""
        vars(self)["_revision"] = self._revision + 1

    def add_module(self, name: str, module: nn.Module | None) -> None:
        super().add_module(name, module)
        self.mark_changed()

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self.mark_changed()

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        self.mark_changed()

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Component) and not isinstance(self, Assembly):
            vars(self)[name] = value  # A reference, for only an assembly owns other parts.
        else:
            super().__setattr__(name, value)
        # The hook of pruning, or of a norm, assigns its tensor anew in every run.
        if name != "training" and name not in tensor_hooks(self):
            self.mark_changed()

    def __delattr__(self, name: str) -> None:
        super().__delattr__(name)
        self.mark_changed()


class Assembly(Component):
    """A named container of groups, connections, learners and other assemblies.

    Fill it by assigning attributes, from outside or in a subclass's `__init__`. An `nn.ModuleList`
    or `nn.ModuleDict` may hold some of them.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, list | tuple | dict):
            items = value.values() if isinstance(value, dict) else value
            if any(isinstance(item, Component) and not item.path for item in items):
                raise TypeError(
                    f"the parts in {name!r} would not belong to the network; put them in a "
                    "torch.nn.ModuleList or ModuleDict"
                )
        # A part that is added in evaluation mode must not start to learn.
        if isinstance(value, Component) and not value.path and not self.training:
            value.eval()
        super().__setattr__(name, value)
        # A second attribute for a part that already has a name is only an alias.
        if isinstance(value, nn.Module) and not getattr(value, "_path", ""):
            for path, part in walk(value):
                if isinstance(part, Component) and not is_at(self, part):
                    inner = part._path if is_at(value, part) else path
                    if inner == part._path or not part._path:
                        vars(part)["_path"] = self.variable_name(
                            f"{name}.{inner}" if inner else name
                        )


class Output(Component):
    """A part that makes a result of the run out of one variable."""

    @internal
    def wanted_variable(self) -> tuple[str, bool]:
        """The variable, and whether it is needed at every step rather than after the last."""
        raise NotImplementedError

    @internal
    def result_from_variable(self, value: Tensor, steps: int, dt: float) -> Tensor:
        """The value may have any order in memory."""
        raise NotImplementedError

    @internal
    def result_shape(self) -> tuple[int, ...]:
        """That of its result, after the batch axis."""
        raise NotImplementedError

    @internal
    def traced_variable(self) -> str:
        """The variable that it reduces over time."""
        raise NotImplementedError

    @internal
    def result_from_trace(self, trace: Tensor, live: Tensor, dt: float) -> Tensor:
        """The result from that variable, in the steps of each sample that `live` marks."""
        raise NotImplementedError


def name_parts(network: Assembly) -> None:
    """Keep each part's path if it still leads to the part, and otherwise give it the shortest."""
    for path, part in walk(network):
        if isinstance(part, Component) and not is_at(network, part):
            vars(part)["_path"] = path


def is_at(root: nn.Module, part: Component) -> bool:
    """Whether the part's path leads from `root` to it."""
    try:
        return root.get_submodule(part.path) is part
    except AttributeError:
        return False


def walk(root: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """The parts under `root` and their containers, each once, by its shortest path."""
    seen = {root}
    pending = deque([("", root)])
    while pending:
        path, module = pending.popleft()
        yield path, module
        is_container = not (isinstance(module, Component) or getattr(module, "is_block", False))
        if is_container or isinstance(module, Assembly):
            # Not `named_children`, for which `torch.export` may hand out stand-ins.
            for name, child in vars(module)["_modules"].items():
                if child is not None and child not in seen:
                    seen.add(child)
                    pending.append((f"{path}.{name}" if path else name, child))
