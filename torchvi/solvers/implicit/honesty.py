"""Checks of what the layer takes on trust: that autograd sees the whole field, and that rows are independent."""

from __future__ import annotations

import torch
from torch import Tensor

from ..driver.relative import Scales, sizes_of
from ..linalg.jacobian import Pullback
from ..linalg.probe import probe
from .batch import Batch

# shares of a row and of the batch, by which half precision may still differ
_APART = 1e-3
_UNDERFLOW = 1e-6
_CLASSES = 17  # with the sign, rows get one of twice this many weights


def hidden_rows(rows: Batch, z: Tensor, pullback: Pullback, scales: Scales) -> Tensor:
    """The rows in which finite differences contradict ``pullback``, the field's derivative at ``z``.

    A kink, a pole or rounding can spoil any one difference, so a row is cleared by the first of several that agrees.
    Points are moved before the prox step, so an entry that is held at a bound stays there.
    """
    force = pullback.output.detach()
    sizes = sizes_of(z, scales) / scales.units
    origin = z
    z = rows.prox(origin, force, scales.reaches, euclidean=True)
    g = rows.field(z)
    terms = scales.forces + force.abs() + sizes / scales.steps
    weights = probe(z, 1) / torch.where(terms > 0, terms, 1)  # so that no large entry hides the others
    response = pullback(weights)
    tolerance = max(1e-3, 3 * rows.eps ** (1 / 3))
    rounding = 8 * rows.eps * ((weights * g).norm(dim=1) + (response * z).norm(dim=1))
    cleared, contradicted = (torch.zeros(len(z), dtype=torch.bool, device=z.device) for _ in range(2))
    # The first direction keeps each sign, so that logarithms stay defined.
    for direction in (z * probe(z, 3), torch.where(sizes > 0, sizes, 1) * probe(z, 2), -z * probe(z, 3), probe(z, 2)):
        for nudge in (rows.eps ** (1 / 3), rows.eps**0.5, rows.eps**0.25):
            moved = rows.prox(origin + nudge * direction, force, scales.reaches, euclidean=True)
            change = weights * (rows.field(moved) - g)
            predicted = response * (moved - z)
            miss = (change.sum(1) - predicted.sum(1)).abs()
            scale = change.norm(dim=1) + predicted.norm(dim=1)
            cleared |= (miss <= tolerance * scale) & (tolerance * scale > rounding)
            cleared |= (moved == z).all(1) & (direction != 0).all(1)
            contradicted |= miss > tolerance * scale + rounding
            if cleared.all():
                return ~cleared
    return contradicted & ~cleared


def are_coupled(pullback: Pullback) -> bool:
    """Whether one row's field depends on another row.

    If none does, weighting the rows before a product equals weighting them after it. Powers of 2 add no rounding.
    """
    output = pullback.output
    if len(output) == 1:
        return False
    places = torch.arange(len(output), device=output.device)[:, None]
    weights = (1 - 2 * (places % 2)) * 2.0 ** (places % _CLASSES - _CLASSES // 2)
    try:
        direction = probe(output)
        plain = pullback(direction)
        weighted = pullback(weights * direction) / weights
    except RuntimeError:  # an operation with no derivative
        return False
    return bool(
        ((weighted - plain).abs().amax(1) > _APART * plain.abs().amax(1) + _UNDERFLOW * plain.abs().max()).any()
    )
