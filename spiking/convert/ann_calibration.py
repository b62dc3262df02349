"""Fits the neurons of a converted network to what the original's ReLUs give on some real inputs.

The thresholds come first, from the original alone. They would be all that is needed if a neuron's
input were the same in every step. But spikes arrive unevenly, and one that an early excess has
caused cannot be taken back, so a channel's rate is off in the mean, and that error grows from
layer to layer. It is removed by running the converted network, and moving the starting voltages.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, fx, nn

from spiking.convert import ann_nodes
from spiking.convert.ann_nodes import Kind
from spiking.convert.ann_stages import Stage
from spiking.convert.qcfs import QCFS
from spiking.convert.thresholds import POWERS, Activations, power_for

#: Charges are corrected on this many groups of samples. A group is small, to bound the memory.
_GROUPS, _IN_A_GROUP = 16, 4
#: Longer runs take the charges of this power of two, as their excess too arises in the first steps.
_LAST_POWER = 5


class Calibration:
    """Reads the batches once, and keeps a sample of each ReLU's values and a few of the inputs."""

    @torch.no_grad()
    def __init__(
        self, traced: fx.GraphModule, kinds: Mapping[fx.Node, Kind], batches: Iterable[Any]
    ) -> None:
        self._traced = traced
        self._nodes = [node for node, kind in kinds.items() if kind is Kind.ACTIVATION]
        self._relus = {
            node: Activations()
            for node in self._nodes
            if not isinstance(ann_nodes.layer_of(node), QCFS)
        }
        self._groups: list[list[Tensor]] = []
        count = sum(node.op == "placeholder" for node in kinds)
        like = next(traced.parameters(), None)
        for batch in [batches] if isinstance(batches, Tensor) else batches:
            inputs = [x if like is None else x.to(like.device) for x in _inputs_in(batch, count)]
            self._keep_some(inputs)
            self._observe(inputs, lambda node, y: self._relus[node].add(y))

    def _keep_some(self, inputs: Sequence[Tensor]) -> None:
        samples = len(inputs[0])
        for first in range(0, samples, _IN_A_GROUP)[: _GROUPS - len(self._groups)]:
            some = slice(first, first + _IN_A_GROUP)
            # An input without the batch's axis is the same for all samples.
            group = [x[some] if x.shape[:1] == (samples,) else x for x in inputs]
            self._groups.append([x.clone() for x in group])

    def _observe(self, inputs: Sequence[Tensor], see: Callable[[fx.Node, Tensor], None]) -> None:
        """Runs the original, and shows each ReLU's result to `see`, which copies what it keeps."""
        relus = self._relus

        class Observer(fx.Interpreter):
            def run_node(self, node: fx.Node) -> Any:
                y = super().run_node(node)
                if node in relus:
                    see(node, y)
                return y

        Observer(self._traced).run(*inputs)

    def _results_for(self, inputs: Sequence[Tensor]) -> dict[fx.Node, Tensor]:
        found: dict[fx.Node, Tensor] = {}
        self._observe(inputs, lambda node, y: found.update({node: y.clone()}))
        return found

    def thresholds(self) -> dict[fx.Node, Tensor]:
        """For each activation, a row for each power of two of steps."""
        found = {}
        for node in self._nodes:
            try:
                found[node] = self._thresholds_of(node)
            except ValueError as error:
                raise ann_nodes.refusal(node, str(error)) from None
        return found

    def _thresholds_of(self, node: fx.Node) -> Tensor:
        if node in self._relus:
            if not self._groups:
                raise ValueError("its thresholds need some batches of inputs")
            return self._relus[node].thresholds()
        top = ann_nodes.layer_of(node).top.detach()
        if not top > 0:
            raise ValueError("its top is not positive")
        return top.repeat(POWERS + 1)

    @torch.no_grad()
    def correct_charges(self, converted: nn.Module, stages: Mapping[fx.Node, Stage]) -> None:
        """Brings the mean rate of each channel to the mean of its ReLU. A `QCFS` is left alone."""
        for number, group in enumerate(self._groups if self._relus else []):
            wanted = self._results_for(group)
            # Each group counts for less than the last, so that their noise averages out.
            gain = 2 / (number + 2)
            with ExitStack() as hooks:
                for node, y in wanted.items():
                    correct = partial(_correct, wanted=y, gain=gain)
                    hooks.enter_context(stages[node].register_forward_hook(correct))
                for power in range(_LAST_POWER + 1):
                    converted(*group, steps=2**power)
        for node in self._relus:
            stages[node].charges[_LAST_POWER + 1 :] = stages[node].charges[_LAST_POWER]


def _inputs_in(batch: Any, count: int) -> Sequence[Tensor]:
    """The first `count` of a tuple; the rest are labels."""
    inputs = batch[:count] if isinstance(batch, tuple | list) else [batch]
    for x in inputs:
        if not isinstance(x, Tensor):
            raise TypeError(
                f"a batch holds a {type(x).__name__}; give a tensor, or a tuple that begins with "
                "one for each of the module's inputs"
            )
    return inputs


def _correct(
    stage: Stage, given: tuple[Tensor, int], y: Tensor, *, wanted: Tensor, gain: float
) -> Tensor:
    """A forward hook. It gives the corrected result, so later stages mend only what is left."""
    x, steps = given
    threshold, charge = stage.thresholds[power_for(steps)], stage.charges[power_for(steps)]
    missing_spikes = (steps * wanted - y.unflatten(0, (steps, -1)).sum(0)) / threshold
    mean = missing_spikes.float().sum_to_size(charge.shape) * charge.numel() / wanted.numel()
    # At its threshold, a neuron would fire without any input.
    charge.add_(gain * mean).clamp_(max=0.99)
    return stage.forward(x, steps)
