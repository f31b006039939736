"""Batched linear solves that say which rows to distrust."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .probe import probe

_KRYLOV_SIZE = 200
_KRYLOV_ENTRIES = 2**25
_MAX_PRODUCTS = 10_000


def solve_direct(matrix: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """The solutions of ``matrix @ u = rhs`` for ``(rows, n, n)`` and ``(rows, n)``, and which rows are singular.

    A singular row gets its least-squares solution.
    """
    limit = torch.finfo(rhs.dtype).eps ** 0.75
    random = probe(rhs)
    both = torch.linalg.solve_ex(matrix, torch.stack([rhs, random], -1)).result
    # Solving for a random vector as well estimates the norm of the inverse. The matrices are of order 1.
    singular = ~(limit * both[..., 1].norm(dim=1) <= random.norm(dim=1))
    solution = both[..., 0]
    if singular.any():
        inverse = torch.linalg.pinv(matrix[singular].nan_to_num(0, 0, 0), atol=10 * limit)
        solution[singular] = (inverse @ rhs[singular, :, None])[..., 0]
    return solution, singular


def solve_matrix_free(apply: Callable[[Tensor], Tensor], rhs: Tensor) -> tuple[Tensor, Tensor]:
    """As ``solve_direct``, from products alone. Rows that were not solved count as singular."""
    eps = torch.finfo(rhs.dtype).eps
    solution, failed = _gmres(apply, rhs, eps**0.67)
    # A singular system can still be consistent with one right-hand side, but not with a random one.
    return solution, failed | _gmres(apply, probe(rhs), max(1e-5, eps**0.5))[1]


def _gmres(apply: Callable[[Tensor], Tensor], rhs: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """Restarted GMRES to a relative residual of ``tol``. Unlike a fixed-point iteration, it copes with rotation."""
    size = min(rhs.shape[1], max(20, min(_KRYLOV_SIZE, _KRYLOV_ENTRIES // rhs.numel())))
    solution, residual = torch.zeros_like(rhs), rhs
    target, error = tol * rhs.norm(dim=1), rhs.norm(dim=1)
    for _ in range(_MAX_PRODUCTS // size):
        if (error <= target).all():
            break
        trial = solution + _cycle(apply, residual, size, target)
        new = rhs - apply(trial)
        better = (new.norm(dim=1) < 0.999 * error) & (error > target)
        if not better.any():
            break
        solution, residual = torch.where(better[:, None], trial, solution), torch.where(better[:, None], new, residual)
        error = residual.norm(dim=1)
    return solution, ~(error <= target)


def _cycle(apply: Callable[[Tensor], Tensor], residual: Tensor, size: int, target: Tensor) -> Tensor:
    """The correction from one Krylov space, by Arnoldi's process and a small least-squares problem."""
    rows, n = residual.shape
    eps, start = torch.finfo(residual.dtype).eps, residual.new_zeros((rows, size + 1, 1))
    basis, hessenberg = residual.new_zeros((rows, size + 1, n)), residual.new_zeros((rows, size + 1, size))
    start[:, 0, 0] = residual.norm(dim=1)
    basis[:, 0] = residual / start[:, 0].clamp(min=torch.finfo(residual.dtype).tiny)
    for k in range(1, size + 1):
        w = apply(basis[:, k - 1])
        for _ in range(2):  # a second pass restores the orthogonality that rounding loses
            overlaps = basis[:, :k] @ w[..., None]
            w = w - (overlaps.mT @ basis[:, :k])[:, 0]
            hessenberg[:, :k, k - 1] += overlaps[..., 0]
        length = hessenberg[:, k, k - 1] = w.norm(dim=1)
        basis[:, k] = torch.where(length[:, None] > 10 * eps, w / length[:, None], 0)
        if k == size or (k >= 8 and k & (k - 1) == 0):
            small = hessenberg[:, : k + 1, :k].nan_to_num(0, 0, 0)
            weights = torch.linalg.pinv(small, atol=eps**0.75) @ start[:, : k + 1]
            if k == size or ((small @ weights - start[:, : k + 1]).norm(dim=(1, 2)) <= target / 2).all():
                break
    return (weights.mT @ basis[:, :k])[:, 0]
