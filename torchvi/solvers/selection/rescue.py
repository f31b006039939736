"""The path as an aid for small problems that mirror-prox finds slow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice

from torch import Tensor

from ..driver.problem import Problem
from ..general.default import Progress
from .path import Path
from .stabilizers import Stabilizer

_MAX_STEPS = 400
_PRICE = 1000  # in steps of mirror-prox


def newton_aid(problem: Problem, tol: float, best: Callable[[], Tensor]) -> Iterator[Progress]:
    """Newton's method along the path from the best point to the nearest solution, whatever the scaling."""
    yield Progress(_PRICE)
    problem.space.write(best())
    path = Path(problem, Stabilizer(problem.space, best()), tol / 10, newton_only=True)
    found = []

    def offer() -> bool:
        found.append(Progress(0, path.x, problem.error(path.x)))
        return False

    for _ in islice(path.descend(path.scale, problem.space.eps * path.scale, offer), _MAX_STEPS):
        yield found.pop() if found else Progress()
    yield from found
