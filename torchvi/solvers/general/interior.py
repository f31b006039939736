"""A primal-dual interior-point method with Mehrotra's predictor and corrector, for one problem or a batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import Any

import torch
from torch import Tensor

from ..driver.relative import typical
from ..linalg.systems import System, ridge_for
from .barrier import Barrier, State
from .newton import Differentiable

_FRACTION = (0.99, 0.9995)  # a step goes this share of the way to the boundary, and more as the iterates converge
_OUTLIER = 30.0  # an entry this many times the typical one does not push the others further from their bounds
_BEND = 0.7  # a step is halved while undoing the field's curvature would take more than this share of it,
_HALVINGS = 40  # at most this many times
_LINEAR = 0.05  # a Jacobian is kept while that share is below this

Linearize = Callable[[Tensor], Generator[Any, None, System | None]]
"""Builds the linear system at a point, if there is one. What it yields meanwhile is passed on."""


class InteriorPoint:
    """Iterates stay strictly inside the bounds, so logarithms are defined, and the variables' units hardly matter.

    ``x`` and ``g`` are the current points and their fields, in the problem's own dtype and on its device. A field that
    is known to be ``linear`` is not checked for curvature.
    """

    def __init__(
        self, rows: Differentiable, barrier: Barrier, linearize: Linearize, like: Tensor, linear: bool = False
    ) -> None:
        self._linear = linear
        self._rows = rows
        self._barrier = barrier
        self._linearize = linearize
        self.x = self.g = like
        self.system: System | None = None
        self._stale = True

    @property
    def mu(self) -> Tensor:
        return self._barrier.mu(self._state)[:, 0]

    def _evaluate(self, state: State) -> tuple[Tensor, Tensor]:
        x = self._barrier.point(state).to(self.x)
        return x, self._rows.field(x)

    def start(self, x: Tensor, reach: float, bold: bool = False, unit: Tensor | None = None) -> Tensor:
        """Begin near ``x``, and return the rows whose field is finite there.

        ``reach`` is the distance to keep from the bounds, relative to the point's size, or to ``unit`` if that is
        more. ``bold`` steps are taken in full however the field bends, which suits a field with kinks.
        """
        barrier = self._barrier
        x = _wide(x)
        self._bold = bold
        sizes = (x - barrier.low).abs().minimum((barrier.high - x).abs()).minimum(x.abs())
        size = sizes.amax(1, keepdim=True).minimum(_OUTLIER * typical(sizes))
        size = torch.where(size > 0, size, 1) if unit is None else _wide(unit).nan_to_num(1.0).maximum(size)
        parts = barrier.inside(x, reach * size, min(reach, 0.9))
        self.x = parts.sum(0).to(self.x)
        self.g = self._rows.field(self.x)
        self._stale = True
        self._state = barrier.start(parts, _wide(self.g).nan_to_num(0, 0, 0), 1.0)
        return self.g.isfinite().all(1).cpu()

    def snapped(self) -> Tensor:
        """The current points with the entries that are on their way to a bound put on it."""
        assert self.system is not None
        gaps, duals = (values * self._barrier.bounded for values in (self._state.gaps, self._state.duals))
        unit = (gaps.amax((0, 1, 3)).maximum(_wide(self.x).abs().amax(1)) / duals.amax((0, 1, 3)))[:, None]
        return self._barrier.snapped(self._state, unit).to(self.x)

    def step(self, going: Tensor) -> Generator[Any, None, Tensor]:
        """Move the rows that are ``going``, and return those that could be moved."""
        if self._stale or self.system is None:
            self.system = yield from self._linearize(self.x)
            self._stale = False
        system = self.system
        if system is None:
            return torch.zeros_like(going)
        barrier = self._barrier
        state = self._state
        g = _wide(self.g).nan_to_num(0, 0, 0)
        system.factor(barrier.diagonal(state), going.nonzero()[:, 0], ridge_for(self._rows.eps))
        products = state.gaps * state.duals
        mu = barrier.mu(state)
        step = barrier.direction(system, state, g, -products)
        shrinkage = torch.zeros_like(mu)
        if barrier.bounded.any():
            length = barrier.longest(state, step).clamp(max=1)
            shrinkage = (barrier.mu(state.plus(step, length)) / mu).nan_to_num(0).clamp(0, 1)
            step = barrier.direction(system, state, g, shrinkage**3 * mu - products - step.gaps * step.duals)
        length = ((1 - shrinkage).clamp(*_FRACTION) * barrier.longest(state, step)).clamp(max=1)
        going = going & (step.parts.sum((0, 2)) + step.duals.sum((0, 1, 3)) + length[:, 0]).isfinite()
        return (yield from self._search(system, step, length, going[:, None]))

    def _search(self, system: System, step: State, length: Tensor, going: Tensor) -> Generator[Any, None, Tensor]:
        """Take the longest of length, length / 2, ... along which the field stays near enough to its linear model."""
        barrier = self._barrier
        state = self._state
        g = _wide(self.g)
        n = self.x.shape[1]
        for _ in range(_HALVINGS):
            trial = state.plus(step, length).where(going, state)
            x, field = self._evaluate(trial)
            if self._linear:
                bent = torch.zeros_like(going)
                break
            move = _wide(x) - _wide(self.x)
            predicted = system.times(move)
            bend = _wide(field) - g - predicted
            # Rounding in the field is no curvature. The size of J x is not known, so that of its scaled form serves.
            rounding = 64 * self._rows.eps * (g.abs() + predicted.abs() + _wide(x).abs() / system.scale[:, :n] ** 2)
            straight = (bend.abs() <= rounding).all(1, keepdim=True) | ~going
            share = torch.zeros_like(length)
            if not straight.all():
                trial, left = barrier.absorb(trial, torch.where(straight, 0, bend.nan_to_num(0, 0, 0)))
                padded = torch.nn.functional.pad(left.nan_to_num(0, 0, 0), (0, barrier.groups))
                size = (torch.cat([move, length * step.prices], 1) / system.scale).norm(dim=1, keepdim=True)
                share = torch.where(straight, 0, (system.solve(padded) / system.scale).norm(dim=1, keepdim=True) / size)
                curved = (bend * system.scale[:, :n]).norm(dim=1, keepdim=True) > _LINEAR * (
                    predicted * system.scale[:, :n]
                ).norm(dim=1, keepdim=True)
                self._stale |= bool((~straight & (curved | (share > _LINEAR))).any())
            bent = going & ~(bend.isfinite().all(1, keepdim=True) & (share <= (math.inf if self._bold else _BEND)))
            if not bent.any():
                break
            length = torch.where(bent, length / 2, length)
            yield None
        moved = going & ~bent
        self._state = trial.where(moved, state)
        self.x, self.g = (torch.where(moved.to(x.device), new, old) for new, old in ((x, self.x), (field, self.g)))
        return moved[:, 0]


def _wide(x: Tensor) -> Tensor:
    return x.cpu().double()
