"""What a method does to the part of the error along an eigenvalue e of the Jacobian, where h = rate * e."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

_SIZES = np.linspace(1e-3, 1.5, 300)  # of h; neither of the two methods with a look-ahead is stable beyond them
_HALVINGS = 50


def _optimistic(h: Any) -> Any:
    root = np.sqrt(1 + 4 * h * h + 0j)
    return np.maximum(abs(1 - 2 * h + root), abs(1 - 2 * h - root)) / 2


GROWTH: dict[str, Callable[[Any], Any]] = {
    "ProjectedGradient": lambda h: abs(1 - h),
    "Extragradient": lambda h: abs(1 - h + h * h),
    "OptimisticGradient": _optimistic,
}


def stable_rate(method: str, eigenvalues: np.ndarray) -> float:
    """The rate at which some part first grows, or 0 if the smallest rates make one do so. No eigenvalue is 0."""
    if not len(eigenvalues):
        return math.inf
    if (eigenvalues.real < 0).any():
        return 0.0
    if method == "ProjectedGradient":
        return float((2 * abs((1 / eigenvalues).real)).min())
    directions = eigenvalues / abs(eigenvalues)
    first = (GROWTH[method](directions[:, None] * _SIZES) > 1).argmax(1)
    low, high = _SIZES[first - 1], _SIZES[first]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        grows = GROWTH[method](directions * middle) > 1
        low, high = np.where(grows, low, middle), np.where(grows, middle, high)
    return float((low / abs(eigenvalues)).min())


def two_rates(eigenvalues: np.ndarray) -> tuple[float, float] | None:
    """An ``extrapolation_lr`` and an ``lr`` at which extragradient is stable, if a long look-ahead can do that."""
    ahead = 0.9 / abs(eigenvalues).max()  # a little under 1 / L, which is as far as the theory of EG+ goes
    rate = stable_rate("ProjectedGradient", eigenvalues - ahead * eigenvalues**2)
    return (ahead, min(rate / 2, ahead)) if rate > 0 else None
