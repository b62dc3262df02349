"""A scheduled graph, and the run of its parts over chunks of time."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from spiking.backend.describe.compensation import FIRST_LATE_STEP, SCALE
from spiking.backend.describe.lazy_decay import unscaled
from spiking.backend.errors import FusionError
from spiking.backend.graph.nodes import Graph, Node, Periodic, viewed
from spiking.backend.graph.operations import (
    CALL,
    INPUT,
    LATE,
    MODULE,
    NORMALIZE,
)
from spiking.backend.run import noise
from spiking.backend.run.batch_norm import Statistics
from spiking.backend.run.batched import Batched
from spiking.backend.run.chunks import Chunks
from spiking.backend.run.footprint import Footprint, check_backward
from spiking.backend.run.fused import Fused
from spiking.backend.run.over_time import OverTime
from spiking.backend.run.reference import Carried, Span, Stepped, Values
from spiking.backend.run.statics import Statics
from spiking.backend.run.target import Target
from spiking.backend.schedule.batch_norm import expansions
from spiking.backend.schedule.part import Part
from spiking.backend.schedule.scheduler import Mode, Scheduled, schedule
from spiking.backend.shapes import concrete
from spiking.backend.tensors import BuffersAsNow, has_values, is_autocasting

ENGINES = ("auto", "fused", "reference")
#: An input: one tensor for the whole run, or a function from a range of steps to their values.
Feed = Tensor | Callable[[range], Tensor]


class Stage(Protocol):
    """A way to run a part."""

    @property
    def part(self) -> Part: ...

    def run(self, values: Values, carried: Carried, span: Span) -> None: ...


class Outcome(NamedTuple):
    """What a run gives: each recording, in any order in memory, and the carries' last values."""

    recorded: dict[str, Tensor]
    carried: Carried


