"""The stages of a step: how to write each, and what it touches when a team goes through it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import takewhile
from typing import NamedTuple

from spiking.backend.cpu.write.axes import common_row
from spiking.backend.cpu.write.calls import DIVIDED, ROUTINES, newest, write_news
from spiking.backend.cpu.write.lists import write_list_loop
from spiking.backend.cpu.write.matrices import MatrixLoop
from spiking.backend.cpu.write.places import Places
from spiking.backend.cpu.write.rows import RowByRow, large_and_small
from spiking.backend.cpu.write.vectors import VectorLoop
from spiking.backend.graph.nodes import Carry, Form, Node, Trait, factors
from spiking.backend.schedule.barriers import Access
from spiking.backend.schedule.loops import Loop
from spiking.backend.schedule.sparsity import Visits
from spiking.backend.shapes import per_sample, sample_size

#: The share of what only the first member touches. Any other is the size of the divided axis.
_FIRST_MEMBER = "the first member"


class Stage(NamedTuple):
    title: str
    write: Callable[[], None]
    accesses: Sequence[Access]


def stages_of(at: Places) -> Iterator[Stage]:
    loops, listed = at.plan.loops, set[Node]()
    for k, loop in enumerate(loops):
        # Lists of synapses that follow each other have their events found first, to wait only once.
        spreads = [each.nodes[0] for each in takewhile(_is_spread, loops[k:])]
        for x in (node.inputs[0] for node in spreads):
            # A carry's old and new values share their memory, but each has its own events.
            if (value := at.plan.source(x)) not in listed and value not in spreads:
                listed.add(value)
                own, news = newest(at, x), (at.plan.stored_as(x), "news")
                touched = [_access(at, x, own), Access(news, own, writes=True)]
                yield Stage("events", partial(write_news, at, x), touched)
        title = ", ".join(dict.fromkeys(node.op.name for node in loop.nodes))
        if loop.sweeps[0].is_routine:
            [node] = loop.nodes
            yield Stage(title, partial(_write_routine, at, node), [*_of_routine(at, node)])
            continue
        yield Stage(title, partial(_write_sweeps, at, loop), [*_of_sweeps(at, loop)])
        for node in filter(at.has_partial_sums, loop.nodes):
            touched = [Access((node, "partial"), None)]
            yield Stage("the members' totals", partial(_join_partial_sums, at, node), touched)


def _is_spread(loop: Loop) -> bool:
    op = loop.nodes[0].op
    return op.form is Form.EDGES and op.has(Trait.WEIGHTED)


def _write_routine(at: Places, node: Node) -> None:
    is_alone = at.source.team and node.op not in DIVIDED
    with at.source.block("if member == 0") if is_alone else nullcontext():
        ROUTINES[node.op](at, node)


def _write_sweeps(at: Places, loop: Loop) -> None:
    sweep = loop.sweeps[0]
    if loop.follows_list:
        write_list_loop(at, loop)
    elif sweep.space.rows > 1 or len(loop.sweeps) > 1 or loop.visits is not Visits.ALL:
        MatrixLoop(at, loop).write()
    elif row := common_row(at, large_and_small(at, sweep)):
        RowByRow(at, sweep, row).for_all_samples()
    else:
        VectorLoop(at, sweep).for_all_samples()


def _join_partial_sums(at: Places, node: Node) -> None:
    source, sums = at.source, at.partial_sums(node)
    with source.block(f"for b in range({'batch' if per_sample(node.shape) else 1})"):
        source.line(f"total = {sums}[b]")
        joined = node.op.kernel.format("total", f"{sums}[m * {sums}.stride + b]")
        source.line(f"for m in range(1, members): total = {joined}")
        source.line(f"{at.value(node)}[b] = total")


def _access(at: Places, x: Node, share: object, *, writes: bool = False) -> Access:
    """A window is one array, before and after its push."""
    x = at.plan.stored_as(x)
    return Access(at.plan.sliding[x].read if x in at.plan.sliding else x, share, writes)


def _of_routine(at: Places, node: Node) -> Iterator[Access]:
    if node.op not in DIVIDED:
        yield from (_access(at, x, _FIRST_MEMBER) for x in node.inputs)
        yield _access(at, node, _FIRST_MEMBER, writes=True)
        return
    x, other, *_ = node.inputs
    size = sample_size((other if node.op.has(Trait.SLIDES) else node).shape)
    yield _access(at, node, size, writes=True)
    if node.op.has(Trait.SLIDES):
        yield _access(at, other, size)
        return
    yield _access(at, x, None)
    yield _access(at, other, size if node.op.has(Trait.TRANSPOSES) else None)
    yield Access((at.plan.stored_as(x), "news"), None)


def _of_sweeps(at: Places, loop: Loop) -> Iterator[Access]:
    for sweep in loop.sweeps:
        by_rows = sweep.space.rows > 1
        size = sweep.space.rows if by_rows else sweep.space.lanes
        for node in sweep.nodes:
            if node.op.form is Form.OUTER:
                post, pre = factors(node) if by_rows else node.inputs[:2]
                yield from (_access(at, post, size if by_rows else None), _access(at, pre, None))
                continue
            for x in node.operands:
                seen, _ = sweep.sees(x, node)
                is_own = (seen.rows if by_rows else seen.lanes) == size
                yield _access(at, x, size if is_own and not at.plan.source(x).is_window else None)
            if at.has_partial_sums(node):
                yield Access((node, "partial"), size, writes=True)
            elif node.op.form is Form.REDUCTION:
                yield _access(at, node, size, writes=True)
        for node, target in sweep.stores:
            if isinstance(target, Carry) or target is None:
                yield _access(at, target.read if target else node, size, writes=True)
