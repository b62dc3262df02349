"""A number for each block and network, by which an operator of PyTorch's can find it again."""

import itertools
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import nn

MODULES: WeakValueDictionary[str, Any] = WeakValueDictionary()
_numbers = itertools.count()
#: From PyTorch 2.7 on. Version 2.4, for one, merges calls of an operator that draws random numbers.
HAS_OPERATOR = hasattr(torch.compiler, "is_exporting")


class Numbered(nn.Module):
    """A module that `custom_op` can run. A copy gets a number of its own."""

    _number: str

    def __init__(self) -> None:
        super().__init__()
        self._take_number()

    def _take_number(self) -> None:
        # It is text, since `torch.compile` would turn an integer that differs into a variable.
        number = vars(self)["_number"] = str(next(_numbers))
        MODULES[number] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._take_number()


def wants_operator(module: Any) -> bool:
    """Whether this call is being compiled or exported, by a tool that can keep it whole.

    ONNX cannot, and the reference engine is exported as the plain operations that it is.
    """
    if not (HAS_OPERATOR and torch.compiler.is_compiling()):
        return False
    return torch.compiler.is_dynamo_compiling() or not (
        module.engine == "reference" or torch.onnx.is_in_onnx_export()
    )


def holds_networks(module: object) -> bool:
    """Whether it is a block or a network, or a module with one in it."""
    return isinstance(module, nn.Module) and any(isinstance(x, Numbered) for x in module.modules())
