"""A program as text: its graph, how each part runs, and why."""

from collections import defaultdict
from collections.abc import Iterable

import torch

from spiking.backend.errors import FusionError
from spiking.backend.graph.nodes import Form, Node, Trait
from spiking.backend.graph.operations import NUMBER, STATE
from spiking.backend.run.batch_norm import Statistics
from spiking.backend.run.batched import Batched
from spiking.backend.run.fused import Fused
from spiking.backend.run.over_time import OverTime
from spiking.backend.run.program import Program, Stage
from spiking.backend.run.reference import Stepped
from spiking.backend.run.target import Target
from spiking.backend.schedule.derivatives import differentiate, influenced, is_trained
from spiking.backend.schedule.layout import narrows
from spiking.backend.schedule.part import Part
from spiking.backend.schedule.plan import StepPlan
from spiking.backend.schedule.sparsity import Visits

_EVENT_DRIVEN = ", event-driven where its input is sparse"


def explain(program: Program, *, operations: bool) -> list[str]:
    """The lines that describe each part, with or without its operations."""
    parts = [stage.part for stage in program.stages]
    nodes = [*program.statics.nodes, *(node for part in parts for node in part.nodes)]
    carries = [carry for part in parts for carry in part.carries]
    trained = influenced(nodes, carries, filter(is_trained, nodes))
    names = _Names(program)

    lines = []
    once = [node for node in program.statics.nodes if node.inputs]
    if once:
        owners = ", ".join(dict.fromkeys(node.owner for node in once))
        lines += ["", f"{owners}: once per run, being constant in time"]
        lines += names.listing(once) if operations else []
    for stage in program.stages:
        part = stage.part
        lines += ["", f"{', '.join(part.owners)}: {_manner(stage, trained)}"]
        if operations:
            lines += names.listing(node for node in part.nodes if node.op is not STATE)
            for carry in part.carries:
                if not names[carry.write].startswith(carry.name) or carry.delay > 1:
                    delay = f", {carry.delay} steps later" if carry.delay > 1 else ""
                    lines.append(f"    {carry.name} <- {names[carry.write]}{delay}")
    return lines


def manners(program: Program) -> dict[str, str]:
    """For each owner, in a few words, how its work runs."""
    found: dict[str, dict[str, None]] = defaultdict(dict)
    for stage in program.stages:
        fused = isinstance(stage, Fused) and not stage.fault
        manner = (
            "all steps at once"
            if isinstance(stage, Batched | Statistics | OverTime)
            else "fused"
            if fused
            else "stepped"
        )
        for node in stage.part.nodes:
            if node.op.form is not Form.VIEW:
                found[node.owner][manner] = None
    for node in program.statics.nodes:
        if node.op.form not in (Form.LEAF, Form.VIEW) and node.owner not in found:
            found[node.owner]["once per run"] = None
    for each in program.graph.periodic:
        found[each.owner]["between steps"] = None
    return {owner: ", ".join(each) for owner, each in found.items()}


def _manner(stage: Stage, trained: set[Node]) -> str:
    part = stage.part
    if isinstance(stage, Stepped):
        return "stepped in PyTorch" + (f", because {stage.reason}" if stage.reason else "")
    if isinstance(stage, Batched):
        sparse = any(node.op in stage.shortcuts for node in part.nodes)
        return "one call over all steps" + _EVENT_DRIVEN * sparse
    if isinstance(stage, OverTime):
        return "one convolution over time" + _EVENT_DRIVEN * bool(stage.shortcuts)
    if isinstance(stage, Statistics):
        return "statistics over all steps; the next kernel scales and shifts"
    assert isinstance(stage, Fused)
    if stage.fault:
        return f"stepped in PyTorch, because {stage.fault}"
    manner = f"fused, {_kernel(part, stage.target)}"
    inputs = (*part.sequences, *part.statics, *(carry.read for carry in part.carries))
    try:
        with torch.enable_grad():
            differentiate(part, [node for node in inputs if node in trained])
    except FusionError as error:
        return f"{manner}; but stepped in PyTorch while gradients are enabled, because {error}"
    return manner


def _kernel(part: Part, target: Target) -> str:
    plan = StepPlan(part)
    if plan.elementwise:
        return "one elementwise kernel that loops over time"
    notes = [target.manner(part)]
    products = [n for n in part.nodes if n.op.has(Trait.WEIGHTED)]
    if not all(map(narrows, products)):
        notes.append("products are event-driven")
    visits = {loop.visits for loop in plan.loops if loop.sweeps[0].synaptic}
    gated = any(loop.gates and loop.visits is Visits.UNSETTLED for loop in plan.loops)
    if Visits.ALL in visits:
        notes.append("every synapse is visited in every step")
    elif Visits.UNSETTLED in visits:
        cause = "a spike or a factor that is not zero" if gated else "a spike"
        notes.append(f"after {cause}, a neuron's synapses are visited until they stop changing")
    elif visits:
        notes.append("only the synapses of neurons that fire are updated")
    return "; ".join(notes)


class _Names:
    """Names for nodes: those that the network gave them, and numbers for the rest."""

    def __init__(self, program: Program) -> None:
        graph = program.graph
        self._names = {carry.read: name for name, carry in graph.carries.items()}
        for name, node in graph.values.items():
            self._names.setdefault(node, f"{name}[updated]" if name in graph.carries else name)
        self._count = 0

    def __getitem__(self, node: Node) -> str:
        if node.op is NUMBER:
            return f"{node.options['value']:.6g}"
        if node not in self._names:
            self._count += 1
            self._names[node] = node.options.get("name") or f"%{self._count}"
        return self._names[node]

    def listing(self, nodes: Iterable[Node]) -> list[str]:
        lines = []
        for node in nodes:
            operands = ", ".join(self[x] for x in node.inputs)
            shape = f"  {node.shape}" if node.shape else ""
            lines.append(f"    {self[node]} = {node.op.name}({operands}){shape}")
        return lines
