"""The layer's second-order methods, each of which works on the rows that are ``wanted``."""

from __future__ import annotations

from collections.abc import Generator
from typing import cast

import torch
from torch import Tensor

from ..._common.inputs import uploaded
from ...domains.polyhedron import Polyhedron
from ..driver.relative import typical
from ..general.barrier import Barrier
from ..general.interior import InteriorPoint
from ..general.newton import Differentiable, Iterate, Newton, NormalMap
from ..linalg.systems import DenseSystem, ridge_for
from .batch import Batch
from .model import LinearModel

_NEWTON_STEPS = 6  # where it has guessed the active bounds, it needs no more
_NOISY = 1000.0  # times eps: a residual that stops halving below this is rounding
_INTERIOR_STEPS = 100
_CROSSOVER = 1e-4  # once mu has fallen this far, Newton's method usually guesses the active bounds


def newton(
    rows: Differentiable, x: Tensor, g: Tensor, steps: Tensor, wanted: Tensor
) -> Generator[None, None, tuple[Tensor, Tensor]]:
    """Newton's points from ``x``, which may be bad ones, and the wanted rows that it has solved."""
    # Only constraints can be redundant, and the ridge that allows for it costs a step.
    ridge = 0.0 if isinstance(rows, Batch) and len(rows.parts) == 1 else ridge_for(rows.eps)
    equations = NormalMap(rows, steps, ridge=ridge)
    others = ~uploaded(wanted, x.device)

    def is_done(at: Iterate, last: Tensor) -> Tensor:
        misses = steps * at.values
        sizes = at.z.abs()
        exact = misses.norm(dim=1) <= 4 * rows.eps * sizes.norm(dim=1)
        # A large entry must not hide the others. On an accelerator, to ask first would cost a wait.
        if not exact.is_cpu or exact.any():
            exact &= (misses.abs() <= 16 * rows.eps * sizes.maximum(typical(sizes))).all(1)
        noisy = misses.norm(dim=1) <= _NOISY * rows.eps * sizes.norm(dim=1)
        return cast(Tensor, others | exact | (noisy & (at.values.norm(dim=1) > last / 2)))

    at, done = yield from Newton(rows).solve(equations, equations.lift(x, g), is_done, _NEWTON_STEPS)
    return at.x, done.cpu() & wanted


class Interior:
    """The interior-point method from near ``z``. ``reach`` is as in ``InteriorPoint.start``."""

    def __init__(self, rows: Differentiable, limits: Polyhedron, z: Tensor, reach: float, wanted: Tensor) -> None:
        self._rows = rows
        self._barrier = Barrier(limits)
        unit = rows.natural_size() if isinstance(rows, LinearModel) else None
        self.method = InteriorPoint(rows, self._barrier, self._linearize, z, linear=unit is not None)
        self.going = self.method.start(z, reach, unit=unit) & wanted
        self._first = self.method.mu

    def _linearize(self, x: Tensor) -> Generator[None, None, DenseSystem | None]:
        yield
        try:
            slope = self._rows.jacobian(x).cpu().double().nan_to_num(0, 0, 0)
        except RuntimeError:  # an operation with no derivative
            return None
        return DenseSystem(slope, self._barrier.movable, self._barrier.group)

    def run(self, fall: float = 0.0) -> Generator[None, None, Tensor]:
        """Step until the steps are negligible, or most rows' mu has fallen by the factor ``fall``."""
        method = self.method
        eps = self._rows.eps
        for _ in range(_INTERIOR_STEPS):
            if not self.going.any() or (method.mu / self._first)[self.going].median() < fall:
                break
            before = method.x
            self.going = yield from method.step(self.going)
            sizes = method.x.abs()
            moving = ((method.x - before).abs() > eps**0.75 * sizes.maximum(typical(sizes))).any(1).cpu()
            self.going &= (method.mu > eps * self._first) | (moving & (method.mu >= eps**1.5 * self._first))
            yield
        return method.x


def solve_model(model: LinearModel, wanted: Tensor) -> Generator[None, None, Tensor]:
    """A few interior steps and a finish by Newton's method. Rows where that fails go on with interior steps."""
    interior = Interior(model, model.limits, model.start, 1.0, wanted)
    z = yield from interior.run(_CROSSOVER)
    solved = torch.zeros_like(wanted)
    if model.separable:
        z, solved = yield from newton(model, z, model.field(z), model.steps(), interior.going)
    interior.going = interior.going & ~solved
    return model.whole(torch.where(solved[:, None].to(z.device), z, (yield from interior.run())))
