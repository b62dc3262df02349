"""`from_ann`: a network of ReLUs as one of neurons, whose rates are its activations.

All else in it has to be linear, since then the mean over time passes through. Within the converted
graph, a value has the steps folded into its batch, so that the original's reshapes stay right.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, fx, nn

from spiking.convert import ann_nodes
from spiking.convert.ann_nodes import Kind
from spiking.convert.common import copy_without_history, traced_graph
from spiking.convert.qcfs import QCFS
from spiking.convert.thresholds import POWERS, Activations, power_for
from spiking.layers.block import Block
from spiking.layers.neurons import IF, LI
from spiking.network.checks import require_count
from spiking.network.model import NeuronModel, Value


class HalfCharged(IF):
    """It starts at half its threshold, so that its count of spikes is rounded, and not cut off."""

    def state(self) -> Mapping[str, Value]:
        return {"v": self.threshold / 2}


class Scaled(NeuronModel):
    """Gives spikes the size that they stand for."""

    factor: Value

    def state(self) -> Mapping[str, Value]:
        return {}

    def step(self, s: Any, dt: Tensor) -> None:
        s.r = s.input * self.factor


class Change(NeuronModel):
    """The rise of its input since the step before."""

    def state(self) -> Mapping[str, Value]:
        return {"before": 0.0}

    def step(self, s: Any, dt: Tensor) -> None:
        s.r, s.before = s.input - s.before, s.input


class Stage(nn.Module):
    """A block, for values that have the steps folded into the batch.

    Attributes:
        thresholds: If the block ends in neurons, theirs for each power of two of steps.
    """

    thresholds: Tensor | None

    def __init__(self, layers: list[Any], thresholds: Tensor | None = None) -> None:
        super().__init__()
        self.block = Block(*layers)
        self.register_buffer("thresholds", thresholds)
        if thresholds is not None:
            first = thresholds[-1]
            self.block.extend([HalfCharged(threshold=first, reset="subtract"), Scaled(first)])

    def forward(self, x: Tensor, steps: int) -> Tensor:
        if self.thresholds is not None:
            # A copy, since loading a `state_dict` would otherwise write through it into the table.
            with torch.inference_mode(False):
                chosen = self.thresholds[power_for(steps)].clone()
            self.block[-2]._buffers["threshold"] = self.block[-1]._buffers["factor"] = chosen
        return self.block(x.unflatten(0, (steps, -1))).flatten(0, 1)


class Converted(nn.Module):
    """What `from_ann` gives. Its layers stay in evaluation mode."""

    def __init__(self, stages: fx.GraphModule) -> None:
        super().__init__()
        self.stages = stages.eval()

    def forward(self, *inputs: Tensor, steps: int = 32) -> Any:
        """What the original gives for these inputs, as the mean over that many steps."""
        require_count("steps", steps)
        return self.stages(steps, *inputs)

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        return self


class Repeat(nn.Module):
    def forward(self, x: Tensor, steps: int) -> Tensor:
        return x.expand(steps, *x.shape).flatten(0, 1)


class Average(nn.Module):
    def forward(self, x: Tensor, steps: int) -> Tensor:
        return x.unflatten(0, (steps, -1)).mean(0)


def from_ann(module: nn.Module, batches: Iterable[Any] = ()) -> nn.Module:
    """A spiking copy of a network of ReLUs or `QCFS`s, to be called as `snn(x, steps=32)`.

    It takes what the original took, and gives the mean output over those steps.

    Args:
        batches: Some inputs on which to choose thresholds; a few hundred samples will do. Of a
            tuple, such as a `DataLoader` gives, the labels are left out. A `QCFS` needs none.

    Raises:
        ValueError: For an operation that the mean over time does not pass through, by its node.
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"from_ann takes a torch.nn.Module, not {type(module).__name__}")
    root = copy_without_history(module).eval()
    graph = traced_graph(root, type(module).__name__, lambda layer: isinstance(layer, QCFS))
    traced = fx.GraphModule(root, graph)
    kinds = ann_nodes.kinds_of(traced)
    return Converted(_Rewriter(traced, kinds, _thresholds(traced, kinds, batches)).finished())


