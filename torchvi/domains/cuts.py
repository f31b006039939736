"""A prox step on a domain that is cut by a few half-spaces and hyperplanes, found through their multipliers."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._common.inputs import precise

_MAX_STEPS = 100
_RIDGE = 1e-13  # keeps the multipliers' Hessian definite where cuts are parallel, or the domain blocks them
# Times the worst miss: no step that the ridge allows reaches a cut this slack, and more would blur the others.
_FAR = 1e8
_OPTIMAL = 1e-10  # a least-squares fit is accepted once its gradient has fallen to this share
_SLACK = 2.0  # times a cut's rounding error, by which it is moved outwards: rounding makes redundant cuts disagree
_OVERSHOOT = 0.1  # a step is shortened if the dual function ends up falling at this share of its first slope


def cut(
    respond: Callable[[Tensor], Tensor], steps: Tensor, normals: Tensor, limits: Tensor, equalities: int = 0
) -> Tensor | None:
    """The step's result subject to ``normals @ x <= limits``, of which the last ``equalities`` rows are equalities.

    ``respond(pull)`` is the result on the domain alone when ``pull`` is added to the field, and ``steps`` has each
    entry's step size. Newton's method maximises the concave dual function. ``None`` means that no point was found.
    """
    from scipy.optimize import brentq

    free = respond(torch.zeros_like(steps))
    eps = torch.finfo(free.dtype).eps
    count = len(limits)
    normals = precise(normals)
    limits = precise(limits)
    if equalities:  # each is a pair of inequalities
        normals, limits = (torch.cat([values, -values[count - equalities :]]) for values in (normals, limits))
    lengths = (normals.square() @ precise(steps)).sqrt()
    if (limits[lengths == 0] < 0).any():
        return None
    normals = normals[lengths > 0] / lengths[lengths > 0, None]
    limits = (limits / lengths)[lengths > 0]
    limits = limits + _SLACK * eps * (normals.abs() @ precise(free.abs()) + limits.abs())
    multipliers = torch.zeros_like(limits)

    def excess(multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """By how much each cut is violated, which is the dual function's gradient, and the point."""
        x = respond((multipliers @ normals).to(free))
        return normals @ precise(x) - limits, x

    for _ in range(_MAX_STEPS):
        slope, x = excess(multipliers)
        rounding = 16 * eps * (normals.abs() @ precise(x.abs() + free.abs()) + limits.abs() + multipliers.sum())
        miss = torch.where(multipliers > 0, slope.abs(), slope)
        if (miss <= rounding).all():
            return (
                x
                if (slope <= eps**0.5 * (normals.abs() @ precise(x.abs() + free.abs()) + limits.abs())).all()
                else None
            )
        near = slope.clamp(min=-_FAR * miss.max())
        direction = _newton_target(respond, steps, normals, multipliers, near) - multipliers

        def along(share: float, start: Tensor = multipliers, direction: Tensor = direction) -> float:
            return float(excess(start + share * direction)[0] @ direction)

        first = float(slope @ direction)
        if not first > 0:
            return x if (miss <= rounding / eps**0.25).all() else None
        share = 1.0 if along(1.0) >= -_OVERSHOOT * first else brentq(along, 0, 1, xtol=1e-30, rtol=1e-6, disp=False)
        multipliers = (multipliers + share * direction).relu()
    return None


def _newton_target(
    respond: Callable[[Tensor], Tensor], steps: Tensor, normals: Tensor, multipliers: Tensor, slope: Tensor
) -> Tensor:
    """The non-negative multipliers that maximise the dual function's quadratic model."""
    responses = normals * steps  # as if the domain did not interfere: the fallback for a set with no derivative
    with suppress(RuntimeError), torch.enable_grad():
        pull = (multipliers @ normals).to(steps).requires_grad_()
        x = respond(pull)
        responses = -torch.stack([precise(torch.autograd.grad(x, pull, row.to(x), True)[0]) for row in normals])
    hessian = responses @ normals.T
    values, vectors = torch.linalg.eigh((hessian + hessian.T).cpu() / 2)
    roots = (values.relu() + _RIDGE).sqrt()
    factor = roots[:, None] * vectors.T
    target = factor @ multipliers.cpu() + vectors.T @ slope.cpu() / roots
    return torch.from_numpy(non_negative_fit(factor.numpy(), target.numpy())).to(multipliers)


def non_negative_fit(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The x >= 0 that brings ``matrix @ x`` nearest to ``target``.

    SciPy 1.15's ``nnls`` now and then stops at a wrong point, so its answer is checked. The other method is slower, and
    less reliable on nearly singular matrices.
    """
    from scipy.optimize import lsq_linear, nnls

    x = nnls(matrix, target, maxiter=100 * len(target))[0]
    gradient = matrix.T @ (matrix @ x - target)
    if abs(np.minimum(x, gradient)).max() <= _OPTIMAL * abs(matrix.T @ target).max():
        return cast(np.ndarray, x)
    other = lsq_linear(matrix, target, (0, np.inf), "bvls", tol=1e-15).x
    return cast(np.ndarray, min(x, other, key=lambda x: float(np.linalg.norm(matrix @ x - target))))
