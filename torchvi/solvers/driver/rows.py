"""What the general methods need of a problem, or of a batch of independent ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.inputs import uploaded
from ...domains.polyhedron import Polyhedron
from ..linalg.jacobian import Pullback
from .problem import Problem

Numbers = Any
"""One number for each row, on the host: a NumPy scalar for a single problem, and a vector for a batch."""


class Rows(ABC):
    """Independent problems, one a row. Points are ``(rows, n)`` tensors; a single problem also takes ``(n,)``."""

    eps: float  # the precision of the variables
    entropic: bool  # whether the divergence is something other than half the squared distance
    separable: bool  # whether the prox step treats each entry on its own
    error_checks_field = False  # whether ``error`` is NaN for every row whose field is not finite

    @abstractmethod
    def field(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def pullback(self, x: Tensor) -> Pullback:
        """The field's derivative at ``x``. It may raise a ``RuntimeError`` if the field has none."""

    def jacobian(self, x: Tensor) -> Tensor:
        """That derivative as ``(rows, n, n)``, which must not be written to."""
        return self.pullback(x).rows_of_jacobian().contiguous()

    @abstractmethod
    def prox(self, x: Tensor, g: Tensor, step: float | Tensor, *, euclidean: bool = False) -> Tensor: ...

    @abstractmethod
    def divergences(self, z: Tensor, x: Tensor) -> Tensor:
        """Terms that sum to V(z, x)."""

    @abstractmethod
    def error(self, x: Tensor, g: Tensor) -> Numbers:
        """How far each row is from a solution."""

    @abstractmethod
    def polyhedron(self) -> Polyhedron | None:
        """The domain as bounds and sums, if it has that form."""

    def scaled(self, move: Tensor) -> Tensor:
        """A change in the point, in the units in which one step size serves all entries."""
        return move

    def scaled_field(self, g: Tensor) -> Tensor:
        """A field in those units."""
        return g


class OneRow(Rows):
    """An operator's problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = problem.space
        self.eps = problem.space.eps
        self.entropic = self.space.entropic
        self.separable = self.space.separable

    def field(self, x: Tensor) -> Tensor:
        return self.problem.field(x) if x.ndim == 1 else self.problem.field(x[0])[None]

    def pullback(self, x: Tensor) -> Pullback:
        with torch.enable_grad():
            return Pullback(self.problem.differentiable_field(x.reshape(-1))[None], self.space.variables)

    def prox(self, x: Tensor, g: Tensor, step: float | Tensor, *, euclidean: bool = False) -> Tensor:
        if x.ndim == 1:
            return self.space.prox(x, g, step, euclidean=euclidean)
        return self.space.prox(x[0], g[0], step[0] if isinstance(step, Tensor) else step, euclidean=euclidean)[None]

    def divergences(self, z: Tensor, x: Tensor) -> Tensor:
        return self.space.divergences(z, x)

    def polyhedron(self) -> Polyhedron | None:
        return self.space.polyhedron()

    def error(self, x: Tensor, g: Tensor) -> Numbers:
        return np.float64(self.problem.error(x, g)) if x.ndim == 1 else np.array([self.problem.error(x[0], g[0])])


def host(values: Tensor) -> Numbers:
    """The values on the host, in float64."""
    return np.float64(values.item()) if values.ndim == 0 else values.detach().cpu().numpy().astype(np.float64)


def column(values: Numbers, like: Tensor) -> Any:
    """One value a row, in a form that multiplies ``like``."""
    return float(values) if like.ndim == 1 else uploaded(torch.from_numpy(values), like.device, like.dtype)[:, None]


def dots(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a, b) if a.ndim == 1 else (a * b).sum(1)
