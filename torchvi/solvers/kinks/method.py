"""The run that takes over once ``solve`` has found a jump, and the verdict on its answer."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._common.errors import NonFiniteError
from ..driver.method import DEFAULT_MAX_STEPS, Planned
from ..driver.problem import Problem
from ..driver.stall import Patience
from ..table import rows_of
from .accuracy import Means
from .level import level_method
from .search import Search
from .slack import mirror_prox_with_slack

CRITERION = "weak_gap_bound"
_EVEN = 500  # unknowns at which level and mirror-prox take one step each in turn;
_STEEPNESS = 6  # mirror-prox's turns grow as this power of the size, so that they outgrow a level step's cubic cost
_SETUP = 16  # the first level step costs as much as this many
_ROUNDINGS = 4.0  # a bound within this factor of its allowance for rounding is as small as the dtype allows
_PATIENCE = 20  # steps for each unknown in which a method has to halve the bound,
_LEAST_PATIENCE = 200  # but at least
_MOST_PATIENCE = 4000  # and at most these
_SLOWEST = 16  # mirror-prox halves its bound as the run grows 4-fold; it is given this factor
_FIRST_LOOK = 32  # the points are tested for monotonicity at this step, and whenever the run has doubled


class Kinked(Planned):
    """The methods for kinks, which improve one certificate. The error is the certificate's bound."""

    step_limit = DEFAULT_MAX_STEPS

    def __init__(self, problem: Problem, tol: float, start: Tensor, x: Tensor) -> None:
        self.tol = tol
        self.monotone = True
        self.first_bound = math.inf
        self._search = search = Search(problem, start, x)
        self._x = x
        self.price = (len(x) / _EVEN) ** _STEEPNESS
        self.lead = _SETUP * self.price
        patience = min(max(_PATIENCE * len(x), _LEAST_PATIENCE), _MOST_PATIENCE)
        level = self._until(Patience(patience), level_method(search, x))
        slack = self._until(Patience(patience, _SLOWEST), mirror_prox_with_slack(search, x))
        methods = {"level": level, "mirror-prox with slack": slack}
        rows = [row for row in rows_of("jumps", problem) if row.method in methods]
        self.plan = self._watched(self.follow(rows, methods))
        self.row = rows[-1] if self.lead < 1 else rows[0]

    @property
    def radius(self) -> float:
        return self._search.radius

    def best(self) -> Tensor:
        means = self._search.means
        return self._x if means is None else self._search.space.project(means.x).to(self._x.dtype)

    def latest(self) -> Tensor:
        return self._search.latest

    def is_rounding(self, bound: float) -> bool:
        return bound <= _ROUNDINGS * self._search.floor()

    def least_scale(self) -> float:
        """The gap that the weakest entry of the field makes over a distance like the answer's own size."""
        forces = self._search.forces
        return float(forces[forces > 0].min() * self.best().norm()) if forces.any() else 0.0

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

    def _until(self, patience: Patience, steps: Iterator[None]) -> Iterator[None]:
        for step, _ in enumerate(steps, 1):
            yield
            if patience.has_run_out(step, self._search.steepness()):
                return

    def _watched(self, steps: Iterator[None]) -> Iterator[None]:
        """Report the bound after each step, for as long as the field seems monotone."""
        search = self._search
        try:
            for step, _ in enumerate(steps, 1):
                if self.first_bound == math.inf:
                    self.first_bound = search.bound
                self.error = self.best_error = search.bound
                if step >= _FIRST_LOOK and step.bit_count() == 1 and search.sample.refutes():
                    self.monotone = False
                    return
                yield
        except NonFiniteError:  # the field is not defined on all of the domain
            self.monotone = False
        self.error = self.best_error = search.bound
