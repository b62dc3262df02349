"""Blocks and networks as one operator of PyTorch's, for `torch.compile` and `torch.export`.

The operator is given the module's key and all its tensors, and runs the module with those. What the
backward pass needs depends on the spikes, so it cannot be among the results. It stays here, as an
ordinary autograd graph, for as long as the *ticket* lives that the operator returns instead.

Importing this file loads much of `torch.compile`, so that is left until it is needed.
"""

import itertools
import secrets
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from spiking.backend.cache import digest
from spiking.backend.internals import keeps_graph
from spiking.network import compiled
from spiking.network.assembly import Component, name_parts
from spiking.network.connection import Learner
from spiking.network.neuron_group import NeuronGroup
from spiking.network.numbered import MODULES
from spiking.network.scope import current_scope

_PROCESS = secrets.token_hex(8)
#: An exported program may outlive all other references to its module.
_exported: dict[str, nn.Module] = {}


class _Recorded(NamedTuple):
    """A forward pass that is waiting for its backward pass."""

    results: list[Tensor]
    leaves: list[Tensor]


_recorded: dict[int, _Recorded] = {}
_tickets = itertools.count()


@torch.compiler.assume_constant_result
def ends_of(number: str) -> tuple[tuple[str, ...], tuple[str, ...]] | None:
    """The paths of a network's inputs and readouts; None if it cannot be an operator."""
    network = MODULES[number]
    name_parts(network)
    inputs, outputs = compiled.ends_of(network)
    learns = (
        isinstance(x, Learner) or (isinstance(x, NeuronGroup) and x.model.learned())
        for x in network.modules()
    )
    return None if any(learns) or not outputs else (tuple(inputs), tuple(outputs))


@torch.compiler.assume_constant_result
def _key(number: str) -> str:
    """It tells modules apart in PyTorch's caches on disk, and in saved programs."""
    module = MODULES[number]
    if torch.compiler.is_exporting():
        _exported[number] = module
        return f"{number} in {_PROCESS}"
    return f"{number} as {digest(repr(module).encode())}"


@torch.compiler.assume_constant_result
def _changing(number: str) -> tuple[int, ...]:
    """The positions of those buffers that a call may change, such as running statistics."""
    module = MODULES[number]
    plain = (x for x in module.modules() if not isinstance(x, Component) and x.training)
    own = {id(buffer) for x in plain for buffer in x.buffers(recurse=False)}
    return tuple(k for k, x in enumerate(module.buffers()) if id(x) in own)


def call(module: Any, inputs: list[Tensor], options: list[int]) -> list[Tensor]:
    """`module.flat_forward`, as the tracing tools are to see it."""
    parameters, buffers = list(module.parameters()), list(module.buffers())
    modes, changing = [x.training for x in module.modules()], list(_changing(module._number))
    tensors = [*inputs, *parameters, *buffers]
    wants = [x.requires_grad and torch.is_grad_enabled() for x in tensors]
    # The empty tensor keeps two calls that look alike from being merged: they may draw numbers.
    *results, _ = _forward(
        _key(module._number), tensors, torch.empty(1), options, modes, wants, changing
    )
    outputs = len(results) - len(changing)
    for k, value in zip(changing, results[outputs:], strict=True):
        buffers[k].copy_(value.detach())
    return results[:outputs]


def _module_of(key: str) -> Any:
    number, how, where = key.split()
    if number not in MODULES or (how == "in" and where != _PROCESS):
        raise RuntimeError(
            "this program runs a block or network of the process that exported it; for one that "
            'stands alone, export with engine="reference"'
        )
    return MODULES[number]


@contextmanager
def _lent(module: Any, tensors: Sequence[Tensor], modes: Sequence[bool]) -> Iterator[list[Tensor]]:
    """The module with the last of these tensors, and in these modes. Gives those before them."""
    own, modules = [*module.parameters(), *module.buffers()], list(module.modules())
    count = len(tensors) - len(own)
    if len(modules) != len(modes) or count < 0:
        raise RuntimeError("the module has been changed since it was exported; export it again")
    lent = {id(old): new for old, new in zip(own, tensors[count:], strict=True)}
    tables = [(table, dict(table)) for x in modules for table in (x._parameters, x._buffers)]
    before = [x.training for x in modules]
    try:
        for table, old in tables:
            table.update({name: lent[id(x)] for name, x in old.items() if x is not None})
        for each, mode in zip(modules, modes, strict=True):
            vars(each)["training"] = mode
        yield list(tensors[:count])
    finally:
        for table, old in tables:
            table.update(old)
        for each, mode in zip(modules, before, strict=True):
            vars(each)["training"] = mode


def _address(x: Tensor) -> int:
    return x.untyped_storage().data_ptr()


