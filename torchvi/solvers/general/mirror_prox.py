"""The general method: restarted adaptive mirror-prox, on a batch of independent problems."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..linalg.anderson import Window

_PERIOD = 8  # steps between looks at the average and the extrapolations
_WINDOW_ENTRIES = 2**23  # the windows are shortened to hold no more than this
_MAX_STEP = 1e30


class Rows(Protocol):
    """Independent problems, one a row. Points are ``(rows, n)`` tensors, and per-row numbers are ``(rows, 1)``."""

    eps: float

    def field(self, x: Tensor) -> Tensor: ...
    def prox(self, x: Tensor, g: Tensor, step: Tensor) -> Tensor: ...
    def divergences(self, z: Tensor, x: Tensor) -> Tensor: ...
    def error(self, x: Tensor, g: Tensor) -> Tensor: ...


class Point(NamedTuple):
    """A point with its field."""

    x: Tensor
    g: Tensor

    def unless(self, condition: Tensor, other: Point) -> Point:
        rows = int(condition.sum())
        if rows in (0, len(condition)):
            return other if rows else self
        return Point(torch.where(condition, other.x, self.x), torch.where(condition, other.g, self.g))


class RestartedMirrorProx:
    """``AdaptiveMirrorProx``'s trial and test, with a step size and a stopping point for each row.

    A row may leave its path for a point with a smaller residual: for the average of its iterates, which damps
    rotation, or for an extrapolation of them, which removes slow linear modes. Extrapolations have to pass a bar that
    falls geometrically, so either they converge or mirror-prox is left to itself. ``best`` is each row's point of least
    error, and it is final once that error is within ``tol``.
    """

    def __init__(self, rows: Rows, x: Tensor, tol: float, window: int = 40) -> None:
        self.rows = rows
        self.tol: float | Tensor = tol
        self.steps = self.backtracks = self.restarts = 0
        self.point = self.best = self._anchor = Point(x, rows.field(x))
        self.error = self.best_error = rows.error(*self.point).nan_to_num(math.inf, math.inf)
        self._bar = _norm(self.point.g)
        self.step_size = 0.01 * _norm(x).clamp(min=1) / self._bar.nan_to_num(1, 1).clamp(min=1 / _MAX_STEP)
        self._average, self._weight, self._epoch_start = x, torch.zeros_like(self._bar), torch.zeros_like(self._bar)
        size = min(window, x.shape[1] + 2, _WINDOW_ENTRIES // (6 * x.numel()))
        self._windows = [Window(x, size, every) for every in (1, _PERIOD)] if size > 2 else []

    def step(self) -> None:
        """One trial for each unfinished row. A row that fails the test stays where it is, and halves its step."""
        rows, (x, g), s = self.rows, self.point, self.step_size
        y = rows.prox(x, g, s)
        gy = rows.field(y)
        new = rows.prox(x, gy, s)
        coupling = s * _sum((gy - g) * (y - new))
        divergence = _sum(rows.divergences(y, x) + rows.divergences(new, y))
        rounding = divergence <= (2 * rows.eps) ** 2 * _sum(x * x)
        active = self.best_error > self.tol
        passed = active & coupling.isfinite() & ((coupling <= 0.9 * divergence) | rounding)
        self.steps += 1
        if passed.any():
            new = new if coupling.isfinite().all() else torch.where(passed, new, x)
            point = Point(new, rows.field(new))
            passed &= _sum(point.g).isfinite()
            self.point = self.point.unless(passed, point)
            self.error = self._measure(self.point)
            self._weight = self._weight + s * passed
            self._average = self._average.lerp(y.nan_to_num(0, 0, 0), torch.where(passed, s / self._weight, 0))
            for window in self._windows:
                if self.steps % window.every == 0:
                    window.add(x, g, (x - y) / s)
        else:
            self.backtracks += 1
        growth = torch.where(passed, torch.where(coupling <= 0.1 * divergence, 2.0, 1.02), 0.5)
        longest = (_norm(x).clamp(min=1) / (rows.eps * _norm(g))).clamp(max=_MAX_STEP)  # a longer one rounds x away
        self.step_size = torch.where(active, torch.minimum(s * growth, longest).clamp(min=1 / _MAX_STEP), s)
        if self.steps % _PERIOD == 0 and (self.best_error > self.tol).any():
            self._jump()

    def _jump(self) -> None:
        best, least = self.point, self._residual(self.point)
        point, residual = self.offer(self._average)
        best, least = best.unless(residual < least, point), torch.fmin(least, residual)
        extrapolated = torch.zeros_like(least, dtype=torch.bool)
        for window in self._windows:
            if window.count > 2:
                point, residual = self.offer(self.rows.prox(*window.extrapolate(), self.step_size))
                better = (residual < 0.95 * least) & (residual <= self._bar)
                self._bar = torch.where(better, torch.minimum(0.9 * self._bar, 3 * residual), self._bar)
                best, least = best.unless(better, point), torch.where(better, residual, least)
                extrapolated |= better
        overdue = self.steps - self._epoch_start >= 0.36 * self.steps
        restart = extrapolated | overdue | (least <= 0.5 * self._residual(self._anchor))
        self.point, self._anchor = self.point.unless(restart, best), self._anchor.unless(restart, best)
        self._weight, self._epoch_start = self._weight * ~restart, torch.where(restart, self.steps, self._epoch_start)
        self.restarts += int(restart.any())

    def offer(self, x: Tensor) -> tuple[Point, Tensor]:
        """Let ``x`` compete for ``best``, and return it with its residual."""
        x = torch.where(_sum(x).isfinite(), x, self.point.x)
        point = Point(x, self.rows.field(x))
        self._measure(point)
        return point, self._residual(point) + 0 * _sum(point.g)

    def _measure(self, point: Point) -> Tensor:
        error = self.rows.error(*point) + 0 * _sum(point.g)  # NaN where the field is not finite
        better = (error < self.best_error) & (self.best_error > self.tol)
        self.best, self.best_error = self.best.unless(better, point), torch.where(better, error, self.best_error)
        return error

    def _residual(self, point: Point) -> Tensor:
        """The residual at the method's own step size, which does not depend on the field's scale.

        What rounding may hide is added, so that a point far away does not pass for a solution.
        """
        moved = _norm(point.x - self.rows.prox(*point, self.step_size))
        return (moved + self.rows.eps * _norm(point.x)) / self.step_size


def _sum(x: Tensor) -> Tensor:
    return x.sum(1, keepdim=True)


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1, keepdim=True)
