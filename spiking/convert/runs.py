"""Makes one block of layers that a module's own `forward` calls one after another.

That `forward` stays as it is, and so do the names of the parameters. Each layer of such a *run* is
replaced by a stand-in. All but the last only pass the input on, and the last calls the block.
"""

from collections import Counter
from collections.abc import Container, Iterator, Mapping
from typing import Any, NoReturn, Self

from torch import fx, nn

from spiking.layers.block import Block


class _Passed:
    """The input of a run, on its way to the last stand-in. It is no layer's result."""

    def __init__(self, x: Any, run: str) -> None:
        self.x, self.run = x, run

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(_ALONE.format(vars(self).get("run")))

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        raise TypeError(_ALONE.format(next((x.run for x in args if isinstance(x, cls)), "")))


_ALONE = (
    "the layers {} are compiled together, so they can be called only in that order, and only the "
    "last has a result; to see the others', use spiking.run with record="
)


class StandIn(nn.Module):
    """Has the tensors and the attributes of one layer of a run.

    Attributes:
        block: The run, if this is its last layer.
    """

    def __init__(self, layer: nn.Module, run: str, *, first: bool, block: Block | None) -> None:
        super().__init__()
        vars(self).update(
            layer=layer,
            _parameters=layer._parameters,
            _buffers=layer._buffers,
            run=run,
            first=first,
        )
        self._non_persistent_buffers_set = layer._non_persistent_buffers_set
        self.training, self._version, self.step_mode = layer.training, layer._version, "m"
        self.add_module("block", block)

    def forward(self, x: Any) -> Any:
        if isinstance(x, _Passed) == self.first:
            raise TypeError(_ALONE.format(self.run))
        x, block = x if self.first else x.x, self._modules["block"]
        return _Passed(x, self.run) if block is None else block(x)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or "layer" not in vars(self):
                raise
            return getattr(vars(self)["layer"], name)

    def train(self, mode: bool = True) -> Self:
        vars(self)["layer"].train(mode)
        return super().train(mode)

    def extra_repr(self) -> str:
        return "" if self._modules["block"] is not None else f"{self.layer}, in {self.run}"

    # What follows keeps the block's tensors from being listed a second time.

    def named_modules(
        self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[Any]:
        """`functional_call` would otherwise swap a parameter twice, and put back the wrong one."""
        found = super().named_modules(memo, prefix, remove_duplicate)
        return found if remove_duplicate else iter([(prefix, self)])

    def state_dict(self, *args: Any, prefix: str = "", **options: Any) -> Any:
        state = super().state_dict(*args, prefix=prefix, **options)
        for key in [key for key in state if key.startswith(f"{prefix}block.")]:
            del state[key]
        return state

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        super()._load_from_state_dict(state, prefix, *others)
        if (block := self._modules["block"]) is not None:
            state.update(block.state_dict(prefix=f"{prefix}block.", keep_vars=True))


class _Tracer(fx.Tracer):
    """Looks into no module but the given chains."""

    def __init__(self, chains: Container[nn.Module]) -> None:
        super().__init__()
        self._chains = chains

    def is_leaf_module(self, module: nn.Module, path: str) -> bool:
        return module not in self._chains


def runs_in(
    module: nn.Module, layers: Container[nn.Module], chains: Container[nn.Module]
) -> list[list[str]]:
    """The paths of the runs of `layers` in a module's own `forward`, and in the `chains` it calls.

    None is found unless they are the same in both modes, and `torch.fx` can follow that `forward`.
    """
    found, training = [], module.training
    try:
        for module.training in (True, False):
            found.append(_runs(module, _Tracer(chains).trace(module), layers))
    except Exception:  # It may branch on a shape, for one. Its layers then each run alone.
        return []
    finally:
        module.training = training
    return found[0] if found[0] == found[1] else []


def _runs(module: nn.Module, graph: fx.Graph, layers: Container[nn.Module]) -> list[list[str]]:
    calls = [node for node in graph.nodes if node.op == "call_module"]
    uses = Counter(module.get_submodule(node.target) for node in calls)
    runs: dict[fx.Node, list[str]] = {}
    for node in calls:
        layer = module.get_submodule(node.target)
        if layer in layers and uses[layer] == 1 and len(node.args) == 1 and not node.kwargs:
            before = node.args[0]
            goes_on = before in runs and len(before.users) == 1
            runs[node] = [*(runs.pop(before) if goes_on else ()), node.target]
    return [*runs.values()]


def stand_ins(run: Mapping[str, nn.Module]) -> list[StandIn]:
    """Those for some layers, which are given by their paths."""
    block, text = Block({k.replace(".", "_"): x for k, x in run.items()}), ", ".join(run)
    block.training = any(layer.training for layer in block)
    return [
        StandIn(layer, text, first=not k, block=block if k == len(run) - 1 else None)
        for k, layer in enumerate(block)
    ]
