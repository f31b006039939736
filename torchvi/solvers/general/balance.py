"""A step size for each variable, so that players of different scales all make progress."""

from __future__ import annotations

import math
import statistics

from torch import Tensor

from ..driver.problem import Problem
from ..driver.rows import OneRow

_MAX_EXPONENT = 12  # steps differ by at most 4^24, which leaves a wrongly slowed player able to show it


class Balanced(OneRow):
    """The problem with each variable's step multiplied by 4 to the power of its exponent."""

    def __init__(self, problem: Problem, exponents: list[int]) -> None:
        super().__init__(problem)
        self._factors = [4.0**exponent for exponent in exponents]
        parts = self.space.split(self.space.read())
        self._inverse_units = self.space.flatten(part.fill_(0.5**exponent) for part, exponent in zip(parts, exponents))

    def prox(self, x: Tensor, g: Tensor, step: float | Tensor, *, euclidean: bool = False) -> Tensor:
        return self.space.prox(x, g, [float(step) * factor for factor in self._factors], euclidean=euclidean)

    def divergences(self, z: Tensor, x: Tensor) -> Tensor:
        return self.scaled(self.scaled(super().divergences(z, x)))

    def scaled(self, move: Tensor) -> Tensor:
        return move * self._inverse_units

    def scaled_field(self, g: Tensor) -> Tensor:
        return g / self._inverse_units


def rebalance(exponents: list[int], moves: list[Tensor], changes: list[Tensor]) -> list[int]:
    """New exponents for the units, from each variable's recent move and the change in its field.

    A variable's step should be about its move over its field's change. Between the two sides of a saddle, one side's
    move causes the other's change, and the steps do better in the ratio of the squared moves, as in the PDLP solver.
    The units go half of the way there, and only if that changes some ratio of steps at least 4-fold.
    """
    if len(moves) == 2:
        ratios = [float(move.norm()) ** 2 for move in moves]
    else:
        ratios = [float(move.norm() / change.norm()) for move, change in zip(moves, changes)]
    misses = {i: math.log2(ratio) / 2 - exponents[i] for i, ratio in enumerate(ratios) if 0 < ratio < math.inf}
    if not misses or max(misses.values()) - min(misses.values()) < 2:
        return exponents
    middle = statistics.mean(misses.values())
    moved = [exponent + round((misses.get(i, middle) - middle) / 2) for i, exponent in enumerate(exponents)]
    return [min(max(exponent, -_MAX_EXPONENT), _MAX_EXPONENT) for exponent in moved]
