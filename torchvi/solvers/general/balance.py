"""A change of units for each variable, so that one step size suits players of different scales."""

from __future__ import annotations

import math
import statistics

from torch import Tensor

from ..driver.problem import OneRow, Problem

_MAX_EXPONENT = 12


class Balanced(OneRow):
    """The problem in the variables x / unit. Units are powers of two, so points convert without rounding."""

    def __init__(self, problem: Problem, exponents: list[int]) -> None:
        super().__init__(problem)
        parts = self.space.split(self.space.read())
        self.units = self.space.flatten(part.fill_(2.0**exponent) for part, exponent in zip(parts, exponents))

    def field(self, x: Tensor) -> Tensor:
        return super().field(x * self.units) * self.units

    def prox(self, x: Tensor, g: Tensor, step: Tensor) -> Tensor:
        return (self.space.prox(x[0] * self.units, g[0] / self.units, step[0] * self.units**2) / self.units)[None]

    def divergences(self, z: Tensor, x: Tensor) -> Tensor:
        return super().divergences(z * self.units, x * self.units) / self.units**2

    def error(self, x: Tensor, g: Tensor) -> Tensor:
        return super().error(x * self.units, g / self.units)


def rebalance(exponents: list[int], moves: list[Tensor], changes: list[Tensor]) -> list[int]:
    """New exponents for the units, from each variable's recent move and the change in its field.

    A variable's step should be about its move over its field's change. The units go half of the way there, and only
    if that changes some ratio of steps at least 4-fold.
    """
    ratios = [float(move.norm() / change.norm()) for move, change in zip(moves, changes)]
    misses = {i: math.log2(ratio) / 2 - exponents[i] for i, ratio in enumerate(ratios) if 0 < ratio < math.inf}
    if not misses or max(misses.values()) - min(misses.values()) < 2:
        return exponents
    middle = statistics.mean(misses.values())
    moved = [exponent + round((misses.get(i, middle) - middle) / 2) for i, exponent in enumerate(exponents)]
    return [min(max(exponent, -_MAX_EXPONENT), _MAX_EXPONENT) for exponent in moved]
