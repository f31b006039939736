"""The last digits of a badly conditioned game, from the equations on its support."""

from __future__ import annotations

import torch
from torch import Tensor


def polish(matrix: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Guess the supports from nearly optimal strategies, and make each player indifferent on the other's."""
    x, y = x.to(matrix), y.to(matrix)
    rewards, costs = matrix @ y, x @ matrix
    rows, columns = x > rewards.max() - rewards, y > costs - costs.min()
    if not (rows.any() and columns.any()):
        return x, y
    core = matrix[rows][:, columns]
    new_x = torch.zeros_like(x).masked_scatter(rows, _equalize(core.mT, x[rows]))
    return new_x, torch.zeros_like(y).masked_scatter(columns, _equalize(core, y[columns]))


def _equalize(matrix: Tensor, z: Tensor) -> Tensor:
    """The strategy nearest ``z`` for which all entries of ``matrix @ z`` are equal."""
    system = torch.cat([matrix - matrix.mean(0), torch.ones_like(z)[None]])
    target, inverse = torch.zeros_like(system[:, 0]), torch.linalg.pinv(system)
    target[-1] = 1
    for _ in range(2):
        z = z + inverse @ (target - system @ z)
    return z.clamp(min=0)
