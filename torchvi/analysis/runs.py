"""The runs of a sweep: many as one batch, or one by itself, with their errors recorded at given amounts of work."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .._common.errors import LineSearchError, NonFiniteError
from ..operators._autograd.call import Call
from ..operators._views.stack import Stacked
from ..operators._views.view import View
from ..optim import Optimizer
from ..optim._stack import Runs

Measure = Callable[[Tensor], Tensor]
"""The errors of ``(runs, unknowns)`` points."""

_RUN_AWAY = 1e15  # from here on a square overflows float32, and a user's function may well raise


class Single:
    """One optimizer on the operator itself. With ``averaged``, its point is its average."""

    def __init__(self, optimizer: Optimizer, view: View, averaged: bool) -> None:
        self._optimizer = optimizer
        self._view = view
        self._averaged = averaged
        self._closure = view.op.closure()
        self._diverged = False

    @property
    def stats(self) -> dict[str, float]:
        return self._optimizer.stats

    def step(self) -> None:
        try:
            self._optimizer.step(self._closure)
        except (NonFiniteError, LineSearchError):
            self._diverged = True
        except Exception:
            if self._view.space.read().abs().max() < _RUN_AWAY:
                raise
            self._diverged = True

    def points(self) -> Tensor:
        with self._optimizer.averaged() if self._averaged else nullcontext():
            x = self._view.space.read()
        return x[None] * math.nan if self._diverged else x[None]


def follow(
    runs: Runs, measure: Measure, marks: list[int], batch_size: int | None, tick: Callable[[int], None]
) -> Tensor:
    """The errors as ``(runs, marks)``. A record is of the last point that took no more work than its mark."""
    records: list[Tensor] = []
    points = runs.points()
    alive = torch.ones(len(points), dtype=torch.bool, device="cpu")
    spent = 0.0
    steps = 0
    while len(records) < len(marks):
        if spent < marks[len(records)] and alive.any():
            runs.step()
            steps += 1
            stats = runs.stats
            # Counting a step as at least one evaluation ends the run of a method that never evaluates.
            spent = max(stats["evaluations"] if batch_size is None else stats.get("samples", 0) / batch_size, steps)
            if spent <= marks[len(records)]:
                points = runs.points()
                continue
        errors = _errors(measure, points, alive)
        alive &= errors.isfinite()
        records.append(errors)
        while len(records) < len(marks) and (marks[len(records)] < spent or not alive.any()):
            records.append(errors)
        tick(marks[len(records) - 1])
        points = runs.points()
    return torch.stack(records, 1)


def _errors(measure: Measure, points: Tensor, alive: Tensor) -> Tensor:
    sound = alive & points.isfinite().all(1).cpu()
    errors = torch.full((len(points),), math.inf, dtype=torch.float64, device="cpu")
    if sound.any():
        errors[sound] = measure(points if sound.all() else points[sound.to(points.device)]).cpu().double()
    return errors.nan_to_num(math.inf, math.inf, -math.inf)


def measure_of(view: View, error: Callable[[Tensor], Any] | None, field: Stacked | None) -> Measure:
    """The user's ``error``, or else the residual. With the stacked ``field``, it is tried on all the points at once."""

    def one(x: Tensor) -> float:
        with view.streams_kept(), view.left_as_it_is():  # measuring a run must not change it
            return view.space.residual(x, view.field(x, exact=True)) if error is None else float(error(x.clone()))

    def together(points: Tensor) -> Any:
        assert field is not None
        if error is not None:
            return torch.vmap(error)(points.clone()).detach().reshape(len(points))
        with Call(exact=True):
            return torch.vmap(view.space.residual_norm)(points, field(points))

    def measure(points: Tensor) -> Tensor:
        nonlocal field
        if field is not None:
            try:
                return together(points)  # type: ignore[no-any-return]
            except Exception:  # whatever vmap refuses is taken point by point, where a real error shows again
                field = None
        return torch.tensor([one(x) for x in points], dtype=torch.float64, device="cpu")

    return measure
