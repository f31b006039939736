"""What the methods for a batch of payoff tables share."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..driver.method import Planned
from ..driver.problem import Problem


class BatchMethod(Planned):
    """``x`` has each game's best strategies side by side, and ``gaps`` their errors."""

    def __init__(self, problem: Problem, tol: float, like: Tensor) -> None:
        """``like`` has a number for each game."""
        self.problem = problem
        self.tol = tol
        self.x = torch.cat([x.detach().reshape(len(like), -1) for x in problem.space.variables], 1)
        self.counts = [x.shape[-1] for x in problem.space.variables]
        self.gaps = torch.full_like(like, math.inf)
        self._stats: dict[str, float | Tensor] = {}  # a tensor is read from the device only on request

    def best(self) -> Tensor:
        return self.problem.space.flatten(self.x.split(self.counts, 1))

    def stats(self) -> dict[str, float]:
        return {name: float(value) for name, value in self._stats.items()}

    def keep_each(self, games: Tensor, x: Tensor, gaps: Tensor) -> None:
        """``keep``, for those ``games``. Measuring them counts as an evaluation."""
        better = gaps < self.gaps[games]
        chosen = games[better]
        self.x[chosen] = x[better]
        self.gaps[chosen] = gaps[better]
        self.problem.evaluations += 1
        self.error = self.best_error = float(self.gaps.max())
