"""The default tolerance, which follows the problem's units. One that the user gives is absolute, and is not changed."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..linalg.probe import probe
from .problem import Problem
from .verdict import neighbours_error, rounding_floor

_DEFAULTS = {torch.float64: 1e-8, torch.float32: 1e-4, torch.float16: 1e-2, torch.bfloat16: 1e-1}
_SMALL = 0.1  # the default holds for problems whose errors are at least this large, and falls in proportion below
_ROUNDINGS = 256.0  # in a sum over thousands of entries, methods come to rest at about a hundred roundings


def default_tol(dtype: torch.dtype) -> float:
    return _DEFAULTS.get(dtype, 1e-2)


class Tolerance:
    """``aim`` is lower than the default in small units. In large ones, rounding may excuse a larger error.

    The units are the error at the start or, since a start may be a solution already, at the point nearest to 0.
    """

    def __init__(self, problem: Problem, start: Tensor) -> None:
        self._problem = problem
        self._start = start
        self._default = default_tol(problem.space.coarsest)
        self.share = self._default / _SMALL  # an error is small once it is below this share of its own scale
        self._most: float | None = None
        with problem.view.left_as_it_is():
            if problem.game is not None:  # in a batch, the smallest game has to be solved too
                self._unit, largest = problem.game.spreads()
                self._most = self._default * largest
            else:
                self._unit = self._error_at(start)
                if self._unit < _SMALL:
                    self._unit = max(self._unit, self._error_near_zero())
                if 0 < self._unit < self._default and self._unit <= rounding_floor(problem, start):
                    self._unit = 0.0  # both points are solutions, and their errors tell nothing of the units
        self.aim = self._default * (min(self._unit / _SMALL, 1.0) or 1.0)

    def is_small(self, error: float) -> bool:
        return error <= self._default * max(self._unit / _SMALL, 1.0) or error <= self._largest() / _SMALL

    def excused(self, x: Tensor, error: float) -> bool:
        """Whether ``error``, at ``x``, is small in the problem's units, and some roundings would double it."""
        if not self.is_small(error):
            return False
        with self._problem.view.left_as_it_is():
            measured = self._problem.measure(x, self._problem.field(x, exact=True))
            if not self.is_small(neighbours_error(self._problem, x, measured) - measured):
                return False  # the error may only have been rounded to a small one
            within = error <= neighbours_error(self._problem, x, measured, _ROUNDINGS) - measured
            return within and (self._problem.game is not None or self._excuses_each_entry(x))

    def _excuses_each_entry(self, x: Tensor) -> bool:
        """The rounding of a large entry says nothing for a small one, which has to be small or rounding by itself."""
        space = self._problem.space

        def residuals(x: Tensor, nudge: Tensor | float = 0.0) -> Tensor:
            x = space.project(x * (1 + nudge))
            return space.residuals(x, self._problem.field(x, exact=True) * (1 + nudge))

        own = residuals(x)
        allowed = (self.share * residuals(self._start).abs()).clamp(min=self.aim)
        nudge = _ROUNDINGS * space.eps * probe(x)
        for direction in (nudge, -nudge, nudge.abs()):
            allowed = allowed.fmax((residuals(x, direction) - own).abs())
        return bool((own.abs() <= allowed).all())

    def _largest(self) -> float:
        if self._most is None:
            with self._problem.view.left_as_it_is():
                self._most = self._default * self._error_near_zero()
        return self._most

    def _error_near_zero(self) -> float:
        origin = self._problem.space.project(torch.zeros_like(self._start))
        if torch.equal(origin, self._start):
            return self._unit
        try:
            return self._error_at(origin)
        except Exception:  # the user's function need not be defined there
            return 0.0

    def _error_at(self, x: Tensor) -> float:
        error = self._problem.error(x)
        return error if math.isfinite(error) else 0.0
