"""Which player a parameter belongs to, so that an optimizer given bare parameters still finds their domains."""

from __future__ import annotations

import weakref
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


_roles = WeakIdKeyDictionary()


def register(parameter: Tensor, player: str, block: Block, operator: Any) -> None:
    _roles[parameter] = Role(player, block, weakref.ref(operator))


def role_of(parameter: Tensor) -> Role | None:
    """The role in the operator that last handed this parameter out."""
    return _roles.get(parameter)
