"""Checks that autograd sees the whole of a field's dependence on the point."""

from __future__ import annotations

import torch
from torch import Tensor

from ..linalg.jacobian import Pullback
from ..linalg.probe import probe
from .batch import Batch


def hidden_rows(rows: Batch, z: Tensor, pullback: Pullback) -> Tensor:
    """The rows in which finite differences contradict ``pullback``, the field's derivative at ``z``.

    A kink, a pole or rounding can spoil any one difference, so a row is cleared by the first of several that agrees.
    """
    g, weights = pullback.output.detach(), probe(z, 1)
    response, size = pullback(weights), z.abs().amax(1, keepdim=True)
    inward = rows.project(z + torch.where(size > 0, size, 1) * probe(z, 2)) - z
    relative = torch.where(z == 0, inward, z * probe(z, 3))  # it keeps each sign, so that logarithms stay defined
    tolerance = max(1e-3, 3 * rows.eps ** (1 / 3))
    cleared, contradicted = (torch.zeros(len(z), dtype=torch.bool, device=z.device) for _ in range(2))
    for direction in (relative, inward, -relative, rows.project(z + probe(z, 2)) - z):
        for nudge in (rows.eps ** (1 / 3), rows.eps**0.5, rows.eps**0.25):
            moved = z + nudge * direction
            change, predicted = weights * (rows.field(moved) - g), response * (moved - z)
            miss, scale = (change.sum(1) - predicted.sum(1)).abs(), change.norm(dim=1) + predicted.norm(dim=1)
            rounding = 8 * rows.eps * ((weights * g).norm(dim=1) + (response * z).norm(dim=1))
            cleared |= (miss <= tolerance * scale) & (tolerance * scale > rounding)
            contradicted |= miss > tolerance * scale + rounding
            if cleared.all():
                return ~cleared
    return contradicted & ~cleared
