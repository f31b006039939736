"""A measure of error for a batch that depends neither on the field's scale nor on where the search began."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.probe import probe

_PROBES = 4  # random directions, whose responses estimate each entry's slope to within a small factor
_NEGLIGIBLE = 1e-6  # a slope that changes the field by less than this share across the point counts as none
_ROUNDING = 8.0  # times eps: the relative rounding error allowed for in each term of the field


class Scales(NamedTuple):
    """The local scales of each entry, as ``(rows, n)`` tensors.

    ``steps`` is about 1 over the field's slope, so that x - prox(x - steps * g) estimates the distance to the solution.
    ``units`` turns a change in a multiplier into the change in the point that it causes, and ``forces`` is the size of
    the terms that cancel in the field.
    """

    steps: Tensor
    units: Tensor
    forces: Tensor


def measure_scales(
    respond: Callable[[Tensor], Tensor], pool: Callable[[Tensor], Tensor], z: Tensor, g: Tensor, n: int
) -> Scales:
    """The scales at ``z``, whose first ``n`` entries are the point and the others multipliers.

    ``respond`` multiplies a direction in the point by the field's Jacobian or its transpose, and ``pool`` gives the
    entries that a set ties together one common value.
    """
    x, multipliers = z[:, :n], z[:, n:]

    def slopes(weights: Tensor | float) -> Tensor:
        responses = [respond(weights * probe(x, seed).sign()) for seed in range(_PROBES)]
        return torch.stack(responses).nan_to_num(0, 0, 0).abs().amax(0)

    first = slopes(1.0)
    pull = (multipliers.abs() * first[:, n:]).sum(1, keepdim=True)
    slope, size = pool(first[:, :n]), x.abs().amax(1, keepdim=True)
    flat = (g[:, :n].abs().amax(1, keepdim=True) + pull) / torch.where(size > 0, size, 1)
    least = torch.where(slope > 0, slope, torch.inf).amin(1, keepdim=True)
    slope = torch.where(slope > 0, slope, least)  # an entry on which the field does not depend
    slope = torch.where((slope.amax(1, keepdim=True) > _NEGLIGIBLE * flat) & (least < torch.inf), slope, flat)
    steps = 1 / torch.where(slope > 0, slope, 1)
    forces = pool(g[:, :n].abs()) + pull
    if not multipliers.shape[1]:
        return Scales(steps, torch.ones_like(z), forces)
    # A unit of multiplier moves the point by steps * grad c, and so the constraint by grad c' (steps * grad c).
    stiffness, normal = slopes(steps.sqrt())[:, n:].square(), first[:, n:]
    used = (stiffness > 0) & (normal > 0)
    return Scales(
        torch.cat([steps, torch.where(used, 1 / stiffness, 1)], 1),
        torch.cat([torch.ones_like(x), torch.where(used, stiffness / normal, 1)], 1),
        torch.cat([forces, torch.zeros_like(multipliers)], 1),
    )


def distances(z: Tensor, image: Tensor, scales: Scales, eps: float) -> Tensor:
    """For each row, the estimated distance to the solution beyond rounding, where ``image`` is prox(z - steps * g)."""
    return (((z - image).abs() - _ROUNDING * eps * scales.steps * scales.forces).relu() * scales.units).norm(dim=1)
