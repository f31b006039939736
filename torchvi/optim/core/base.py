"""The base of all optimizers."""

from __future__ import annotations

from .averaging import Averaging
from .members import Params
from .saving import Saving
from .transaction import Transaction

__all__ = ["Optimizer", "Params"]


class Optimizer(Averaging, Saving, Transaction):
    """What every method can do. A method writes ``_step``, and ``_blanks`` if it keeps tensors in the state."""
