"""The base of the methods that move once to look ahead, and then again from the start."""

from __future__ import annotations

from itertools import chain
from operator import is_

from torch import Tensor

from .base import Optimizer
from .evaluator import Evaluator
from .group import Group


class LookAhead(Optimizer):
    """The two halves of an extragradient step. Methods write ``_move``."""

    def _move(self, group: Group, origin: list[Tensor] | None) -> None:
        """Step along ``.grad``: from where the parameters are when looking ahead, and then from ``origin``."""
        raise NotImplementedError

    def _look_ahead(self, evaluate: Evaluator) -> None:
        evaluate()
        for group in self._groups():
            for piece in group.pieces():
                self._remember([piece])
                self._move(piece, None)

    def _finish(self) -> None:
        """Move from the start along the field at the look-ahead point."""
        for group in reversed(self._second_half()):  # the last to move are still in the cache
            self._move(group, self._start(group))

    def _second_half(self) -> list[Group]:
        """The groups to move now, each with a start. A parameter may have a gradient at one evaluation only."""
        groups = self._groups()
        before, now = (list(chain.from_iterable(group.params for group in listed)) for listed in (self._moved, groups))
        if len(before) == len(now) and all(map(is_, before, now)):
            return self._moved
        used, moved = set(now), set(before)
        for group in self._moved:
            dropped = group.where([p not in used for p in group.params])
            dropped.copy(dropped.params, self._start(dropped))
        for group in groups:
            new = group.where([p not in moved for p in group.params])
            new.copy(self._start(new), new.params)
        return groups
