"""Finds a Nash equilibrium of each game in a batch, and certifies it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...._inputs import precise
from ...driver.method import Planned
from ...driver.problem import Problem
from .games import Games, normalised
from .logit import LogitPath
from .support import finish

_PRIORS = (0.05, 0.5, 1.0, 1.0, 2.0, 2.0, 3.0, 3.0)  # a game whose path is lost starts again with the next
_FINISH_EVERY, _FINISH_STEPS = 4, 6  # steps of the path between tries at a finish, and Newton steps in a try
_FINISH_SPACING = 8  # a path that has been long gets one more step between tries for each this many so far
_STEPS_A_STRATEGY, _LEAST_STEPS = 30, 1000  # a path that is longer than both allow has probably been lost
_LAST_PRECISION = 1e13  # beyond it, rounding in the rewards decides the probabilities
_FLOOR = 16.0  # times eps and the payoffs' range: no point can be expected to have a smaller regret
_CHUNK_ENTRIES = 2**22  # a batch is traced in parts whose tables and matrices have about this many entries


class NormalFormMethod(Planned):
    """The best pure equilibrium if there is one, and else the first that a finish from the logit path certifies."""

    name = "logit path"

    def __init__(self, problem: Problem, payoffs: Tensor, tol: float) -> None:
        self._problem, self.tol, players = problem, tol, len(payoffs)
        self._given = Games(precise(payoffs).reshape(players, -1, *payoffs.shape[-players:]).transpose(0, 1))
        tables, ranges = normalised(self._given.tables)
        self._games, self._ranges = Games(tables), ranges[:, self._given.owner]
        self._floor = _FLOOR * torch.finfo(ranges.dtype).eps * ranges.amax(1)
        self._exact = torch.zeros_like(
            self._floor, dtype=torch.bool
        )  # solved, whatever rounding to the dtype then does
        self._x = torch.cat([x.detach().reshape(len(tables), -1) for x in problem.space.variables], 1)
        self._gaps, self._stats = torch.full_like(self._floor, math.inf), dict[str, float]()
        self._offer(torch.arange(len(tables), device=tables.device), self._games, self._x)
        self.plan = self._plan()

    def step(self) -> None:
        with torch.autocast(self._gaps.device.type, enabled=False), torch.inference_mode():  # calls cost less
            super().step()

    def best(self) -> Tensor:
        return self._problem.space.flatten(self._x.split(self._games.counts, 1))

    def stats(self) -> dict[str, float]:
        return self._stats

    def _offer(self, chosen: Tensor, games: Games, x: Tensor) -> None:
        """Keep the strategies that beat the best so far, as the variables can hold them."""

        def regrets(x: Tensor) -> Tensor:
            x = precise(x) / (precise(x) @ games.same)
            earned = games.rewards(x)[0]
            return (x * (games.largest(earned) - earned) * self._ranges[chosen]).sum(1)

        gaps = regrets(held := x.to(self._x.dtype))
        self._exact[chosen] |= (gaps if held is x else regrets(x)) <= self._floor[chosen]
        better = gaps < self._gaps[chosen]
        self._x[chosen[better]], self._gaps[chosen[better]] = held[better], gaps[better]
        self._problem.evaluations += 1
        self.error = self.best_error = float(self._gaps.max())

    def _unfinished(self) -> Tensor:
        return (self._gaps > self.tol) & ~self._exact

    def _plan(self) -> Iterator[None]:
        found, x = self._given.pure_equilibria()
        if (chosen := (found & (self._gaps > self.tol)).nonzero()[:, 0]).numel():
            self._offer(chosen, self._games.only(chosen), x[chosen])
        self.name = "pure strategies"
        yield
        self.name = "logit path"
        size = max(1, _CHUNK_ENTRIES // (self._games.tables[0].numel() + 4 * self._games.size**2))
        for seed, prior in enumerate(_PRIORS):
            for chosen in self._unfinished().nonzero()[:, 0].split(size):
                if len(chosen):
                    yield from self._trace(chosen, prior, seed)
        if len(chosen := (self._gaps > self.tol).nonzero()[:, 0]):  # near the floor, another rounding may be luckier
            games = self._games.only(chosen)
            self._offer(chosen, games, finish(games, precise(self._x[chosen]), _FINISH_STEPS))
            yield

    def _trace(self, chosen: Tensor, prior: float, seed: int) -> Iterator[None]:
        path = LogitPath(self._games.only(chosen), torch.full_like(self._floor[chosen], math.inf), prior, seed)
        due = _FINISH_EVERY
        for step in range(1, max(_LEAST_STEPS, _STEPS_A_STRATEGY * self._games.size)):
            path.step()
            self._problem.evaluations += 2
            if step == due:
                due += _FINISH_EVERY + step // _FINISH_SPACING
                x, precision = path.strategies(), path.point[:, -1]
                self._offer(chosen, path.games, finish(path.games, x, _FINISH_STEPS))
                if step >= 8 * _FINISH_EVERY:  # where ties defeat the finish, the path itself gets close enough
                    self._offer(chosen, path.games, x)
                self._stats = {"precision": float(precision.min())}
                going = self._unfinished()[chosen] & ~path.is_lost() & (precision < _LAST_PRECISION)
                if not going.all():
                    path.keep(going)
                    chosen = chosen[going]
            yield
            if not len(chosen):
                return
