"""Keeps the members that are marked as internal out of the reference."""

from pkgutil import resolve_name
from typing import Any

import griffe

from spiking.network.internal import is_internal


class LeaveOutInternal(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **others: Any) -> None:
        if cls.path.split(".")[1] in ("network", "learning", "layers"):
            kind = resolve_name(cls.path)
            for name in [name for name in cls.members if is_internal(kind, name)]:
                cls.del_member(name)