class Program:
    """A graph, ready to run with one engine on one kind of tensor, recording some names.

    A `target` that is a string says why there is none. Loops are then stepped in PyTorch.

    A `closed` program runs from rest and in one chunk, and delivers nothing but its recordings.
    Its kernels then keep their state to themselves. One that is `replayed` will be bound to memory
    and then launched again and again, so that a kernel pays even where it runs only one step.
    The recordings that are `as_events` are sparse tensors, and so are their chunks.
    """

    def __init__(
        self,
        graph: Graph,
        record: Sequence[str],
        engine: str,
        dtype: torch.dtype,
        target: Target | str,
        *,
        closed: bool = False,
        replayed: bool = False,
        as_events: Collection[str] = (),
    ) -> None:
        graph, scheduled = _scheduled(graph, record, engine, target, replayed)
        self.graph, self._closed = graph, closed
        self._reads_half = (
            not isinstance(target, str) and target.reads_half and dtype is torch.float32
        )
        self.recorded = {name: graph.values[name] for name in record}
        self._wanted = wanted = dict.fromkeys(self.recorded.values())
        self._as_events = as_events
        scheduled = _learning_in_place(graph, scheduled, wanted)
        if closed:
            scheduled = [each._replace(part=each.part.closed()) for each in scheduled]
        self.stages = [_stage(each, engine, target, dtype) for each in scheduled]

        parts = [stage.part for stage in self.stages]
        self.carries = [carry for part in parts for carry in part.carries]
        self._scaled = any(name.endswith(SCALE) for name in graph.carries)
        self.learned = [carry for carry in self.carries if carry.name in graph.tensors]
        statics = [
            *(x for part in parts for x in part.statics),
            *(x for x in wanted if not x.varying),
        ]
        statics += (carry.initial for carry in self.carries)
        self.statics = Statics(graph, statics, {} if isinstance(target, str) else target.shortcuts)

        sequences = [*(x for part in parts for x in (*part.sequences, *part.outputs)), *wanted]
        self.inputs = {node for node in sequences if node.op is INPUT and node.varying}
        self.noise = noise.in_order(graph, sequences)
        self._uniform = noise.plain_uniform if isinstance(target, str) else target.uniform
        self._clocks = {node for node in sequences if node.op is LATE}
        self.footprint = Footprint(
            {k: x for k, x in self.recorded.items() if k not in as_events}, self.carries
        )
        self._intervals = [each.every for each in graph.periodic if each.every]
        self._chunks = Chunks(graph, scheduled, sequences)
        self._may_fail = any(x.op in (MODULE, CALL) for part in parts for x in part.nodes)
        last_use = {x: k for k, part in enumerate(parts) for x in part.sequences if x not in wanted}
        self._expired = [
            [x for x in part.sequences if last_use.get(x) == k] for k, part in enumerate(parts)
        ]

    def run(
        self,
        feeds: Mapping[str, Feed],
        start: Mapping[str, Tensor],
        step: int,
        span: Span,
        *,
        recompute: bool = False,
    ) -> Outcome:
        """Run `span.steps` steps, the first of which has the number `step`.

        With `recompute`, only the state between chunks is kept for the backward pass.
        """
        if self._reads_half and is_autocasting(span.device):
            span = span._replace(half=torch.get_autocast_dtype(span.device.type))
        statics = self.statics.values(feeds, span, start)
        carried = self.starting_values(statics, start)
        pieces: dict[str, list[Tensor]] = {name: [] for name in self.recorded}
        recompute = recompute and torch.is_grad_enabled()
        inputs = chain(statics.values(), carried.values())
        longest = span.steps if self._closed else self._chunks.longest(span, inputs, recompute)
        # Where time cannot be cut, the stages are.
        by_stages = recompute and self._chunks.needs_whole_run()
        if self.learned and (longest < span.steps or self._may_fail):
            carried = self._with_copies(carried)  # A run that does not finish must change nothing.
        done = 0
        while done < span.steps:
            count = min(longest, span.steps - done)
            for every in self._intervals:
                count = min(count, every - (step + done) % every)
            chunk = range(done, done + count)
            done = chunk.stop
            if recompute:  # The backward pass needs them as they are now, not as they are learned.
                carried = self._with_copies(carried)
            given = (
                step,
                chunk,
                statics,
                feeds,
                carried,
                span if count == span.steps else span._replace(steps=count),
            )
            if recompute and not by_stages:
                recorded, carried = checkpoint(self._run_on_copies, *given, use_reentrant=False)
            else:
                recorded, carried = self._run_chunk(*given, recompute=by_stages)
            for name, node in self.recorded.items():
                x = recorded[node]
                pieces[name].append(x.detach().to_sparse() if name in self._as_events else x)
            last = done == span.steps
            if not (chunk.start or last or recompute) and torch.is_grad_enabled():
                check_backward(sum(getattr(x, "saved_size", 0) for x in self.stages), span)
            due = self._due(step + done, last) if self.graph.periodic else []
            if due or (last and self.learned):
                self._between_steps(due, carried)
            if due and not last:
                statics, stale = self.statics.refreshed(statics, feeds, span), self.statics.stale
                carried = carried | {
                    c.name: statics[c.initial] for c in self.learned if c.initial in stale
                }

        whole = {name: torch.cat(x) if len(x) > 1 else x[0] for name, x in pieces.items()}
        for carry in self.learned:
            del carried[carry.name]
        return Outcome(
            whole,
            unscaled(carried) if self._scaled else carried,
        )

    def changes_tensors(self) -> bool:
        """Whether a run changes parameters or buffers: by learning, or as running statistics."""
        return bool(self.learned) or self._chunks.needs_whole_run()

    def starting_values(self, statics: Values, start: Mapping[str, Tensor]) -> Carried:
        """Those of all carries. What `start` lacks is at rest."""
        carried = {}
        for carry in self.carries:
            if (value := start.get(carry.name)) is None:
                value = statics[carry.initial]
                value = value.expand(carry.delay, *value.shape) if carry.delay > 1 else value
            carried[carry.name] = value
        return carried

    def _due(self, step: int, last: bool) -> list[Periodic]:
        """The periodic functions to call after that step, which may be the `last` of a run."""
        return [x for x in self.graph.periodic if (step % x.every == 0 if x.every else last)]

    def _run_chunk(
        self,
        step: int,
        chunk: range,
        statics: Values,
        feeds: Mapping[str, Feed],
        carried: Carried,
        span: Span,
        *,
        recompute: bool = False,
    ) -> tuple[Values, Carried]:
        """The recordings, and the carries afterwards."""
        values = statics | (noise.draw(self.noise, span, self._uniform) if self.noise else {})
        carried = dict(carried)
        for node in self._clocks:
            steps = torch.arange(step + chunk.start, step + chunk.stop, device=span.device)
            late = (steps >= FIRST_LATE_STEP).to(span.dtype).view(-1, *[1] * len(node.shape))
            values[node] = late.expand(-1, *concrete(node.shape, span.batch))
        for name, feed in feeds.items():
            if callable(feed) and (node := self.graph.values[name]) in self.inputs:
                values[node] = feed(chunk)
        everything = range(len(self.stages))
        if recompute:
            size = math.isqrt(len(self.stages)) + 1
            for some in (everything[k : k + size] for k in everything[::size]):
                values, carried = self._run_recomputed(some, values, carried, span)
        else:
            self._run_stages(everything, values, carried, span)
        return {node: _recording(node, values[node], span.steps) for node in self._wanted}, carried

    def _run_on_copies(
        self,
        step: int,
        chunk: range,
        statics: Values,
        feeds: Mapping[str, Feed],
        carried: Carried,
        span: Span,
    ) -> tuple[Values, Carried]:
        """`_run_chunk` in a way that can be redone."""
        return self._run_chunk(step, chunk, statics, feeds, self._with_copies(carried), span)

    def _with_copies(self, carried: Carried) -> Carried:
        return carried | {c.name: carried[c.name].clone() for c in self.learned}

    def _run_stages(self, some: range, values: Values, carried: Carried, span: Span) -> None:
        for k in some:
            self.stages[k].run(values, carried, span)
            for node in self._expired[k]:
                del values[node]

    def _run_recomputed(
        self, some: range, values: Values, carried: Carried, span: Span
    ) -> tuple[Values, Carried]:
        """Keep only what the stages begin with, and run them again in the backward pass."""

        def run(*_: Tensor) -> tuple[Values, Carried]:
            # A kernel may write over a spare input, which the second pass needs as it was.
            spare = {
                x: values[x].clone() for k in some for x in self.stages[k].part.spare if x in values
            }
            results = values | spare, self._with_copies(carried)
            self._run_stages(some, *results, span)
            return results

        def contexts() -> tuple[Any, Any]:
            return nullcontext(), BuffersAsNow(self._chunks.modules)

        return checkpoint(run, *values.values(), use_reentrant=False, context_fn=contexts)

    def _between_steps(self, due: list[Periodic], carried: Carried) -> None:
        """Write what has been learned to the network's tensors, and call what is due."""
        tensors = self.graph.tensors
        with torch.no_grad():
            for carry in self.learned:
                home, value = tensors[carry.name](), carried[carry.name]
                if not (has_values(value) and value.data_ptr() == home.data_ptr()):
                    home.copy_(value)
            for each in due:
                each.function(*(tensors[name]() for name in each.variables))


