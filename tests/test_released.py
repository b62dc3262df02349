"""The two promises: what a release offered still works, and what it saved still opens."""

import json
import re
from pathlib import Path

import pytest
import safetensors.torch
import torch
from helpers import close
from released.networks import NETWORKS, carry_on
from released.surface import surface

import spiking as sp

FOLDERS = sorted(x.parent for x in (Path(__file__).parent / "released").glob("*/surface.json"))
CASES = [
    pytest.param(file.parent, name, id=f"{file.parent.name}-{name}")
    for folder in FOLDERS
    for file in sorted(folder.glob("*.pickle.pt"))
    for name in [file.name.partition(".")[0]]
]


def from_file(stem, name):
    return sp.load(f"{stem}.safetensors")


def into_a_new_network(stem, name):
    return sp.load(f"{stem}.safetensors", into=NETWORKS[name]())


def from_state_dict(stem, name):
    net = NETWORKS[name]()
    net.load_state_dict(torch.load(f"{stem}.state_dict.pt", weights_only=True), strict=True)
    return net


def from_pickle(stem, name):
    net, state = torch.load(f"{stem}.pickle.pt", weights_only=False)
    close(dict(state), dict(sp.load_state(f"{stem}.safetensors")), 0)
    return net


@pytest.mark.parametrize("engine", ["reference", "auto"])
@pytest.mark.parametrize("opened", [from_file, into_a_new_network, from_state_dict, from_pickle])
@pytest.mark.parametrize(("folder", "name"), CASES)
def test_what_was_saved_carries_on(folder, name, opened, engine):
    net, state = opened(folder / name, name), sp.load_state(folder / f"{name}.safetensors")
    net.engine = engine
    expected = safetensors.torch.load_file(path := folder / f"{name}.expected.safetensors")
    with safetensors.safe_open(path, "pt") as file:
        assert [key for key, _ in net.named_parameters()] == json.loads(file.metadata()["names"])
    found = carry_on(net, expected.pop("x"), state)
    # Gaussian noise is made in float32, whose last bit PyTorch rounds by the kind of processor.
    for key in [key for key in expected if "noise" in key]:
        close(found.pop(key), expected.pop(key), 1e-6)
    close(found, expected, 1e-5 if name == "diehl_cook" else 1e-9)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_every_public_name_still_takes_the_same_calls(folder):
    now = surface()
    for name, old in json.loads((folder / "surface.json").read_text(encoding="utf-8")).items():
        assert name in now
        if old is not None:
            positional = [each for each in old if each[1].startswith("POSITIONAL")]
            assert now[name][: len(positional)] == positional, name
            assert all(each in now[name] for each in old), name
            added = [each for each in now[name] if each not in old]
            assert all(kind.startswith("VAR") or default for _, kind, default in added), name


def test_a_new_member_is_described_or_marked_as_internal():
    """So that nothing becomes a promise by accident. A method's own docstring is not enough."""
    released = json.loads((FOLDERS[-1] / "surface.json").read_text(encoding="utf-8"))
    known = {name.rpartition(".")[2] for name in released} | {*dir(torch.nn.Sequential)}
    pages = (Path(__file__).parents[1] / "docs").rglob("*.md")
    manual = " ".join(x.read_text(encoding="utf-8") for x in pages if x.stem != "architecture")
    undescribed = set()
    for holder, _, member in (name.rpartition(".") for name in surface()):
        bases = getattr(getattr(sp, holder, None), "__mro__", ())
        described = " ".join([manual, *(base.__doc__ or "" for base in bases)])
        if member not in known and not re.search(rf"\b{member}\b", described):
            undescribed.add(f"{holder}.{member}")
    assert not undescribed


def test_the_recorded_networks_hold_every_built_in_part():
    text = b"".join(x.read_bytes() for folder in FOLDERS for x in folder.glob("*.pickle.pt"))
    bases = (torch.nn.Module, sp.NeuronModel, sp.Surrogate, sp.Encoder)
    for name in json.loads((FOLDERS[-1] / "surface.json").read_text(encoding="utf-8")):
        kind = getattr(sp, name, None)
        abstract = (*bases, sp.Connection, sp.Learner)
        if isinstance(kind, type) and issubclass(kind, bases) and kind not in abstract:
            assert f"\n{name}\n".encode() in text, name
