"""Handwritten digits: the sample in the package, or all of MNIST."""

from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class DemoError(Exception):
    """Something that the user can mend, said in one line."""


class Digits(NamedTuple):
    """Images, [n, 28, 28] from 0 to 1, and their labels."""

    images: Tensor
    labels: Tensor

    def to(self, device: torch.device) -> "Digits":
        return Digits(self.images.to(device), self.labels.to(device))


def load_digits() -> tuple[Digits, Digits]:
    """The shipped digits: 4,000 to train on, and the last fifth of each class to test on."""
    with (files("spiking.demo") / "digits.npz").open("rb") as file, np.load(file) as arrays:
        images, labels = torch.tensor(arrays["images"]) / 255, torch.tensor(arrays["labels"]).long()
    test = torch.arange(len(labels)) % 500 >= 400
    return Digits(images[~test], labels[~test]), Digits(images[test], labels[test])


def mnist(folder: Path, *, download: bool) -> tuple[Digits, Digits]:
    """The 60,000 training and 10,000 test digits under `folder`/MNIST/raw."""
    if not download and not (folder / "MNIST" / "raw").is_dir():
        problem = "has no MNIST/raw in it" if folder.is_dir() else "is not a folder"
        raise DemoError(f"{folder} {problem}; check --data, or add --download to fetch MNIST")
    try:
        from torchvision.datasets import MNIST
    except (ImportError, RuntimeError) as error:
        raise DemoError(
            f"--data needs a working torchvision ({_first_line(error)}); install the 'vision' "
            "extra, or run: pip install torchvision"
        ) from None
    try:
        train, test = (MNIST(folder, train=each, download=download) for each in (True, False))
    except Exception as error:  # torchvision has no error class of its own for a damaged file.
        mend = "check the connection and the folder" if download else "add --download to fetch it"
        raise DemoError(f"cannot read MNIST in {folder} ({_first_line(error)}); {mend}") from None
    return Digits(train.data / 255, train.targets), Digits(test.data / 255, test.targets)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
