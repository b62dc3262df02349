"""Optional dependencies, which are imported when they are first needed."""

import importlib
from typing import Any


def optional(module: str, extra: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'this needs {error.name}; run pip install "spiking-torch[{extra}]"', name=error.name
        ) from error
