"""A primal-dual interior-point method for a batch of dense games.

The unknowns are the strategies x and y, and bounds v and w on the value, with the slacks s = v - A y and
t = A'x - w. The gap v - w is x's + y't, and Mehrotra's predictor-corrector drives both products to zero.
"""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor


class InteriorPoint:
    """The games ``matrix`` of shape ``(games, m, n)``, scaled to entries of about 1. A step factors an m x m matrix.

    ``primal`` is (x, y) and ``slack`` is (s, t), joined as ``(games, m + n)``. After a step, ``length`` is the share
    of Newton's step that each game took.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        games, self.m, n = matrix.shape
        self.primal = torch.cat([matrix.new_full((games, k), 1 / k) for k in (self.m, n)], 1)
        rewards = matrix.mean(2)
        costs = matrix.mean(1)
        high = rewards.amax(1, keepdim=True)
        low = costs.amin(1, keepdim=True)
        margin = (high - low).clamp(min=1e-3)
        self.slack = torch.cat([high + margin - rewards, costs - low + margin], 1)

    def keep(self, games: Tensor) -> None:
        """Drop all other games."""
        self.matrix = self.matrix[games]
        self.primal = self.primal[games]
        self.slack = self.slack[games]

    def gap(self) -> Tensor:
        """v - w, which bounds the duality gap as long as rounding has not taken over."""
        return (self.primal * self.slack).sum(1)

    def strategies(self, purified: bool = False) -> tuple[Tensor, Tensor]:
        """x and y; if ``purified``, without the entries that are on their way to zero."""
        z = self.primal * (self.primal > self.slack) if purified else self.primal
        x = z[:, : self.m]
        y = z[:, self.m :]
        return x / x.sum(1, keepdim=True), y / y.sum(1, keepdim=True)

    def step(self) -> None:
        z = self.primal
        slack = self.slack
        newton = _Newton(self.matrix, z, slack)
        products = z * slack
        mean = products.mean(1, keepdim=True)
        dz, ds = newton.solve(-products)
        length = _longest(z, slack, dz, ds).clamp(max=1)
        shrinkage = (torch.addcmul(z, length, dz) * torch.addcmul(slack, length, ds)).mean(1, keepdim=True) / mean
        dz, ds = newton.solve(shrinkage**3 * mean - products - dz * ds)
        self.length = length = ((1 - shrinkage.clamp(1e-4, 0.02)) * _longest(z, slack, dz, ds)).clamp(max=1)
        self.primal = torch.addcmul(z, length, dz)
        self.slack = torch.addcmul(slack, length, ds)


class _Newton:
    """The Newton system with y, w and the slacks eliminated, factored once for both of a step's solves.

    With D = y / t, and C the matrix A less its D-weighted mean column, it is (s / x + C D C') dx + dv = r, with
    sum dx given.
    """

    def __init__(self, matrix: Tensor, z: Tensor, slack: Tensor) -> None:
        self.m = m = matrix.shape[1]
        self.z = z
        self.slack = slack
        self.matrix = matrix
        self.weights = z[:, m:] / slack[:, m:]
        self.shares = self.weights / self.weights.sum(1, keepdim=True)
        self.roots = self.weights.sqrt()
        self.scaled = (matrix - _times(matrix, self.shares)[:, :, None]).mul_(self.roots[:, None])
        normal = _gram(self.scaled)
        diagonal = normal.diagonal(dim1=1, dim2=2)
        diagonal += slack[:, :m] / z[:, :m]
        # The matrix is nearly singular along x. Adding a multiple of 11' cures that, and changes only dv.
        normal += (diagonal * z[:, :m]).sum(1)[:, None, None] / m
        diagonal *= 1 + 8 * torch.finfo(z.dtype).eps
        self.factor, failed = torch.linalg.cholesky_ex(normal)
        if failed.any():  # a degenerate game near its solution
            diagonal *= 1 + 1e-12 * m
            self.factor[failed > 0] = torch.linalg.cholesky_ex(normal[failed > 0]).L
        self.along_ones = self._inverse(torch.ones_like(z[:, :m]))
        # What rounding has added to the equations, up to the free bounds v and w.
        self.drift = torch.cat([slack[:, :m] + _times(matrix, z[:, m:]), slack[:, m:] - _times(matrix.mT, z[:, :m])], 1)
        for part in (slice(0, m), slice(m, None)):
            self.drift[:, part] -= (self.drift[:, part] * z[:, part]).sum(1, keepdim=True) / z[:, part].sum(
                1, keepdim=True
            )

    def _inverse(self, r: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.factor, r[:, :, None], upper=False)
        return cast(Tensor, torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[:, :, 0])

    def solve(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """The steps dz and ds for which slack * dz + z * ds = change."""
        m = self.m
        z = self.z
        r = change / z + self.drift
        h = self.weights * r[:, m:]
        h = h + self.shares * (1 - (z[:, m:] + h).sum(1, keepdim=True))
        dx = self._inverse(r[:, :m] + _times(self.matrix, h))
        missing = 1 - (z[:, :m] + dx).sum(1, keepdim=True)
        dx = dx + self.along_ones * (missing / self.along_ones.sum(1, keepdim=True))
        dz = torch.cat([dx, h - self.roots * _times(self.scaled.mT, dx)], 1)
        return dz, (change - self.slack * dz) / z


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[:, None] @ matrix.mT)[:, 0]


def _gram(rows: Tensor) -> Tensor:
    """rows @ rows', with each off-diagonal block of a large one computed once."""
    m = rows.shape[1]
    if m < 400:
        return rows @ rows.mT
    top = rows[:, : m // 2]
    bottom = rows[:, m // 2 :]
    gram = rows.new_empty((len(rows), m, m))
    gram[:, : m // 2, : m // 2] = _gram(top)
    gram[:, m // 2 :, m // 2 :] = _gram(bottom)
    gram[:, m // 2 :, : m // 2] = corner = bottom @ top.mT
    gram[:, : m // 2, m // 2 :] = corner.mT
    return gram


def _longest(z: Tensor, slack: Tensor, dz: Tensor, ds: Tensor) -> Tensor:
    """The longest step that keeps ``z`` and ``slack`` non-negative."""
    return -1 / torch.minimum(dz / z, ds / slack).amin(1, keepdim=True).clamp(max=-1e-30)
