"""The mark of what the package's own files need of a public class, but its users do not.

Such a member has no underscore, as several files use it. Yet it is not part of the interface: the
reference leaves it out, and any release may change it.
"""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

_NOTICE = "Internal: any release may change it."
_T = TypeVar("_T")
_Method = TypeVar("_Method", bound=Callable[..., Any])

#: The type of such an attribute, as in `other_pre: Internal[tuple[Group, ...]]`.
Internal = Annotated[_T, _NOTICE]


def internal(method: _Method) -> _Method:
    """Mark a method, and so all that override it. Only its docstring changes."""
    method.__doc__ = f"{inspect.cleandoc(method.__doc__ or '')}\n\n{_NOTICE}".strip()
    return method


def is_internal(kind: type, name: str) -> bool:
    """Whether the class, or a base of it, has marked that member."""
    for base in kind.__mro__:
        member = vars(base).get(name)
        docstring = getattr(member, "fget", member).__doc__
        if _NOTICE in f"{docstring} {inspect.get_annotations(base).get(name)}":
            return True
    return False