@torch.no_grad()
def _thresholds(
    traced: fx.GraphModule, kinds: dict[fx.Node, Kind], batches: Iterable[Any]
) -> dict[fx.Node, Tensor]:
    found, samples = {}, {}
    for node in (each for each, kind in kinds.items() if kind is Kind.ACTIVATION):
        layer = ann_nodes.layer_of(node)
        if not isinstance(layer, QCFS):
            samples[node] = Activations()
        elif layer.top > 0:
            found[node] = layer.top.detach().repeat(POWERS + 1)
        else:
            raise ann_nodes.refusal(node, "its top is not positive")

    class Observer(fx.Interpreter):
        def run_node(self, node: fx.Node) -> Any:
            y = super().run_node(node)
            if node in samples:
                samples[node].add(y)
            return y

    count, seen = sum(node.op == "placeholder" for node in kinds), 0
    like = next(traced.parameters(), None)
    for seen, batch in enumerate([batches] if isinstance(batches, Tensor) else batches, 1):  # noqa: B007
        given = batch[:count] if isinstance(batch, tuple | list) else [batch]
        Observer(traced).run(*(x if like is None else x.to(like.device) for x in given))
    for node, each in samples.items():
        if not seen:
            raise ann_nodes.refusal(node, "its thresholds need some batches of inputs")
        try:
            found[node] = each.thresholds()
        except ValueError as error:
            raise ann_nodes.refusal(node, str(error)) from None
    return found


class _Rewriter:
    """Writes the new graph. What comes before all neurons is worked out once for all steps."""

    def __init__(
        self, traced: fx.GraphModule, kinds: dict[fx.Node, Kind], thresholds: dict[fx.Node, Tensor]
    ) -> None:
        self._traced, self._kinds, self._thresholds = traced, kinds, thresholds
        self._graph = fx.Graph()
        self._stages = {"repeat_in_time": Repeat(), "mean_over_time": Average()}
        self._steps = self._graph.placeholder("steps")
        #: The new node of each old one: with one value for all steps, or with the steps folded in.
        self._once: dict[fx.Node, fx.Node] = {}
        self._timed: dict[fx.Node, fx.Node] = {}
        #: For a node whose only reader will go on with its block: the input, and the layers so far.
        self._open: dict[fx.Node, tuple[fx.Node, list[Any]]] = {}
        for node, kind in kinds.items():
            self._add(node, kind)

    def finished(self) -> fx.GraphModule:
        for name, stage in self._stages.items():
            self._traced.add_module(name, stage)
        return fx.GraphModule(self._traced, self._graph)

    def _is_timed(self, node: fx.Node) -> bool:
        return node in self._timed or node in self._open

    def _add(self, node: fx.Node, kind: Kind) -> None:
        is_timed = any(map(self._is_timed, node.all_input_nodes))
        if kind is Kind.AFTERWARDS:
            self._once[node] = self._graph.node_copy(node, self._mean)
        elif kind in (Kind.ACTIVATION, Kind.MAXIMUM, Kind.LAYER) and (
            is_timed or kind is Kind.ACTIVATION
        ):
            self._add_to_block(node, kind)
        elif is_timed or kind is Kind.SIZE:
            self._timed[node] = self._graph.node_copy(node, self._in_each_step)
        else:
            self._once[node] = self._graph.node_copy(node, self._once.__getitem__)

    def _add_to_block(self, node: fx.Node, kind: Kind) -> None:
        before = node.all_input_nodes[0]
        x, layers = (
            self._open.pop(before) if before in self._open else (self._in_each_step(before), [])
        )
        if kind is Kind.MAXIMUM:
            # The maximum of the sums so far is right in the mean, which that of each step is not.
            layers += LI(math.inf), ann_nodes.pooling_of(node), Change()
        elif kind is Kind.LAYER:
            layers.append(ann_nodes.layer_of(node))
        joins = (Kind.ACTIVATION, Kind.MAXIMUM, Kind.LAYER)
        if kind is not Kind.ACTIVATION and [self._kinds[x] in joins for x in node.users] == [True]:
            self._open[node] = x, layers
        else:
            self._stages[name := f"{node.name}_stage"] = Stage(layers, self._thresholds.get(node))
            self._timed[node] = self._graph.call_module(name, (x, self._steps))

    def _in_each_step(self, node: fx.Node) -> fx.Node:
        if node not in self._timed:
            if self._kinds[node] is Kind.CONSTANT:
                return self._once[node]
            return self._graph.call_module("repeat_in_time", (self._once[node], self._steps))
        return self._timed[node]

    def _mean(self, node: fx.Node) -> fx.Node:
        if node in self._once:
            return self._once[node]
        return self._graph.call_module("mean_over_time", (self._timed[node], self._steps))
