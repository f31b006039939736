"""The regularization path: the solution of g(x) + a h'(x) as the weight a varies."""

from __future__ import annotations

import math
from collections.abc import Generator

import torch
from torch import Tensor

from ..._errors import non_finite_field
from ...operators.call import Call
from ..driver.problem import OneRow, Problem
from ..general.mirror_prox import RestartedMirrorProx
from ..linalg.jacobian import jacobian
from ..linalg.probe import probe
from .stabilizers import Stabilizer

_NEWTON_SIZE = 1500  # the most unknowns for which Jacobians are formed
_NEWTON_STEPS = 10
_FIRST_ORDER_STEPS = 4000
_MAX_STAGES = 200
_DECADE = math.log(10)

Steps = Generator[None, None, bool]
"""Yields after each step of work, and returns whether it got there."""


class Path:
    """Follows the path by continuation. ``x`` solves the problem regularized with the weight ``alpha``.

    A small weight makes the problem as badly conditioned as it is small, so each stage is solved by Newton's method.
    Mirror-prox steps in where the problem is too large for that, or Newton fails.
    """

    def __init__(self, problem: Problem, stabilizer: Stabilizer, tol: float = math.inf) -> None:
        self.tol = tol
        self.problem, self.stabilizer, self.eps = problem, stabilizer, problem.space.eps
        self.x = stabilizer.interior(problem.space.read())
        g = problem.field(self.x)
        if not g.isfinite().all():
            raise non_finite_field("at the starting point")
        self.noise = float((problem.field(self.x) - g).norm()) if problem.noisy else 0.0
        self.scale = self._slope(self.x, g)
        self.alpha = math.inf
        self._z: Tensor | None = None
        self._jacobian: Tensor | None = None

    @property
    def size(self) -> float:
        return max(float(self.x.norm()), 1.0)

    def _slope(self, x: Tensor, g: Tensor) -> float:
        """The order of the field's Lipschitz constant."""
        direction = probe(x)
        near = self.problem.space.project(x + 0.1 * self.size * direction / direction.norm())
        change = (self.problem.field(near, exact=True) - self.problem.field(x, exact=True)).norm()
        slope = float((change / (near - x).norm()).nan_to_num(0, 0))
        return max(slope, 1e-3 * float(g.norm()) / self.size) or 1.0

    def go_to(self, alpha: float, *, newton_only: bool = False) -> Steps:
        """Move to the weight ``alpha``, in stages as short as they need to be."""
        reach = _DECADE
        for _ in range(_MAX_STAGES):
            if self.alpha == alpha:
                return True
            newton = len(self.x) <= _NEWTON_SIZE
            if newton and (yield from self._newton(self._towards(alpha, reach))):
                reach = min(2 * reach, _DECADE)
            elif newton and reach > 0.002 and self.alpha < math.inf:
                reach /= 3
            elif not newton_only and (yield from self._first_order(self._towards(alpha, _DECADE))):
                reach = _DECADE
            else:
                return False
        return False

    def _towards(self, alpha: float, reach: float) -> float:
        """The next weight, at most ``reach`` away in logarithm. The first is large enough to make the problem easy."""
        if self.alpha == math.inf:
            return max(alpha, 10 * self.scale * self.size**self.stabilizer.degree)
        distance = math.log(alpha / self.alpha)
        return alpha if abs(distance) <= 1.001 * reach else self.alpha * math.exp(math.copysign(reach, distance))

    def _accuracy(self, alpha: float, g: Tensor) -> tuple[float, float]:
        """The residual that puts x within 1e-7 of the path, and the least that rounding and noise allow."""
        floor = 4 * self.eps * (float(g.norm()) + (self.scale + alpha) * self.size) + 2 * self.noise
        return min(1e-7 * alpha * self.size, self.tol * min(self.scale, 1.0)), floor

    def _newton(self, alpha: float) -> Steps:
        stabilizer, step = self.stabilizer, 1 / self.scale

        def evaluate(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            x = stabilizer.point(z, step)
            g = self.problem.field(x)
            return x, g, stabilizer.equations(z, x, g, alpha, step)

        z = self._z if self._z is not None else stabilizer.lift(self.x, self.problem.field(self.x), alpha, step)
        x, g, values = evaluate(z)
        last = math.inf
        # The steps are not damped: in a badly conditioned problem a good one often raises the residual at first.
        for _ in range(_NEWTON_STEPS):
            wanted, floor = self._accuracy(alpha, g)
            error = float(values.norm())
            if error <= max(wanted, floor) or last / 2 <= error <= 1000 * floor:
                break
            direction = self._direction(z, x, g, values, alpha, step) if math.isfinite(error) else None
            if direction is None:
                self._jacobian = None
                return False
            trial = evaluate(z - direction)
            if self._jacobian is not None:  # keep it for as long as the field behaves as it says
                miss = (trial[1] - g - self._jacobian @ (trial[0] - x)).norm()
                if not miss <= 10 * floor + 0.01 * alpha * (trial[0] - x).norm():
                    self._jacobian = None
            z, (x, g, values), last = z - direction, trial, error
            yield
        else:
            return False
        self._z, self.x, self.alpha = z, x, alpha
        return True

    def _direction(self, z: Tensor, x: Tensor, g: Tensor, values: Tensor, alpha: float, step: float) -> Tensor | None:
        """Newton's step, or ``None`` if the field or the projection cannot be differentiated."""
        space = self.problem.space
        try:
            with torch.enable_grad():
                if self._jacobian is None:
                    space.write(x)
                    self.problem.evaluations += 1
                    with Call(exact=True, differentiable=True):
                        self._jacobian = jacobian(space.flatten(self.problem.op._field())[None], space.variables)[0]
                z, g = z.detach().requires_grad_(), g.detach().requires_grad_()
                point = self.stabilizer.point(z, step)
                equations = self.stabilizer.equations(z, point, g, alpha, step)
                by_z, by_g = jacobian(equations[None], [z, g], vectorize=True)[0].chunk(2, 1)
                matrix = by_z + by_g @ self._jacobian @ jacobian(point[None], [z], vectorize=True)[0]
        except RuntimeError:
            return None
        direction = torch.linalg.solve_ex(matrix, values).result
        return direction if direction.isfinite().all() else None

    def _first_order(self, alpha: float) -> Steps:
        wanted, floor = self._accuracy(alpha, self.problem.field(self.x))
        tol = max(wanted, floor)
        method = RestartedMirrorProx(_Regularized(self, alpha), self.x[None], tol)
        for _ in range(_FIRST_ORDER_STEPS):
            if method.best_error <= tol:
                self._z, self.x, self.alpha = None, method.best.x[0], alpha
                return True
            method.step()
            yield
        return False


class _Regularized(OneRow):
    """One stage of the path, for mirror-prox."""

    def __init__(self, path: Path, alpha: float) -> None:
        super().__init__(path.problem)
        self.path, self.alpha, self.space = path, alpha, path.stabilizer.space

    def field(self, x: Tensor) -> Tensor:
        return super().field(x) + self.alpha * self.path.stabilizer.gradient(x[0])

    def error(self, x: Tensor, g: Tensor) -> Tensor:
        step = 1 / self.path.scale
        return (x[0] - self.space.prox(x[0], g[0], step, euclidean=True)).norm().reshape(1, 1) / step
