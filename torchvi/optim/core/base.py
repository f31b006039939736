"""The base of all optimizers."""

from __future__ import annotations

from typing import Any

from .averaging import Averaging
from .members import Params
from .saving import Saving
from .transaction import Transaction

__all__ = ["Optimizer", "Params"]


class Optimizer(Averaging, Saving, Transaction):
    """What every method can do. A method writes ``_step``, and ``_blanks`` if it keeps tensors in the state."""


def keeps_average(optimizer: Any) -> bool:
    """Whether ``optimizer`` is one of torchvi's with an ``averaged()`` that works."""
    return isinstance(optimizer, Optimizer) and bool(optimizer._settings["average"])
