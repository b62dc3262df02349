"""How many steps of a run go into one chunk."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from spiking.backend.graph.nodes import Form, Graph, Node
from spiking.backend.graph.operations import CALL, MODULE, NORMALIZE
from spiking.backend.memory import require_memory
from spiking.backend.run.reference import Span
from spiking.backend.schedule.batch_norm import takes_statistics
from spiking.backend.schedule.scheduler import Mode, Scheduled
from spiking.backend.shapes import per_sample, sample_size

#: Without gradients, no sequence of a chunk has more elements than this.
_CHUNK = 1 << 22
#: No chunk updates more elements of state than this, so that Ctrl-C is heard within about a second.
_WORK, _WORK_ON_GPU = 1 << 28, 1 << 34
#: A kernel adds up the gradient of a parameter over a chunk, which in float32 must not be too long.
LONGEST_SUM = 1 << 13
#: The weights that a loop can visit for the cost of one element of state.
_WEIGHTS_PER_STATE = 16
_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


class Chunks:
    """The limits on a program's chunks. Its `sequences` pass between parts, or are recorded."""

    def __init__(
        self, graph: Graph, scheduled: Sequence[Scheduled], sequences: Iterable[Node]
    ) -> None:
        state = [c.read for x in scheduled for c in x.part.carries if c.name not in graph.tensors]
        widths = [node.options["width"] for node in state if node.is_window]
        widths += (sample_size(x.shape) for x in sequences if per_sample(x.shape))
        self._widest = max(widths, default=1)
        loops = (x.part for x in scheduled if x.mode in (Mode.KERNEL, Mode.STEPPED))
        in_loops = (node for part in loops for node in part.nodes)
        weights = (n.inputs[1] for n in in_loops if n.op.form in (Form.PRODUCT, Form.EDGES))
        self._work = 1 + sum(sample_size(node.shape) for node in state)
        self._work += sum(sample_size(node.shape) for node in weights) // _WEIGHTS_PER_STATE
        nodes = (node for each in scheduled for node in each.part.nodes)
        calls = [node for node in nodes if node.op in (MODULE, NORMALIZE)]
        #: Those that the program calls, or takes statistics for.
        self.modules = [node.options["module"] for node in calls]
        self._norms = [x for each in self.modules for x in each.modules() if isinstance(x, _NORMS)]
        self._has_effects = any(node.op is CALL for node in graph.effects)

    def needs_whole_run(self) -> bool:
        """Whether a module takes statistics over time, or would change in each call."""
        return any(map(takes_statistics, self._norms)) or any(
            module.training and [*module.buffers()] for module in self.modules
        )

    def longest(self, span: Span, inputs: Iterable[Tensor], recompute: bool) -> int:
        """A module in training mode sees the whole run, as that may be part of its meaning."""
        training = self.modules and [
            *(module for module in self.modules if module.training),
            *filter(takes_statistics, self._norms),
        ]
        if recompute and self._has_effects:
            raise ValueError(
                "recompute=True would call a standalone function twice for each step; leave it out"
            )
        if recompute and not self.needs_whole_run():
            return math.ceil(math.sqrt(span.steps))
        if training:
            require_memory(
                self._widest * span.steps * span.batch * span.dtype.itemsize,
                span.device,
                f"a {type(training[0]).__name__} in training mode sees all {span.steps:,} steps at "
                "once, which would",
                "call eval() on it, or run in pieces that carry state",
            )
            return span.steps
        longest = max(
            1, (_WORK if span.device.type == "cpu" else _WORK_ON_GPU) // self._work // span.batch
        )
        small = max(1, _CHUNK // self._widest // span.batch)
        if span.steps <= min(small, LONGEST_SUM):
            return longest
        trains = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        return min(longest, LONGEST_SUM if trains else small)
