"""Where the parameters were when a step began. Look-ahead methods step from there, and a failed step returns there."""

from __future__ import annotations

from collections import defaultdict
from operator import is_

import torch
from torch import Tensor

from .group import Group, State


class Snapshot:
    """The starting points of the ``groups`` that have moved in the present step.

    They lie in ``scratch``, which is like an optimizer's ``state`` but is not saved. Methods keep their other working
    copies there too, so that no step allocates them anew.
    """

    def __init__(self) -> None:
        self.scratch: State = defaultdict(dict)
        self.groups: list[Group] = []

    def start(self, group: Group) -> list[Tensor]:
        """Where the group was when ``save`` was called."""
        return group.buffers(self.scratch, "start", torch.empty_like)

    def starts(self) -> dict[Tensor, Tensor]:
        return {p: x for group in self.groups for p, x in zip(group.params, self.start(group))}

    def save(self, groups: list[Group]) -> None:
        """Record the starting point. Call it before moving anything."""
        for group in groups:
            group.copy(self.start(group), group.params)
        self.groups += groups

    def restore(self) -> None:
        for group in self.groups:
            group.copy(group.params, self.start(group))
        self.discard()

    def discard(self) -> None:
        self.groups = []

    def align(self, groups: list[Group]) -> list[Group]:
        """The ``groups`` that have a gradient at a step's second evaluation, each with a start.

        A parameter may have had a gradient at one evaluation only. If it has lost it, it goes back to its start.
        """
        if len(groups) == len(self.groups) and all(map(is_, groups, self.groups)):
            return groups
        before = [p for group in self.groups for p in group.params]
        now = [p for group in groups for p in group.params]
        if len(before) == len(now) and all(map(is_, before, now)):
            return self.groups
        used = set(now)
        for group in self.groups:
            dropped = group.where([p not in used for p in group.params])
            dropped.copy(dropped.params, self.start(dropped))
        moved = set(before)
        for group in groups:
            new = group.where([p not in moved for p in group.params])
            new.copy(self.start(new), new.params)
        return groups
