"""Writes the loops that take a sweep's tile over all its elements."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from spiking.backend.cuda.write.places import Places
from spiking.backend.cuda.write.source import Array, Source
from spiking.backend.cuda.write.tiles import Tile, offset_of, terms_of
from spiking.backend.graph.nodes import Form, Node, Trait
from spiking.backend.schedule.axes import axes_between
from spiking.backend.schedule.loops import Loop
from spiking.backend.schedule.sweep import Sweep
from spiking.backend.shapes import per_sample, sample_size


def title_of(nodes: Iterable[Node]) -> str:
    return ", ".join(dict.fromkeys(node.op.name for node in nodes))


def write_whole(at: Places, sweep: Sweep) -> None:
    """A stage that visits every element. One with a total is not divided among programs."""
    source, space, copies = at.source, sweep.space, _copy_overwritten_factors(at, sweep)
    totals = [node for node in _reductions(sweep) if sample_size(node.shape) == 1]
    axis, tile = (space.rows, "ROWS, COLUMNS") if space.rows > 1 else (space.lanes, "BLOCK")
    stage = source.stage(
        title_of(sweep.nodes), axis, per_sample=Loop([sweep]).per_sample, divided=not totals
    )
    with stage as (first, last), source.each_sample(space.per_sample):
        sums = _start(source, totals, tile)
        if space.rows > 1:
            with source.block(f"for j0 in range({first}, {last}, ROWS)"):
                source.line("j = j0 + tl.arange(0, ROWS).to(tl.int64)[:, None]")
                source.line(f"in_rows = j < {last}")
                write_rows(at, sweep, totals=sums)
        else:
            with flat_tiles(source, first, last):
                Tile(at, sweep, sums=sums, copies=copies).write()
        for node, terms in sums.items():
            total = f"reduce_{node.op.name}({terms}, None)"
            source.line(f"tl.store({at.address(node)}, {total})", writes=True)
    for node in filter(at.plan.layout.reduces_some_axes, sweep.nodes):
        _reduce_some_axes(at, node)


def _reduce_some_axes(at: Places, node: Node) -> None:
    """A tile has a lane for each result, and goes down their terms."""
    source, axes = at.source, axes_between(node.inputs[0].shape, node.shape)
    kept = [(axis.small, axis.size, axis.large) for axis in axes if axis.small]
    reduced, count = [], 1
    for axis in (each for each in reversed(axes) if not each.small):
        reduced.append((count, axis.size, axis.large))
        count *= axis.size
    stage = source.stage(node.op.name, sample_size(node.shape), per_sample=per_sample(node.shape))
    with stage as stretch, flat_tiles(source, *stretch):
        [total] = _start(source, [node], "DEPTH, BLOCK").values()
        with source.block(f"for j0 in range(0, {source.size(count)}, DEPTH)"):
            source.line("j = j0 + tl.arange(0, DEPTH)[:, None]")
            exists = source.assign(f"(j < {source.size(count)}) & inside[None, :]")
            offsets = offset_of(source, "i[None, :]", kept), offset_of(source, "j", reduced)
            term = source.assign(f"tl.load({at.address(terms_of(node), *offsets)}, {exists}, 0)")
            source.line(
                f"{total} = tl.where({exists}, {node.op.kernel.format(total, term)}, {total})"
            )
        result = f"reduce_{node.op.name}({total}, 0)"
        source.line(f"tl.store({at.address(node, 'i', own=True)}, {result}, inside)", writes=True)


@contextmanager
def flat_tiles(source: Source, first: str, last: str) -> Iterator[None]:
    with source.block(f"for i0 in range({first}, {last}, BLOCK)"):
        source.line("i = i0 + tl.arange(0, BLOCK)")
        source.line(f"inside = i < {last}")
        yield


def write_rows(
    at: Places, sweep: Sweep, *, totals: Mapping[Node, str] | None = None, changed: str = ""
) -> None:
    """A sweep's work on the whole of the rows j."""
    source, lanes = at.source, sweep.space.lanes
    if lanes == 1:
        Tile(at, sweep, changed=changed).write()
        return
    by_row = [node for node in _reductions(sweep) if sample_size(node.shape) > 1]
    sums = _start(source, by_row, "ROWS, COLUMNS")
    with source.block(f"for i0 in range(0, {source.size(lanes)}, COLUMNS)"):
        source.line("i = i0 + tl.arange(0, COLUMNS)[None, :]")
        source.line(f"in_lanes = i < {source.size(lanes)}")
        source.line("inside = in_rows & in_lanes")
        Tile(at, sweep, sums={**sums, **(totals or {})}, changed=changed).write()
    for node, terms in sums.items():
        total = f"reduce_{node.op.name}({terms}, 1)[:, None]"
        source.line(f"tl.store({at.address(node, 'j', own=True)}, {total}, in_rows)", writes=True)


def _reductions(sweep: Sweep) -> list[Node]:
    """Those within a sample."""
    return [
        x for x in sweep.nodes if x.op.form is Form.REDUCTION and not x.op.has(Trait.OVER_BATCH)
    ]


def _start(source: Source, reductions: Iterable[Node], tile: str) -> dict[Node, str]:
    return {
        node: source.assign(f'tl.full([{tile}], float("{node.op.identity}"), real)')
        for node in reductions
    }


def _copy_overwritten_factors(at: Places, sweep: Sweep) -> dict[Node, Array]:
    """A list with as many edges as its group has neurons can share a sweep with their state."""
    written = {carry.read for carry in sweep.carries}
    factors = (x for node in sweep.nodes if node.op.form is Form.OUTER for x in node.inputs[:2])
    return {x: at.copy(x) for x in dict.fromkeys(factors) if at.plan.stored_as(x) in written}
