"""The base of models, surrogates and encoders: plain descriptions that can be shared safely."""

import copy
import dataclasses
import inspect
from typing import Any, Self, dataclass_transform

from spiking.parameters.expression import Expression


@dataclass_transform(eq_default=False)
class Immutable:
    """A dataclass whose attributes are set once. Annotated class attributes are its arguments."""

    #: Whether its arguments may be parameter objects.
    _is_drawn_later = False

    def __init_subclass__(cls) -> None:
        annotations = inspect.get_annotations(cls)
        inherited: Any = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        for field in inherited:
            if field.name in vars(cls) and field.name not in annotations:
                raise TypeError(
                    f"{cls.__name__}.{field.name} needs a type annotation to replace the default"
                )
        if annotations or len(cls.__bases__) > 1:
            dataclasses.dataclass(cls, eq=False, repr=False)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, Expression) and not self._is_drawn_later:
                raise TypeError(
                    f"{name} of a {type(self).__name__} belongs to no one neuron, so it cannot be "
                    f"{value}; give a number"
                )
        self.check()

    def check(self) -> None:
        """Raise a `ValueError` if an argument is out of range. Override it."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(
                f"a {type(self).__name__} cannot be changed, as networks may share it; make a new "
                "one, or change a group's copy with group.set(...)"
            )
        super().__setattr__(name, value)

    def _replace(self, **changes: Any) -> Self:
        """A copy with other values, which are not checked."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def __repr__(self) -> str:
        cls = type(self)
        shown = (
            f"{name}=<{tuple(value.shape)}>"
            if hasattr(value, "__len__") and hasattr(value, "shape")
            else f"{name}={value!r}"
            for name, value in vars(self).items()
            if not name.startswith("_") and repr(value) != repr(getattr(cls, name, ...))
        )
        return f"{cls.__name__}({', '.join(shown)})"
