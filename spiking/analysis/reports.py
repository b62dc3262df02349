"""`summary` and `explain`: what a network, or a module with blocks, consists of and how it runs."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch import nn

from spiking.analysis.tables import table
from spiking.backend.errors import GraphError, suggest
from spiking.backend.randomness import Rehearsal
from spiking.convert.runs import StandIn
from spiking.layers.block import Block
from spiking.layers.modules import only_looking
from spiking.layers.neuron_layer import Recurrent
from spiking.network.assembly import Assembly, Component
from spiking.network.connection import Connection
from spiking.network.groups import Group
from spiking.network.network import Network
from spiking.network.neuron_group import NeuronGroup
from spiking.network.numbered import holds_networks
from spiking.network.scope import Scope, holders, plain_path
from spiking.network.state import names_in

_NOT_CALLED = "not called yet; pass an example input"
#: A path, a kind, a shape, the parameters and how it runs.
Row = tuple[str, str, str, Iterable[nn.Parameter], str]


def explain(
    module: nn.Module,
    x: Any = None,
    *,
    record: str | Iterable[str] = (),
    operations: bool = True,
    **options: Any,
) -> str:
    """`Network.explain` for each block and network in a module.

    Args:
        x, options: For a call that shows the blocks their shapes, and changes nothing. Without
            one, each block has those of its latest call.
    """
    sections, known = [], list[str]()
    for holder, path in _shown(module, x, options).items():
        prefix = f"{path}." if path else ""
        networks = holder.latest_networks() if isinstance(holder, Block) else [holder]
        title = f"{path}: " if path else ""
        for network in networks:
            names = {prefix + name: name for name in network.compiled_form().names}
            known += names
            own = [names[name] for name in names_in(record) if name in names]
            sections.append(title + network.explain(record=own, operations=operations))
        if not networks and not all(map(holds_networks, holder.children())):
            sections.append(f"{title}Block: {_NOT_CALLED}")
    for name in names_in(record):
        if name not in known:
            raise GraphError(f"cannot record {name!r}; {suggest(str(name), known)}")
    return "\n\n".join(sections)


def summary(net: nn.Module, x: Any = None, **options: Any) -> str:
    """Each part's kind, shape and number of parameters, and how it runs. Shared ones count once.

    It takes a network, or a module that holds blocks or networks; x is as for `explain`.
    """
    _shown(net, x, options)
    rows, seen = [["Part", "Kind", "Shape", "Parameters", "Runs"]], set[nn.Parameter]()
    for path, kind, shape, parameters, manner in _rows(net, "", set()):
        own = {*parameters} - seen
        seen |= own
        rows.append([plain_path(path), kind, shape, f"{sum(x.numel() for x in own):,}", manner])
    total = sum(x.numel() for x in net.parameters())
    return table([*rows, ["Total", "", "", f"{total:,}", ""]], numeric={3})


def _shown(module: nn.Module, x: Any, options: dict[str, Any]) -> dict[Any, str]:
    """Its blocks and networks, once they have seen x."""
    found = holders(module)
    if x is not None:
        with only_looking(module), Rehearsal():
            Scope(module, None, ()).call(x, **options)
    return found


def _rows(module: nn.Module, path: str, done: set[nn.Module]) -> Iterator[Row]:
    prefix = f"{path}." if path else ""
    if module in done:
        return
    done.add(module)
    if isinstance(module, Network):
        yield from _rows_of_network(module, prefix)
    elif isinstance(module, Block):
        yield from _rows_of_block(module, prefix, done)
    elif isinstance(module, StandIn):  # Its parameters are its block's.
        for name, block in module.named_children():
            yield from _rows(block, prefix + name, done)
    elif holds_networks(module):
        if own := [*module.parameters(recurse=False)]:
            yield path, _kind(module), "", own, "PyTorch"
        for name, child in module.named_children():
            yield from _rows(child, prefix + name, done)
    else:
        yield path, _kind(module), "", module.parameters(), "PyTorch"


def _rows_of_network(net: Network, prefix: str) -> Iterator[Row]:
    how = net.part_manners()
    for part in net.compiled_form().parts:
        is_leaf = isinstance(part, Group) or not isinstance(part, Assembly)
        inner = {
            x for each in part.children() if isinstance(each, Component) for x in each.parameters()
        }
        own = [x for x in part.parameters(recurse=is_leaf) if not (is_leaf and x in inner)]
        if own or is_leaf or part.path in how:
            path = (prefix + part.path).rstrip(".")
            yield path, _kind(part), _shape(part), own, how.get(part.path, "")


def _rows_of_block(block: Block, prefix: str, done: set[nn.Module]) -> Iterator[Row]:
    chains = block.latest_networks()
    parts = {name: chain[name] for chain in chains for name in chain.layer_names}
    how = {path: manner for chain in chains for path, manner in chain.part_manners().items()}
    for name, layer in block._modules.items():
        if layer is None or holds_networks(layer):
            yield from _rows(layer, prefix + name, done) if layer is not None else ()
            continue
        group = getattr(parts.get(name), "post_assembly", parts.get(name))
        shape = "" if group is None else _shape(group)
        if isinstance(layer, Recurrent):
            path, feedback = f"{name}.feedback", layer.feedback
            yield (
                prefix + path,
                _kind(feedback),
                shape,
                feedback.parameters(),
                how.get(path, _NOT_CALLED),
            )
        yield prefix + name, _kind(layer), shape, layer.parameters(), how.get(name, _NOT_CALLED)


def _kind(part: nn.Module) -> str:
    kind = type(part.model if isinstance(part, NeuronGroup) else part)
    return kind.__name__.removeprefix("Parametrized").removeprefix("_")


def _shape(part: Component) -> str:
    if isinstance(part, Connection):
        return f"{' and '.join(x.path for x in part.all_pre_groups())} -> {part.post_assembly.path}"
    return " x ".join(map(str, part.shape)) if isinstance(part, Group) else ""
