"""Notices that a field jumps near a point. Mirror-prox gets stuck there, and the point's own error stops falling."""

from __future__ import annotations

import math

from torch import Tensor

from ..driver.problem import Problem

_REACH = 0.01  # the length of the segment that is searched, as a share of the point's size
_NARROWING = 5  # halvings of the segment, over which a smooth field's change falls 32-fold and a jump stays
_HALVINGS = 24  # a field that is still steep at this share of the segment is as good as one that jumps
_ROUNDING = 64.0  # times eps: a smaller change, or a shorter segment, may be rounding


def jumps_near(problem: Problem, x: Tensor, g: Tensor, size: float) -> bool:
    """Bisect a short segment along which the field ``g`` pushes ``x``, keeping the half with the larger change."""
    space = problem.space
    force = float(g.norm())
    if not 0 < force < math.inf:
        return False
    size = max(size, float(x.norm())) or 1.0
    ends = [x, space.prox(x, g, _REACH * size / force, euclidean=True)]
    fields = [g, problem.field(ends[1], exact=True)]
    changes = [float((fields[1] - g).norm())]
    length = float((ends[1] - x).norm())
    if not length > 0:
        return False
    rounding = _ROUNDING * space.eps * (force + changes[0] / _REACH)
    while len(changes) <= _HALVINGS and changes[-1] > rounding:
        if len(changes) > _NARROWING and length < _ROUNDING * space.eps * size:
            break
        middle = ends[0].lerp(ends[1], 0.5)
        field = problem.field(middle, exact=True)
        halves = [float((field - end).norm()) for end in fields]
        dropped = 1 if halves[0] >= halves[1] else 0
        ends[dropped] = middle
        fields[dropped] = field
        changes.append(max(halves))
        length /= 2
    return len(changes) > _NARROWING and math.inf > changes[-1] > max(rounding, changes[-1 - _NARROWING] / 2)
