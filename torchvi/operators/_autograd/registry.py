"""What operators tell optimizers that hold only bare parameters: each one's player, and its gradient's scale."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ...domains.block import Block


class Slot(NamedTuple):
    """One player as the methods see it."""

    name: str
    value: Any
    variables: tuple[Tensor, ...]
    block: Block


class Role(NamedTuple):
    """A parameter's part in an operator."""

    player: str
    block: Block
    operator: weakref.ref[Any]
    bare: bool  # the player is this tensor itself, and not a module


MULTIPLIERS = ("inequality_multipliers", "equality_multipliers")  # the names of a Lagrangian's own players

_roles = WeakIdKeyDictionary()
_unscaled: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()


def register(slot: Slot, operator: Any, bare: bool) -> None:
    role = Role(slot.name, slot.block, weakref.ref(operator), bare)
    for variable in slot.variables:
        _roles[variable] = role


def role_of(parameter: Tensor) -> Role | None:
    """The role in the operator that last handed this parameter out."""
    return _roles.get(parameter)


def note_unscaled(grads: Sequence[Tensor]) -> None:
    """Record that an operator, which knew of no gradient scaler, has left these gradients with no scale."""
    for grad in grads:
        _unscaled[id(grad)] = grad


def is_unscaled(grad: Tensor | None) -> bool:
    """Whether ``note_unscaled`` has recorded ``grad``. Those from the user's own ``backward`` may carry a scale."""
    return id(grad) in _unscaled