def _recording(node: Node, value: Tensor, steps: int) -> Tensor:
    """A chunk of a recorded value, which shares no memory with an input or a parameter."""
    if not node.varying:
        value = value.expand(steps, *value.shape)
    fresh = node.varying and node.op is not INPUT
    return value if fresh else value.clone(memory_format=torch.contiguous_format)


def _scheduled(
    graph: Graph, record: Sequence[str], engine: str, target: Target | str, replayed: bool
) -> tuple[Graph, list[Scheduled]]:
    """The graph as the target runs it, and its parts."""

    def parts(graph: Graph) -> list[Scheduled]:
        wanted = dict.fromkeys(graph.values[name] for name in record)
        joins_all = not isinstance(target, str) and target.joins_all
        return schedule(
            graph, wanted, fuse=engine != "reference", joins_all=joins_all, replayed=replayed
        )

    scheduled = parts(graph)
    if isinstance(target, str) or not (norms := expansions(scheduled)):
        return graph, scheduled
    graph = graph.substituted(norms)
    return graph, parts(graph)


def _learning_in_place(
    graph: Graph, scheduled: list[Scheduled], wanted: Iterable[Node]
) -> list[Scheduled]:
    """Let parts change learned tensors in place, unless the run also reads them as they were."""
    carries = [carry for each in scheduled for carry in each.part.carries]
    statics = [
        *(x for each in scheduled for x in each.part.statics),
        *(x for x in wanted if not x.varying),
    ]
    readers = Counter(map(viewed, [*statics, *(carry.initial for carry in carries)]))
    own = {c.name for c in carries if c.name in graph.tensors and readers[viewed(c.initial)] == 1}
    return [
        each._replace(
            part=replace(each.part, learned=frozenset(c.name for c in each.part.carries) & own)
        )
        for each in scheduled
    ]


def _stage(scheduled: Scheduled, engine: str, target: Target | str, dtype: torch.dtype) -> Stage:
    part, mode, reason = scheduled
    if part.nodes[0].op is NORMALIZE:
        assert isinstance(target, Target)
        return Statistics(part, target)
    if mode is Mode.OVER_TIME:
        return OverTime(part, {} if isinstance(target, str) else target.shortcuts)
    if mode is Mode.BATCHED:
        if isinstance(target, str):
            return Batched(part, {}, {})
        return Batched(part, target.shortcuts, target.spike_shortcuts)
    if mode is Mode.KERNEL and not isinstance(target, str):
        return Fused(part, target, dtype, strict=engine == "fused")
    reason = reason or str(target)
    if engine == "fused":
        raise FusionError(
            f"{', '.join(part.owners)} cannot be fused: {reason}; with "
            'engine="auto", that part is stepped in PyTorch and the rest is fused'
        )
    return Stepped(part, reason)
