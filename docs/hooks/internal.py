"""Keeps the members that are marked as internal out of the reference."""

import sys
from typing import Any

import griffe

from spiking.network.internal import is_internal


class LeaveOutInternal(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **others: Any) -> None:
        # What importing the package has not loaded cannot be public.
        if kind := getattr(sys.modules.get(cls.module.path), cls.name, None):
            for name in [name for name in cls.members if is_internal(kind, name)]:
                cls.del_member(name)