@torch.library.custom_op("spiking::run", mutates_args=())
def _forward(
    key: str,
    tensors: list[Tensor],
    nonce: Tensor,
    options: list[int],
    modes: list[bool],
    wants: list[bool],
    changing: list[int],
) -> list[Tensor]:
    """The results, the new values of the buffers that are `changing`, and the ticket."""
    if current_scope():
        raise RuntimeError("run needs the module itself, not its compiled or exported form")
    module = _module_of(key)
    if " in " in key:  # An exported program may be trained, whatever its example wanted.
        wants = [x.requires_grad for x in tensors]
    # Compiled code reuses the memory of what it takes to be dead, so the graph must not keep that.
    borrowed, kept = {_address(x) for x in tensors if not isinstance(x, nn.Parameter)}, set()

    def keep(x: Tensor) -> Tensor:
        x = x.detach().clone() if _address(x) in borrowed else x.detach()
        kept.add(_address(x))
        return x

    first = len(tensors) - len([*module.buffers()])
    # Leaving inference mode turns autograd on again, which within an operator is off.
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(any(wants)),
        torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x),
    ):
        leaves = [_leaf(x, wanted) for x, wanted in zip(tensors, wants, strict=True)]
        for k in changing:
            leaves[first + k] = leaves[first + k].clone()
        with _lent(module, leaves, modes) as inputs:
            results = module.flat_forward(inputs, options)
            buffers = [*module.buffers()]
    _refuse_outside_tensors(results, leaves)
    ticket = np.array([next(_tickets)])
    if any(wants):
        _recorded[int(ticket[0])] = _Recorded(results, leaves)
        weakref.finalize(ticket, _recorded.pop, int(ticket[0]), None)
    taken = {*kept, *map(_address, tensors)}
    fresh = _unshared([*results, *(buffers[k] for k in changing)], taken)
    return [*fresh, torch.from_numpy(ticket)]


def _leaf(x: Tensor, wanted: bool) -> Tensor:
    if x.is_inference():
        return x.clone()
    return x.detach().requires_grad_(wanted) if wanted or x.requires_grad else x


def _unshared(tensors: Sequence[Tensor], taken: set[int]) -> list[Tensor]:
    """An operator's results must not share memory with anything else."""
    found = []
    for x in tensors:
        found.append(
            x.detach().clone() if _address(x) in taken or x.storage_offset() else x.detach()
        )
        taken.add(_address(x))
    return found


def _refuse_outside_tensors(results: Sequence[Tensor], leaves: Sequence[Tensor]) -> None:
    pending, seen, known = [x.grad_fn for x in results], set[Any](), {*map(id, leaves)}
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += (each for each, _ in node.next_functions)
            if hasattr(node, "variable") and id(node.variable) not in known:
                raise RuntimeError(
                    "a tensor that wants a gradient is no parameter of its block or network, so "
                    "torch.compile cannot give it one; register it there, or do not compile"
                )


@_forward.register_fake
def _(
    key: str,
    tensors: list[Tensor],
    nonce: Tensor,
    options: list[int],
    modes: list[bool],
    wants: list[bool],
    changing: list[int],
) -> list[Tensor]:
    module = _module_of(key)
    with _lent(module, tensors, modes) as inputs:
        results, buffers = module.flat_examples(inputs, options), [*module.buffers()]
    ticket = torch.empty(1, dtype=torch.int64, device="cpu")
    return [*results, *(torch.empty_like(buffers[k]) for k in changing), ticket]


@torch.library.custom_op("spiking::run_backward", mutates_args=())
def _backward(
    ticket: Tensor, gradients: list[Tensor], wanted: list[int], like: list[Tensor]
) -> list[Tensor]:
    """The gradients of the tensors at the positions `wanted`, laid out as those of `like` are."""
    recorded = _recorded.get(int(ticket))
    if recorded is None or not all(recorded.leaves[k].requires_grad for k in wanted):
        raise RuntimeError("this program was made without gradients; compile the module itself")
    pairs = [(x, g) for x, g in zip(recorded.results, gradients, strict=True) if x.requires_grad]
    leaves, retain = [recorded.leaves[k] for k in wanted], keeps_graph()
    with torch.inference_mode(False), torch.no_grad():
        found: Sequence[Any] = [None] * len(leaves)
        if pairs:
            results, given = zip(*pairs, strict=True)
            found = torch.autograd.grad(results, leaves, given, retain, allow_unused=True)
    laid_out = [
        x.zero_() if g is None else g if g.stride() == x.stride() else x.copy_(g)
        for g, x in zip(found, map(torch.empty_like, like), strict=True)
    ]
    return _unshared(laid_out, {*map(_address, (*gradients, *like))})


@_backward.register_fake
def _(
    ticket: Tensor, gradients: list[Tensor], wanted: list[int], like: list[Tensor]
) -> list[Tensor]:
    return [torch.empty_like(x) for x in like]


def _setup(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    _, tensors, _, *lists, changing = inputs
    ctx.save_for_backward(output[-1])
    ctx.results, ctx.count = len(output) - len(changing) - 1, len(tensors)
    ctx.wanted = [k for k, x in enumerate(tensors) if x.requires_grad]
    # Only their shapes are kept, since saving an input would keep its memory.
    ctx.like = [(x.shape, x.stride(), x.dtype, x.device) for x in tensors if x.requires_grad]
    ctx.rest = [None if each else [] for each in (*lists, changing)]


def _differentiate(ctx: Any, gradients: Sequence[Tensor]) -> tuple[Any, ...]:
    like = [
        torch.empty_strided(shape, strides, dtype=dtype, device=device)
        for shape, strides, dtype, device in ctx.like
    ]
    found = _backward(ctx.saved_tensors[0], list(gradients[: ctx.results]), ctx.wanted, like)
    by_position = dict(zip(ctx.wanted, found, strict=True))
    return None, [by_position.get(k) for k in range(ctx.count)], None, *ctx.rest


_forward.register_autograd(_differentiate, setup_context=_setup)
