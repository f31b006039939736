"""The layer's forward solve."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ..._common.errors import NonFiniteError
from ..driver.method import Planned
from ..driver.relative import sizes_of
from ..driver.rows import Numbers, host
from ..general.mirror_prox import RestartedMirrorProx
from .batch import Batch
from .model import LinearModel
from .rare import RareEntries
from .second_order import Interior, newton, solve_model

# the largest rows, and batch of Jacobians, that are formed outright
_DIRECT_SIZE = 256
_DIRECT_ENTRIES = 2**26
_REACHES = (1.0, 1e3, 1e-3)  # how far from the bounds the interior-point method starts, at each of its tries
_AIM = 1e-12  # the relative distance to reach by default, or 8 eps if that is more
_ACCEPTED = 100.0  # a row within this factor of the aim is accepted once it has stopped improving,
_PATIENCE = 48  # which it has after this many steps that do not halve its error
_CANCELLATION = 1e3  # terms of order 1 may cancel at a solution near 0, so such a row is allowed this much more


class RowSolver(Planned):
    """Mirror-prox on all rows. Small ones also try Newton's method, at intervals that double and so bound its share.

    With ``tol=None`` the aim is relative, and is checked against the field's slope at the final point.
    """

    self_limiting = False

    def __init__(self, rows: Batch, tol: float | None) -> None:
        self._rows = rows
        self._relative = tol is None
        self.tol = max(_AIM, 8 * rows.eps) if tol is None else tol
        self._method = RestartedMirrorProx(rows, rows.start, self.tol, window=12 if rows.count > 16 else 40)
        if np.isinf(self._method.best_error).any():
            undefined = ~self._method.point.g.isfinite().all(1)
            if undefined.any():
                raise NonFiniteError(
                    f"fn is non-finite at x0 in {name_rows(undefined)}. Start where the field is defined."
                )
        self._accepted = np.zeros(rows.count, bool)
        self._marks = np.full(rows.count, math.inf)
        if len(rows.parts) > 1 and is_small(rows.start):
            with suppress(RuntimeError):  # it is needed at once, and makes the scales cheap to measure
                rows.jacobian(rows.start)
        self._calibrate()
        self._note()
        self.plan = self._plan()

    def best(self) -> Tensor:
        return self._method.best.x

    def least_errors(self) -> Numbers:
        return self._method.best_error

    def failed(self) -> Numbers:
        return (self._method.best_error > self.tol) & ~self._accepted

    def give_up(self, rows: Numbers) -> None:
        """Wait no longer for these rows."""
        self._accepted |= rows
        self._note()

    def _calibrate(self) -> None:
        self._calibrated = best = self._method.best
        if self._relative:
            self._rows.scales = self._rows.local_scales(*best)
            self._method.remeasure()

    def _note(self) -> None:
        if not self.failed().any() and self._calibrated is not self._method.best:
            self._calibrate()
        failed = self.failed()
        self.error = self.best_error = float(self._method.best_error[failed].max()) if failed.any() else 0.0

    def _plan(self) -> Iterator[None]:
        method = self._method
        tries = 0
        due = 0 if len(self._rows.parts) > 1 else max(4, self._rows.n // 4)
        while True:
            if due:
                method.step()
            if method.steps == due:
                if due:
                    self._calibrate()
                due = max(2 * due, 8)
                if is_small(self.best()):
                    yield from self._second_order(tries)
                    tries += 1
                if self._rows.entropic and self.failed().any():  # a step's test is blind to rare entries
                    method.offer(RareEntries(self._rows, method.point.x).point)
                if self._relative and self.failed().any():  # a relative aim at 0 is met only by 0 itself
                    method.offer(self._rows.project(torch.zeros_like(self.best())))
            if self._relative and method.steps % _PATIENCE == _PATIENCE - 1:
                self._accept_idle_rows()
            self._note()
            yield

    def _wanted(self) -> Tensor:
        return torch.from_numpy(self.failed())

    def _second_order(self, tries: int) -> Iterator[None]:
        """Newton's method is quickest where it guesses the active bounds, which with constraints it seldom does."""
        rows = self._rows
        limits = rows.polyhedron() if tries < len(_REACHES) else None
        if tries == 0 and len(rows.parts) > 1 and limits is not None:
            with suppress(RuntimeError):  # an operation with no derivative
                self._offer((yield from solve_model(LinearModel(rows, limits, *self._method.best), self._wanted())))
            self._calibrate()
        else:
            best = self._method.best
            x, _ = yield from newton(rows, *best, (rows.scales or rows.local_scales(*best)).steps, self._wanted())
            self._offer(x)
        if self.failed().any() and limits is not None:
            inner = yield from Interior(rows, limits, self.best(), _REACHES[tries], self._wanted()).run()
            inner = rows.without_drift(inner)
            g = rows.field(inner)
            # Newton's point is offered first, since only it lies exactly on the bounds that hold.
            finished, _ = yield from newton(rows, inner, g, rows.local_scales(inner, g).steps, self._wanted())
            self._offer(finished)
            self._method.offer(inner)
            self._calibrate()

    def _offer(self, z: Tensor) -> None:
        """Huge multipliers would let a poor point pass, since their rounding is allowed for."""
        self._method.offer(self._rows.without_drift(z))

    def _accept_idle_rows(self) -> None:
        """Rounding in the user's function can keep a row from the aim, though it is as good as it can get."""
        errors = self._method.best_error
        if (self.failed() & (errors > self._marks / 2)).any():
            self._calibrate()
            assert self._rows.scales is not None
            errors = self._method.best_error
            size = host(sizes_of(self.best(), self._rows.scales).amin(1))
            with np.errstate(all="ignore"):
                allowed = min(_ACCEPTED * self.tol, max(self.tol, 1e-5)) * np.clip(1 / size, 1, _CANCELLATION)
            self._accepted |= (errors > self._marks / 2) & (errors <= np.minimum(allowed, max(self.tol, 1e-3)))
        self._marks = errors


def is_small(x: Tensor) -> bool:
    """Whether the rows' Jacobians are cheap to form."""
    return x.shape[1] <= _DIRECT_SIZE and x.numel() * x.shape[1] <= _DIRECT_ENTRIES


def name_rows(flags: Numbers) -> str:
    rows = torch.as_tensor(flags, device="cpu").flatten().nonzero()[:, 0].tolist()
    return f"rows {rows[:20]}" + (f" and {len(rows) - 20} more" if len(rows) > 20 else "")
