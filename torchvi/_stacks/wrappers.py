"""What the frameworks have in common: they wrap an optimizer, and call it without saying who they are."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any


class WritesThrough:
    """Lightning and Fabric wrap an optimizer in a subclass of it that forwards reads, but not writes."""

    def __setattr__(self, name: str, value: Any) -> None:
        wrapped = vars(self).get("_optimizer")
        object.__setattr__(wrapped if wrapped is not None and name in vars(wrapped) else self, name, value)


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
    return tuple(kind for module in modules if (kind := getattr(sys.modules.get(module), name, None)) is not None)
