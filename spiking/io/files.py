"""`save` and `load`: a network in one safetensors file."""

import hashlib
import json
import os
import secrets
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, overload

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from spiking.backend.randomness import Rehearsal
from spiking.io.reader import Reader, Unloadable
from spiking.io.recipes import registry
from spiking.io.writer import Writer
from spiking.network.hooks import has_user_hooks
from spiking.network.network import Network
from spiking.network.numbered import holds_networks
from spiking.network.state import State, require_state

#: The newest. It added modules that are no networks; a network is still written as version 1.
VERSION = 2
PathLike = str | os.PathLike[str]
Classes = Iterable[Callable[..., object]]
Module = TypeVar("Module", bound=nn.Module)


class FileError(ValueError):
    """A file cannot be loaded. The message names it, and the cause."""


def save(net: nn.Module, path: PathLike, state: State | None = None) -> None:
    """Write a network's structure and tensors, and perhaps a state to carry on from.

    If it fails or is killed, an earlier file at that path stays whole. It warns if `load` will not
    be able to make the network again by itself, or will leave something out.

    Of any other module that holds blocks or networks it writes the tensors, for `load(into=)`.
    """
    if not holds_networks(net):
        raise TypeError(
            "save takes a Network, or a module that holds a Block or a Network, and then a path; "
            f"not a {type(net).__name__}"
        )
    require_state(state)
    described = Writer(net, state)
    structure = json.dumps(described.structure, separators=(",", ":"))
    version = 1 if isinstance(net, Network) else 2
    metadata = {"format": "spiking", "version": str(version), "structure": structure}
    metadata["sha256"] = _digest(structure, described.tensors)
    _replace(Path(path), safetensors.torch.save(described.tensors, metadata))
    reader = Reader(json.loads(structure), described.tensors, registry(described.classes.values()))
    if isinstance(net, Network) and (obstacle := _obstacle(net, reader)):
        message = f"{path} is saved, but only load(path, into=net) will open it: {obstacle}"
        warnings.warn(message, stacklevel=2)
    if lost := _left_out(net):
        warnings.warn(f"{path} is saved without {', '.join(lost)}", stacklevel=2)


def _obstacle(net: Network, reader: Reader) -> str:
    """Why the network cannot be made again, even with its classes. Trying is the only sure test."""
    try:
        with Rehearsal(), warnings.catch_warnings(action="ignore"):
            again = reader.network()
    except Exception as error:  # A user's constructor can fail in any way.
        return str(error).removesuffix("; build the network yourself and pass it as into=")
    differing = sorted(net.state_dict().keys() ^ again.state_dict().keys())
    return f"its constructor makes a network that differs in {differing[0]!r}" if differing else ""


def _left_out(net: nn.Module) -> list[str]:
    hooks = [
        f"the hooks of {path or 'the network'!r}"
        for path, x in net.named_modules()
        if has_user_hooks(x)
    ]
    return [
        *hooks,
        *(repr(key) for key, x in net.state_dict().items() if not isinstance(x, Tensor)),
    ]


@overload
def load(path: PathLike, *, classes: Classes = (), into: None = None) -> Network: ...
@overload
def load(path: PathLike, *, classes: Classes = (), into: Module) -> Module: ...
def load(path: PathLike, *, classes: Classes = (), into: Any = None) -> Any:
    """The network that `save` wrote, on the CPU. Nothing that the file names is imported.

    Args:
        classes: Your own classes and functions that the network uses.
        into: A network or module built in the same way. It gets the tensors and positions.

    Raises:
        FileError: If the file is damaged, foreign or newer, or needs one of those two.
    """
    if into is not None and not holds_networks(into):
        raise TypeError(
            f"into must be a Network, or hold a Block or a Network; not a {type(into).__name__}"
        )
    with _opened(path, classes) as reader, torch.random.fork_rng(devices=[]):
        if into is None:
            return reader.network()
        reader.fill(into)
        return into


def load_state(path: PathLike) -> State | None:
    """The state that was saved with a network, or None if there was none."""
    with _opened(path, ()) as reader:
        return reader.state()


def _digest(structure: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(structure.encode())
    for key, x in sorted(tensors.items()):
        digest.update(f"{key} {str(x.dtype).removeprefix('torch.')} {list(x.shape)}".encode())
        if x.numel():
            digest.update(x.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _replace(path: Path, content: bytes) -> None:
    target = path.resolve()
    draft = target.with_name(f".spiking-{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, f"{error.strerror}; nothing was saved", str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _opened(path: PathLike, classes: Classes) -> Iterator[Reader]:
    known = registry(classes)
    Path(path).open("rb").close()  # A missing or unreadable file is the usual OSError.
    try:
        yield Reader(*_contents(path), known)
    except Unloadable as error:
        raise FileError(f"cannot load {path}: {error}") from None
    except Exception as error:  # Nonsense can fail in any constructor, in any way.
        cause = f"it refers to {error}, which it lacks" if isinstance(error, KeyError) else error
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else cause
        raise FileError(
            f"cannot load {path}, which is damaged: {cause}; restore it from a copy"
        ) from error


def _contents(path: PathLike) -> tuple[object, dict[str, Tensor]]:
    try:
        file = safetensors.safe_open(path, "pt")
    except safetensors.SafetensorError as error:
        raise Unloadable(
            f"it is truncated, or no safetensors file ({error}); pass one that spiking.save wrote"
        ) from None
    with file:
        metadata = file.metadata() or {}
        if metadata.get("format") != "spiking":
            raise Unloadable(
                "spiking.save did not write it; for weights alone, use load_state_dict"
            )
        if (version := int(metadata["version"])) > VERSION:
            raise Unloadable(
                f"it has the newer format version {version}, and this release reads up to "
                f"{VERSION}; upgrade spiking-torch"
            )
        tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    if version < 1 or _digest(metadata["structure"], tensors) != metadata["sha256"]:
        raise ValueError("its checksum is wrong")
    return json.loads(metadata["structure"]), tensors
