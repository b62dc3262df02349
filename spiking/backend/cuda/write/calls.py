"""CUDA's registry of routines: how to write the stages of each operation that has one.

These operations work on whole values in memory. One that is missing here is left to PyTorch.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

from spiking.backend.cuda.write.places import Places, edge_tile
from spiking.backend.cuda.write.source import Role, call
from spiking.backend.cuda.write.sweeps import flat_tiles
from spiking.backend.graph.nodes import Node, Operation, Trait
from spiking.backend.graph.operations import OPERATIONS
from spiking.backend.shapes import sample_shape, sample_size

Writer = Callable[[Places, Node], None]
ROUTINES: dict[Operation, Writer] = {}


def _writes(*operations: str) -> Callable[[Writer], Writer]:
    def register(writer: Writer) -> Writer:
        ROUTINES.update({OPERATIONS[name]: writer for name in operations})
        return writer

    return register


def _stage(at: Places, node: Node, divided: Node) -> AbstractContextManager[tuple[str, str]]:
    """One for each sample, in which programs divide the elements of some value."""
    return at.source.stage(node.op.name, sample_size(divided.shape), per_sample=True)


def _make(at: Places, node: Node, function: str, *arguments: object) -> None:
    """Call a routine that makes the program's own stretch of a value."""
    at.source.line(call(function, at.address(node, own=True), *arguments), writes=True)


@_writes("mat_mult", "mat_mult_weight")
def _product(at: Places, node: Node) -> None:
    """Fixed weights are transposed, to be read along their rows. Learned ones stay as they are."""
    x, weights = node.inputs[0], at.array(node.inputs[1])
    transposes = node.op.has(Trait.TRANSPOSES)
    if transposes and weights.role is Role.STATIC:
        weights, transposes = weights._replace(role=Role.TRANSPOSED), False
    strides = (1, at.size(x)) if transposes else (at.size(node), 1)
    with _stage(at, node, node) as stretch:
        events = at.list_events(x, "0", at.size(x), weights=weights)
        operands = at.address(x), at.address(weights, own=transposes)
        _make(at, node, "sum_rows", *operands, *strides, *events, *stretch, "DEPTH", "BLOCK")


@_writes("spread")
def _spread(at: Places, node: Node) -> None:
    x, weights, sources, targets = node.inputs
    if not at.scatters:
        with _stage(at, node, node) as stretch:
            edges = at.index(sources, x), *at.sorted_edges((targets, node))
            tile = edge_tile(sources, sample_size(node.shape))
            _make(at, node, "collect", at.address(x), at.address(weights), *edges, *stretch, *tile)
        return
    with _stage(at, node, node) as stretch, flat_tiles(at.source, *stretch):
        at.source.line(f"tl.store({at.address(node, 'i', own=True)}, 0, inside)", writes=True)
    with _stage(at, node, x) as stretch:
        events = at.list_events(x, *stretch, weights=at.array(weights))
        operands = at.address(node), at.address(x), at.address(weights)
        edges = at.index(targets, node), *at.sorted_edges((sources, x))
        tile = edge_tile(sources, sample_size(x.shape))
        at.source.line(call("scatter", *operands, *edges, *events, *tile), writes=True)


@_writes("gather")
def _gather(at: Places, node: Node) -> None:
    x, index = node.inputs
    with _stage(at, node, node) as stretch:
        _make(at, node, "gather", at.address(x), at.index(index, x), *stretch, "BLOCK")


@_writes("shift")
def _shift(at: Places, node: Node) -> None:
    with _stage(at, node, node) as stretch:
        operands = map(at.address, node.inputs)
        _make(at, node, "shift_history", *operands, at.size(node.inputs[1]), *stretch, "BLOCK")


@_writes("filter")
def _filter(at: Places, node: Node) -> None:
    sizes = map(at.source.size, sample_shape(node.inputs[0].shape))
    with _stage(at, node, node) as stretch:
        operands = map(at.address, node.inputs)
        _make(at, node, "filter_history", *operands, *sizes, *stretch, "DEPTH", "BLOCK")


@_writes("push")
def _push(at: Places, node: Node) -> None:
    """The window slides along its array, so only the newest values have to be stored."""
    new = node.inputs[1]
    with _stage(at, node, new) as stretch:
        ends = at.address(node, f"{at.size(node)} - {at.size(new)}"), at.address(new, own=True)
        at.source.line(call("excerpt", *ends, at.size(new), 0, *stretch, "BLOCK"), writes=True)


@_writes("excerpt")
def _excerpt(at: Places, node: Node) -> None:
    [x], start = node.inputs, at.source.size(node.options["start"])
    with _stage(at, node, node) as stretch:
        _make(at, node, "excerpt", at.address(x), at.size(x), start, *stretch, "BLOCK")
