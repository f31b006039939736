"""The layer's problems with the field replaced by its linear model, which is exact for quadratic programs."""

from __future__ import annotations

import torch
from torch import Tensor

from ...domains.polyhedron import Polyhedron
from ..linalg.median import median
from .batch import Batch


class LinearModel:
    """The field g + slope (z - start) on ``limits``, at the cost of one product an evaluation.

    If the point itself is unconstrained it is eliminated, which leaves a much smaller problem in the multipliers.
    """

    def __init__(self, rows: Batch, limits: Polyhedron, z: Tensor, g: Tensor) -> None:
        slope = rows.jacobian(z)
        n = rows.n
        self._rows = rows
        self._z = z
        self._response = None
        self.eps = rows.eps
        self.separable = rows.separable
        if rows.parts[0][0].free:
            # The point responds to a change dm in the multipliers by -response @ (dm, 1).
            sides = torch.cat([slope[:, :n, n:], g[:, :n, None]], 2)
            self._response = torch.linalg.solve_ex(slope[:, :n, :n], sides).result
            reduced = -slope[:, n:, :n] @ self._response
            slope = reduced[..., :-1]
            g = g[:, n:] + reduced[..., -1]
            z = z[:, n:]
            limits = Polyhedron(*(values[:, n:] for values in limits))
        self.slope = slope.contiguous()
        self.start = z
        self.limits = limits
        self._g = g

    def field(self, z: Tensor) -> Tensor:
        return self._g + ((z - self.start)[:, None] @ self.slope.mT)[:, 0]

    def jacobian(self, z: Tensor) -> Tensor:
        return self.slope

    def prox(self, x: Tensor, g: Tensor, step: float | Tensor, *, euclidean: bool = False) -> Tensor:
        if self._response is None:
            return self._rows.prox(x, g, step, euclidean=euclidean)
        return (x - step * g).clamp(min=self.limits.low.to(x))

    def steps(self) -> Tensor:
        """For each entry, about 1 over the field's slope."""
        slopes = self.slope.abs().amax(2)
        return 1 / torch.where(slopes > 0, slopes, 1)

    def natural_size(self) -> Tensor:
        """For each row, a typical distance at which an entry's own slope would cancel its field."""
        distances = (self._g / self.slope.diagonal(dim1=1, dim2=2)).abs()
        return median(torch.where(distances.isfinite() & (distances > 0), distances, torch.nan))

    def whole(self, z: Tensor) -> Tensor:
        """The point and the multipliers, from the model's unknowns."""
        if self._response is None:
            return z
        change = torch.nn.functional.pad(z - self.start, (0, 1), value=1.0)
        return torch.cat([self._z[:, : self._response.shape[1]] - (change[:, None] @ self._response.mT)[:, 0], z], 1)
