"""Writes the updates that visit only some synapses, as `schedule.sparsity` has proved they may.

Each outer product of an update has a pass of its own, over the synapses between its events. A
synapse at which several are not zero belongs to the first of those, so it is updated only once.
"""

from collections.abc import Sequence
from contextlib import nullcontext

from spiking.backend.cuda.write.places import Places, edge_tile
from spiking.backend.cuda.write.source import Array, Role, call
from spiking.backend.cuda.write.sweeps import flat_tiles, title_of, write_rows, write_whole
from spiking.backend.cuda.write.tiles import Tile
from spiking.backend.graph.nodes import Node, factors, is_outer
from spiking.backend.schedule.layout import Space
from spiking.backend.schedule.loops import Loop
from spiking.backend.schedule.sparsity import Visits
from spiking.backend.shapes import BATCH, per_sample, sample_size


def write_loop(at: Places, loop: Loop) -> None:
    space = loop.sweeps[0].space
    by_edges = loop.follows_list and loop.visits.only_active
    if not by_edges and (loop.visits is Visits.ALL or space.rows == 1):
        for sweep in loop.sweeps:
            write_whole(at, sweep)
        return
    axis = space.lanes if by_edges else space.rows
    with at.source.stage(title_of(loop.nodes), axis, per_sample=loop.per_sample) as stretch:
        if by_edges:
            _along_edges(at, loop, *stretch)
        elif loop.visits is Visits.UNSETTLED:
            _whole_rows(at, loop, *stretch)
        else:
            _between_events(at, loop, *stretch)


def _whole_rows(at: Places, loop: Loop, first: str, last: str) -> None:
    """Visit those that a gate opens, all in the first step, and any that have not settled."""
    source, rows = at.source, loop.sweeps[0].space.rows
    settles = loop.visits is Visits.UNSETTLED
    causes = [*loop.gates, *(factors(x)[0] for x in loop.nodes if settles and is_outer(x))]
    unsettled = Array(Role.UNSETTLED, loop.nodes[0], (BATCH, rows) if loop.per_sample else (rows,))
    events, count = at.event_list(rows), source.assign("0")
    with flat_tiles(source, first, last):
        tests = [_is_event(at, x) for x in causes]
        touched = chosen = source.assign(" | ".join(tests) or "i < 0")
        if loop.visits is not Visits.ACTIVE:
            chosen = f"{chosen} | (i * 0 + now == 0)"
        if settles:  # A row that has been touched is visited once more, idle.
            marks = at.address(unsettled, "i", own=True)
            chosen = source.assign(f"{chosen} | (tl.load({marks}, inside, 0) != 0)")
            source.line(f"tl.store({marks}, {touched}.to(tl.int32), inside)", writes=True)
        source.line(f"{count} = append({events}, {count}, i, ({chosen}) & inside)", writes=True)
    with source.block(f"for e0 in range(0, {count}, ROWS)"):
        source.line(f"j, in_rows = take_events({events}, e0, {count}, ROWS)")
        changed = source.assign("j < 0") if settles else ""
        for sweep in loop.sweeps:
            with source.each_sample(sweep.space.per_sample):
                write_rows(at, sweep, changed=changed)
        if settles:
            marks = at.address(unsettled, "j", own=True)
            source.line(f"tl.store({marks}, 1, {changed})", writes=True)


def _is_event(at: Places, x: Node) -> str:
    """For a value that has one element for each row, or one for all."""
    by_row = sample_size(x.shape) > 1
    return call("is_event", *at.samples_of(x, own=by_row), "i" if by_row else "i * 0", "inside")


def _between_events(at: Places, loop: Loop, first: str, last: str) -> None:
    source, outers = at.source, list(filter(is_outer, loop.nodes))
    after_first = loop.visits is Visits.ACTIVE_AFTER_FIRST
    if after_first or loop.gates:
        with nullcontext() if loop.gates else source.block("if now == 0"):
            _whole_rows(at, loop, first, last)
    for k, node in enumerate(outers):
        post, pre = factors(node)
        with source.block("if now > 0") if after_first else nullcontext():
            rows, row_count = at.list_events(post, first, last, own=True)
            with source.block(f"if {row_count} > 0"):
                lanes, lane_count = at.list_events(pre, "0", at.size(pre))
                with source.block(f"for e0 in range(0, {row_count}, ROWS)"):
                    source.line(f"j, in_rows = take_events({rows}, e0, {row_count}, ROWS)")
                    with source.block(f"for i0 in range(0, {lane_count}, COLUMNS)"):
                        source.line("e = i0 + tl.arange(0, COLUMNS)[None, :]")
                        source.line(f"in_lanes = e < {lane_count}")
                        source.line(f"i = tl.load({lanes} + e, in_lanes, 0)")
                        source.line("inside = in_rows & in_lanes")
                        _claim(Tile(at, loop.sweeps[0]), outers[: k + 1], loop.gates)


def _along_edges(at: Places, loop: Loop, first: str, last: str) -> None:
    source, [sweep], outers = at.source, loop.sweeps, list(filter(is_outer, loop.nodes))
    reasons = ["(now == 0)"] * (loop.visits is Visits.ACTIVE_AFTER_FIRST)
    reasons += (f"(tl.load({at.address(gate)}) != 0)" for gate in loop.gates)
    if reasons:
        everywhere = source.assign(" | ".join(reasons))
        with source.block(f"if {everywhere}"), flat_tiles(source, first, last):
            Tile(at, sweep).write()
    for k in range(len(outers)):
        with source.block(f"if not {everywhere}") if reasons else nullcontext():
            _edges_of_events(at, Tile(at, sweep), outers[: k + 1])


def _edges_of_events(at: Places, tile: Tile, outers: Sequence[Node]) -> None:
    """The pass of the last of some outer products. The members of a team take turns."""
    source, (post, pre, sources, targets) = at.source, outers[-1].inputs
    starts, ids = at.sorted_edges((sources, pre), (targets, post))
    neurons = max(sample_size(pre.shape), sample_size(post.shape))
    events, (rows, columns) = at.event_list(neurons), edge_tile(sources, neurons)
    *of_pre, samples = at.samples_of(pre)
    sides = *of_pre, at.size(pre), *at.samples_of(post)[:2], at.size(post)
    listing = call("list_cheaper_side", events, *sides, samples, starts, "BLOCK")
    count = source.assign(listing, writes=True)
    turns = (f"member * {rows}", count, f"members * {rows}") if source.team else (0, count, rows)
    with source.block(f"for e0 in {call('range', *turns)}"):
        source.line(f"j, in_rows = take_events({events}, e0, {count}, {rows})")
        source.line(f"begin, degree = edges_of({starts}, j, in_rows)")
        with source.block(f"for i0 in range(0, tl.max(degree), {columns})"):
            source.line(f"i, inside = take_edges({ids}, begin, degree, i0, {columns})")
            tile.is_own = False
            _claim(tile, outers, ())


def _claim(tile: Tile, outers: Sequence[Node], gates: Sequence[Node]) -> None:
    """Write a tile for the synapses that belong to the last of some outer products."""
    *earlier, own = map(tile.compute, outers)
    earlier += (tile.loaded(x, Space(per_sample(x.shape), sample_size(x.shape), 1)) for x in gates)
    tests = [f"({own} != 0)", *(f"(tl.where(inside, {x}, 0) == 0)" for x in earlier)]
    tile.source.line(f"inside = inside & {' & '.join(tests)}")
    tile.write()
