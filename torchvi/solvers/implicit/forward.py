"""The layer's forward solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator

import numpy as np
import torch
from torch import Tensor

from ..._errors import NonFiniteError
from ...domains.polyhedron import Polyhedron
from ..driver.method import Planned
from ..driver.rows import Numbers, host
from ..general.barrier import Barrier
from ..general.interior import HasField, InteriorPoint
from ..general.mirror_prox import RestartedMirrorProx
from ..general.newton import Iterate, Newton, NormalMap
from ..linalg.systems import DenseSystem
from .batch import Batch
from .model import LinearModel

_DIRECT_SIZE, _DIRECT_ENTRIES = 256, 2**26  # the largest rows, and batch of Jacobians, that are formed outright
_PLAIN_STEPS, _DAMPED_STEPS, _DAMPING = 6, 30, 10.0  # Newton's first try is the quickest, and later ones the safest
_REACHES = (1.0, 1e3, 1e-3)  # how far from the bounds the interior-point method starts, at each of its tries
_INTERIOR_STEPS = 100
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
        self._rows, self._relative = rows, tol is None
        self.tol = max(_AIM, 8 * rows.eps) if tol is None else tol
        self._method = RestartedMirrorProx(rows, rows.start, self.tol, window=12 if rows.count > 16 else 40)
        if (undefined := ~self._method.point.g.isfinite().all(1)).any():
            raise NonFiniteError(f"fn is non-finite at x0 in {name_rows(undefined)}. Start where the field is defined.")
        self._accepted, self._marks = np.zeros(rows.count, bool), np.full(rows.count, math.inf)
        self._newton = Newton(rows)
        self._calibrate()
        self._note()
        self.plan = self._plan()

    def best(self) -> Tensor:
        return self._method.best.x

    def least_errors(self) -> Numbers:
        return self._method.best_error

    def failed(self) -> Numbers:
        return (self._method.best_error > self.tol) & ~self._accepted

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
        method, tries = self._method, 0
        due = 1 if len(self._rows.parts) > 1 else max(4, self._rows.n // 4)
        while True:
            method.step()
            if method.steps == due:
                if due > 1:
                    self._calibrate()
                due = max(2 * due, 8)
                if is_small(self.best()):
                    yield from self._second_order(tries)
                    tries += 1
                if self._relative and self.failed().any():  # a relative aim at 0 is met only by 0 itself
                    method.offer(self._rows.project(torch.zeros_like(self.best())))
            if self._relative and method.steps % _PATIENCE == 0:
                self._accept_idle_rows()
            self._note()
            yield

    def _second_order(self, tries: int) -> Iterator[None]:
        """Newton's method is quickest where it guesses the active bounds, which with constraints it seldom does."""
        rows = self._rows
        limits = rows.polyhedron() if tries < len(_REACHES) else None
        if tries == 0 and len(rows.parts) > 1 and limits is not None:
            yield from self._try_linear_model(limits)
        else:
            yield from self._try_newton(damped=tries > 0)
        if self.failed().any() and limits is not None:
            x = yield from self._interior(rows, rows.jacobian, limits, self.best(), _REACHES[tries])
            self._method.offer(x)
            self._calibrate()
            if self.failed().any():
                yield from self._try_newton(damped=False)

    def _try_linear_model(self, limits: Polyhedron) -> Iterator[None]:
        try:
            model = LinearModel(self._rows, limits, *self._method.best)
        except RuntimeError:  # an operation with no derivative
            return
        z = yield from self._interior(model, lambda z: model.slope, model.limits, model.start, _REACHES[0])
        self._method.offer(model.whole(z))
        self._calibrate()

    def _interior(
        self, rows: HasField, jacobian: Callable[[Tensor], Tensor], limits: Polyhedron, z: Tensor, reach: float
    ) -> Generator[None, None, Tensor]:
        """The interior-point method's answer for the unfinished rows, once its steps have become negligible."""
        barrier = Barrier(limits)

        def linearize(x: Tensor) -> Generator[None, None, DenseSystem | None]:
            yield
            try:
                return DenseSystem(jacobian(x).cpu().double().nan_to_num(0, 0, 0), barrier.movable, barrier.group)
            except RuntimeError:  # an operation with no derivative
                return None

        unit = rows.natural_size() if isinstance(rows, LinearModel) else None
        method = InteriorPoint(rows, barrier, linearize, z, linear=unit is not None)
        going = method.start(z, reach, unit=unit) & torch.from_numpy(self.failed())
        first = method.mu
        for _ in range(_INTERIOR_STEPS):
            if not going.any():
                break
            before = method.x
            going = yield from method.step(going)
            moving = ((method.x - before).abs() > rows.eps**0.75 * method.x.abs().amax(1, keepdim=True)).any(1).cpu()
            going &= (method.mu > rows.eps * first) | (moving & (method.mu >= rows.eps**1.5 * first))
            yield
        return method.x

    def _try_newton(self, damped: bool) -> Iterator[None]:
        rows, (x, g) = self._rows, self._method.best
        steps = (rows.scales or rows.local_scales(x, g)).steps
        equations = NormalMap(rows, steps, damping=_DAMPING * damped)
        finished = torch.from_numpy(~self.failed()).to(x.device)

        def is_done(at: Iterate, last: Tensor) -> Tensor:
            miss, size = (steps * at.values).norm(dim=1), rows.eps * at.z.norm(dim=1)
            return finished | (miss <= 4 * size) | ((miss <= 1000 * size) & (at.values.norm(dim=1) > last / 2))

        at, _ = yield from self._newton.solve(
            equations, equations.lift(x, g), is_done, _DAMPED_STEPS if damped else _PLAIN_STEPS
        )
        self._method.offer(at.x)

    def _accept_idle_rows(self) -> None:
        """Rounding in the user's function can keep a row from the aim, though it is as good as it can get."""
        errors = self._method.best_error
        if (self.failed() & (errors > self._marks / 2)).any():
            self._calibrate()
            errors, size = self._method.best_error, host(self.best()[:, : self._rows.n].norm(dim=1))
            with np.errstate(all="ignore"):
                allowed = min(_ACCEPTED * self.tol, max(self.tol, 1e-5)) * np.clip(1 / size, 1, _CANCELLATION)
            self._accepted |= (errors > self._marks / 2) & (errors <= np.minimum(allowed, max(self.tol, 1e-3)))
        self._marks = errors


def is_small(x: Tensor) -> bool:
    """Whether the rows' Jacobians are cheap to form."""
    return x.shape[1] <= _DIRECT_SIZE and x.numel() * x.shape[1] <= _DIRECT_ENTRIES


def name_rows(flags: Numbers) -> str:
    rows = torch.as_tensor(flags).flatten().nonzero()[:, 0].tolist()
    return f"rows {rows[:20]}" + (f" and {len(rows) - 20} more" if len(rows) > 20 else "")
