"""The run that takes over once ``solve`` has found a jump, and the verdict on its answer."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._common.errors import NonFiniteError
from ..driver.method import DEFAULT_MAX_STEPS, Planned
from ..driver.problem import Problem
from .accuracy import Means
from .level import level_method
from .search import Search
from .slack import mirror_prox_with_slack

CRITERION = "weak_gap_bound"
_MOST_FOR_CUTS = 300  # unknowns; a step of the level method costs their cube
_PATIENCE = 10  # steps for each unknown, and
_LEAST_PATIENCE = 200  # at least these, in which the level method has to halve its bound
_SLOWEST = 16  # mirror-prox halves its bound as the run grows 4-fold; it is given this factor
_FIRST_LOOK = 32  # the points are tested for monotonicity at this step, and whenever the run has doubled


class Kinked(Planned):
    """The level method or mirror-prox with slack, by the problem's size. Its error is the certificate's bound."""

    step_limit = DEFAULT_MAX_STEPS

    def __init__(self, problem: Problem, tol: float, start: Tensor, x: Tensor) -> None:
        self.tol = tol
        self.monotone = True
        self.first_bound = math.inf
        self._search = Search(problem, start, x)
        self._x = x
        self.plan = self._plan()

    @property
    def radius(self) -> float:
        return self._search.radius

    def best(self) -> Tensor:
        means = self._search.means
        return self._x if means is None else self._search.space.project(means.x).to(self._x.dtype)

    def latest(self) -> Tensor:
        return self._search.latest

    def floor(self) -> float:
        return self._search.floor()

    def verdict(self) -> float:
        """The bound, worked out afresh, or infinity if the field is seen not to be monotone."""
        search = self._search
        if search.means is None or not self.monotone:
            return math.inf
        self.monotone = not search.sample.refutes_around(self.best(), search.radius)
        if not self.monotone:
            return math.inf
        if search.terms is None:
            return search.measure(search.means)
        points, weights = search.terms
        fields = torch.stack([search.problem.field(point, exact=True) for point in points])
        return search.measure(Means.of(search.space, points, fields, weights))

    def _plan(self) -> Iterator[None]:
        search = self._search
        try:
            if len(self._x) <= _MOST_FOR_CUTS:
                self.name = "level"
                patience = max(_PATIENCE * len(self._x), _LEAST_PATIENCE)
                yield from self._follow(level_method(search, self._x), patience, growth=0)
            else:
                self.name = "mirror-prox with slack"
                yield from self._follow(mirror_prox_with_slack(search, self._x), 10 * _LEAST_PATIENCE, _SLOWEST)
        except NonFiniteError:  # the field is not defined on all of the domain
            self.monotone = False
        self.error = self.best_error = search.bound

    def _follow(self, steps: Iterator[None], patience: int, growth: int) -> Iterator[None]:
        """Go on for as long as the bound halves within ``patience`` steps, plus ``growth`` times the steps before."""
        search = self._search
        mark = math.inf
        marked = 0
        for step, _ in enumerate(steps, 1):
            if step == 1:
                self.first_bound = search.bound
            self.error = self.best_error = search.bound
            if search.bound < mark / 2:
                mark = search.bound
                marked = step
            if step - marked > patience + growth * marked:
                return
            if step >= _FIRST_LOOK and step.bit_count() == 1 and search.sample.refutes():
                self.monotone = False
                return
            yield
