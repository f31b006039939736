"""What an operator says about its parameters, and how an optimizer that holds only the parameters finds the operator.

Each live operator has a table of roles, which goes when the operator does. Nothing is attached to a parameter.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn

from ...domains.block import Block


class Slot(NamedTuple):
    """One player as the methods see it."""

    name: str
    value: Any
    variables: tuple[Tensor, ...]
    block: Block
    standalone: bool = False  # the player is one tensor, and no part of a network
    multiplier: bool = False
    rival: bool = False  # the player has a loss of its own, which one backward pass for all players would miss
    frozen: tuple[Tensor, ...] = ()


class Role(NamedTuple):
    """A parameter's part in an operator. The defaults describe a parameter that no operator has."""

    player: str | None = None
    block: Block | None = None
    standalone: bool = False
    multiplier: bool = False
    rival: bool = False


_tables: weakref.WeakKeyDictionary[Any, dict[Tensor, Role]] = weakref.WeakKeyDictionary()


def declare_roles(operator: Any, slots: Iterable[Slot]) -> None:
    """Record the operator's players. Of several operators on one parameter, the last to do so speaks for it."""
    table = _tables.pop(operator, {})
    for slot in slots:
        role = Role(slot.name, slot.block, slot.standalone, slot.multiplier, slot.rival)
        table |= {variable: role for variable in slot.variables if isinstance(variable, nn.Parameter)}
    _tables[operator] = table


def find_roles(params: Iterable[Tensor]) -> Iterator[tuple[Tensor, Role, Any]]:
    """Each of ``params`` that a live operator has, with its role and that operator."""
    waiting = dict.fromkeys(params)
    for operator, table in reversed(list(_tables.items())):
        for p in table:
            if p in waiting:
                del waiting[p]
                yield p, table[p], operator
        if not waiting:
            return
