"""Looks for two points with <g(a) - g(b), a - b> < 0. One such pair voids the certificate, and none can prove it."""

from __future__ import annotations

from contextlib import suppress

import torch
from torch import Tensor

from ..._common.inputs import precise
from ..driver.problem import Problem
from ..driver.rows import OneRow
from ..linalg.probe import probe

_KEPT_POINTS = 256  # of those that the run has met, spread evenly over it,
_KEPT_ENTRIES = 2**22  # as far as they fit into this many numbers
_ROUNDING = 64.0  # times eps: the relative error allowed for in each field and point
_DISTANCES = (4.0, 1.0, 0.3, 0.1, 0.01)  # of the probes from the answer, as shares of the search's radius
_PROBES = 4  # at each distance
_KRYLOV = 24  # directions among which the one of least slope is sought


class Sample:
    """Some of the points that a run has met, with their fields."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._pairs: list[tuple[Tensor, Tensor]] = []
        self._seen = 0
        self._stride = 1

    def note(self, x: Tensor, g: Tensor) -> None:
        if self._seen % self._stride == 0:
            self._pairs.append((x, g))
            if len(self._pairs) > max(min(_KEPT_POINTS, _KEPT_ENTRIES // len(x)), 8):
                self._pairs = self._pairs[::2]
                self._stride *= 2
        self._seen += 1

    def refutes(self) -> bool:
        """Whether two of the points show that the field is not monotone."""
        return _any_refutes(self._pairs, self._problem.space.eps)

    def refutes_around(self, x: Tensor, radius: float) -> bool:
        """The same, with more points: a run stays near its answer, and across kinks, whose jumps hide a bad slope."""
        space = self._problem.space
        pairs = list(self._pairs)
        for i, distance in enumerate(_DISTANCES):
            for seed in range(i * _PROBES, (i + 1) * _PROBES):
                direction = probe(x, seed)
                point = space.project(x + direction * (distance * radius / direction.norm()))
                pairs.append((point, self._problem.field(point, exact=True)))
            with suppress(RuntimeError):  # an operation with no derivative
                if _any_refutes(self._along_least_slope(point.lerp(x, 0.5), radius), space.eps):
                    return True
        return _any_refutes(pairs, space.eps)

    def _along_least_slope(self, x: Tensor, radius: float) -> list[tuple[Tensor, Tensor]]:
        """Points on the line through ``x`` on which the field's derivative is least monotone, by Lanczos's method."""
        pullback = OneRow(self._problem).pullback(x)
        if not pullback.output.requires_grad:
            return []
        forward = pullback.transposed()
        basis = [probe(x)[None]]
        images: list[Tensor] = []
        while len(images) < min(_KRYLOV, len(x)):
            basis[-1] = basis[-1] / basis[-1].norm()
            images.append(pullback(basis[-1]) + forward(basis[-1]))
            known = torch.cat(basis)
            new = images[-1] - images[-1] @ known.T @ known
            new = new - new @ known.T @ known
            if not new.norm() > self._problem.space.eps**0.5 * images[-1].norm():
                break
            basis.append(new)
        slopes = (known @ torch.cat(images).T).cpu().nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh(slopes + slopes.T)
        if values[0] >= 0:
            return []
        direction = vectors[:, 0].to(x.device) @ known
        shares = [0.0] + [sign * 10.0**-power for power in range(1, 6) for sign in (1, -1)]
        points = [self._problem.space.project(x + share * radius * direction) for share in shares]
        return [(point, self._problem.field(point, exact=True)) for point in points]


def _any_refutes(pairs: list[tuple[Tensor, Tensor]], eps: float) -> bool:
    """A field's rounding error grows with the terms that cancel in it, for which the largest field stands."""
    if len(pairs) < 2:
        return False
    points, fields = (precise(torch.stack(own)) for own in zip(*pairs))
    finite = fields.isfinite().all(1)
    points = points[finite]
    fields = fields[finite]
    if len(points) < 2:
        return False
    force = fields.norm(dim=1).max()
    size = points.norm(dim=1).max()
    points = points - points[-1]
    fields = fields - fields[-1]
    products = fields @ points.T
    own = products.diagonal()
    rises = own[:, None] + own - products - products.T
    distances = torch.cdist(points, points)
    changes = torch.cdist(fields, fields)
    rounding = (
        _ROUNDING * eps * (force * distances + size * changes) + _ROUNDING * torch.finfo(own.dtype).eps * force * size
    )
    return bool((rises < -rounding).any())
