"""`from_ann`: a network of ReLUs as one of neurons, whose rates are its activations.

All else in it has to be linear, since then the mean over time passes through. Within the converted
graph, a value has the steps folded into its batch, so that the original's reshapes stay right.
"""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor, fx, nn

from spiking.convert import ann_nodes
from spiking.convert.ann_calibration import Calibration
from spiking.convert.ann_nodes import Kind
from spiking.convert.ann_stages import Average, Change, Converted, Repeat, Stage
from spiking.convert.common import copy_without_history, traced_graph
from spiking.convert.qcfs import QCFS
from spiking.layers.neurons import LI


def from_ann(module: nn.Module, batches: Iterable[Any] = ()) -> nn.Module:
    """A spiking copy of a network of ReLUs or `QCFS`s, to be called as `snn(x, steps=32)`.

    It takes what the original took, and gives the mean output over those steps.

    Args:
        batches: Some inputs on which to calibrate the neurons; a few hundred samples will do. Of
            a tuple, such as a `DataLoader` gives, the labels are left out. A `QCFS` needs none.

    Raises:
        ValueError: For an operation that the mean over time does not pass through, by its node.
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"from_ann takes a torch.nn.Module, not {type(module).__name__}")
    root = copy_without_history(module).eval()
    graph = traced_graph(root, type(module).__name__, lambda layer: isinstance(layer, QCFS))
    traced = fx.GraphModule(root, graph)
    kinds = ann_nodes.kinds_of(traced)
    calibration = Calibration(traced, kinds, batches)
    rewriter = _Rewriter(traced, kinds, calibration.thresholds())
    converted = Converted(rewriter.finished())
    calibration.correct_charges(converted, rewriter.stage_of)
    return converted


class _Rewriter:
    """Writes the new graph. What comes before all neurons is worked out once for all steps."""

    def __init__(
        self, traced: fx.GraphModule, kinds: dict[fx.Node, Kind], thresholds: dict[fx.Node, Tensor]
    ) -> None:
        self._traced, self._kinds, self._thresholds = traced, kinds, thresholds
        self._graph = fx.Graph()
        self._stages = {"repeat_in_time": Repeat(), "mean_over_time": Average()}
        #: The stage that ends at a node of the original.
        self.stage_of: dict[fx.Node, Stage] = {}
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
            self.stage_of[node] = Stage(layers, self._thresholds.get(node))
            self._stages[name := f"{node.name}_stage"] = self.stage_of[node]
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
