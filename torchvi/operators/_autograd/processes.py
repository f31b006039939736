"""Averages over processes for the parts of a field that the players' own wrappers do not reach."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ... import _stacks as stacks
from .call import current_call
from .roles import Slot


def networks_of(slots: Sequence[Slot]) -> list[nn.Module]:
    return [slot.value for slot in slots if isinstance(slot.value, nn.Module)]


def variables_of(slots: Sequence[Slot]) -> list[Tensor]:
    return [variable for slot in slots for variable in slot.variables]


def average_beside_wrappers(
    field: Sequence[Tensor], variables: Sequence[Tensor], slots: Sequence[Slot]
) -> list[Tensor]:
    """Average the fields of plain ``variables`` if any of the players is wrapped for several processes."""
    if not stacks.is_distributed():
        return list(field)
    groups, covered = stacks.players_groups(variables_of(slots), networks_of(slots))
    field = [g.clone() for g in field]  # a wrapper may hand out views of buckets that it will overwrite
    if current_call().share == 1:  # micro-batches are averaged once, after their sum
        stacks.average([g for g, v in zip(field, variables) if v not in covered and not stacks.is_sharded(v)], groups)
    return field


def finish_averaging(op: nn.Module, field: Sequence[Tensor], slots: Sequence[Slot], group: Any, partial: bool) -> None:
    """Average, in place, a closure's field: over the user's ``group``, or that of a wrapper around the whole operator.

    A ``partial`` field was summed over micro-batches with no exchange, so the players' own groups count too.
    """
    if not stacks.is_distributed():
        return
    variables = variables_of(slots)
    networks = networks_of(slots)
    own = stacks.players_groups(variables, networks)[0]
    groups = [] if group is False else [group] if group is not None else stacks.enclosing_groups(variables, networks)
    if group is None and not (groups or own):
        stacks.check_replicas(op, variables, field)
    plain = [g for g, variable in zip(field, variables) if not stacks.is_sharded(variable)]
    stacks.average(plain, groups or (own if partial else []))
