"""What the frameworks have in common: they wrap an optimizer, and call it without saying who they are."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any


def write_through(optimizer: Any, name: str, value: Any) -> None:
    """An optimizer's ``__setattr__``. Lightning and Fabric wrap it in a subclass that forwards reads, but no writes."""
    wrapped = vars(optimizer).get("_optimizer")
    if wrapped is not None and name in vars(wrapped):
        optimizer = wrapped
    object.__setattr__(optimizer, name, value)


def unwrapped(optimizer: Any) -> Any:
    """The optimizer inside the wrappers of Lightning, Fabric and Accelerate."""
    while (inner := getattr(optimizer, "optimizer", None)) is not None and inner is not optimizer:
        optimizer = inner
    return optimizer


def callers(kind: type, *methods: str) -> Iterator[dict[str, Any]]:
    """The local variables of the calls under way of these ``methods`` on an instance of ``kind``, innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code.co_name in methods and isinstance(frame.f_locals.get("self"), kind):
            yield frame.f_locals
        frame = frame.f_back


def imported(name: str, *modules: str) -> Any:
    """The classes called ``name`` in those of ``modules`` that the user has imported, as a tuple."""
    if sys.modules.keys().isdisjoint(modules):
        return ()
    kinds = (getattr(sys.modules.get(module), name, None) for module in modules)
    return tuple(kind for kind in kinds if kind is not None)
