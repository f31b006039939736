"""The base of the games whose payoffs are tables, and whose gap can therefore be computed exactly."""

from __future__ import annotations

from torch import Tensor

from ..base import Operator


class FiniteGame(Operator):
    """A game that is linear in each player's strategy. The methods below work in float64, one entry a game."""

    _zero_sum = True

    def _gaps(self) -> Tensor:
        """What the players could gain together by best responses. Strategies are scaled to sum to 1 first."""
        raise NotImplementedError

    def _stakes(self) -> Tensor:
        """The size of the payoffs that meet in the gap, which sets its rounding error."""
        raise NotImplementedError

    def _spreads(self) -> Tensor:
        """The distance between the largest and the least payoff, which gives the game its units."""
        raise NotImplementedError
