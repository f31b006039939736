"""Field evaluations to reach 1e-8: ``solve``'s default, ``GoldenRatio``, and fixed-step methods.

Extragradient gets the best step of a search, and the methods that are built on it get the same step. For a method that
does not get there, the error that it has after the budget is shown.
"""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Callable
from pathlib import Path

import torch
from timing import row

import torchvi as vi

sys.path.insert(0, str(Path(__file__).parents[1]))
import problems  # noqa: E402

TOL = 1e-8
BUDGET = 40_000
# they converge like 1 / k
SLOW = (vi.optim.AnchoredExtragradient, vi.optim.HybridExtragradient)
SLOW_BUDGET = 4000
Make = Callable[[], vi.Operator]


def error(op: vi.Operator, criterion: str) -> float:
    return getattr(vi.criteria, criterion)(op)


def count(make: Make, optimizer_for: Callable[[vi.Operator], object], criterion: str, budget: float) -> float:
    """The optimizer's own evaluations: measuring the error, after every step, is not charged to it."""
    op = make()
    optimizer = optimizer_for(op)
    try:
        while optimizer.stats["evaluations"] < budget:
            optimizer.step(op.closure())
            found = error(op, criterion)
            if found <= TOL:
                return optimizer.stats["evaluations"]
            if not found < 1e30:
                break
    except vi.NonFiniteError:
        pass
    return math.inf


def best_fixed_step(make: Make, criterion: str, centre: float) -> tuple[float, float]:
    """Search steps a factor 2 apart from the longest down, then twice more finely around the best."""
    best = (math.inf, centre)
    for ratio, width in ((2.0, 4), (2 ** (1 / 4), 3), (2 ** (1 / 16), 3)):
        for lr in [best[1] * ratio**k for k in range(width, -width - 1, -1)]:
            found = count(make, lambda op, lr=lr: vi.optim.Extragradient(op, lr), criterion, min(best[0], BUDGET))
            best = min(best, (found, lr)) if found < math.inf else best
        if best[0] == math.inf:
            break
    return best


def outcome(op: vi.Operator, method: type, lr: float, criterion: str) -> str:
    optimizer = method(op, lr)
    while (found := error(op, criterion)) > TOL and optimizer.stats["evaluations"] < SLOW_BUDGET:
        optimizer.step(op.closure())
    return f"{found:.0e} after {optimizer.stats['evaluations']:,}"


def without_multipliers() -> int:
    """``Linearization`` on the river basin, until the Lagrangian's solution is matched to the tolerance."""
    exact = vi.solve(problems.river_basin(), tol=1e-12).x[:3]
    op = problems.river_basin().op
    optimizer = vi.optim.Linearization(op, 5.0, problems.river_basin_excess)  # the field's slope is about 0.12
    while vi.criteria.distance(op, exact) > TOL:
        optimizer.step()
    return optimizer.stats["evaluations"]


def affine(symmetric: float, skew: float) -> vi.Field:
    torch.manual_seed(0)
    a, b, c = (torch.randn(shape, dtype=torch.float64) for shape in ((50, 50), (50, 50), (50,)))
    matrix = symmetric * a @ a.T / 50 + skew * (b - b.T) / 10
    return vi.Field(lambda x: matrix @ x + c, torch.zeros_like(c), vi.Box(-1, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", type=Path, help="the Sioux Falls network, in the format of problems.RoadNetwork")
    network = parser.parse_args().network
    cases: dict[str, tuple[Make, float]] = {
        "Cournot": (problems.cournot, 0.5),
        "river basin": (problems.river_basin, 0.1),
        "box QP, n = 50": (lambda: affine(1, 0), 0.25),
        "skew field on a box, n = 50": (lambda: affine(0, 1), 0.25),
    }
    if network:
        cases["Sioux Falls"] = (problems.RoadNetwork(network).operator, 1.0)
    row("problem", "solve", "GoldenRatio", "best extragradient", "its step", "Anchored", "Hybrid", "Linearization")
    for name, (make, centre) in cases.items():
        op = make()
        solution = vi.solve(op, tol=TOL)
        assert error(op, solution.criterion) <= TOL
        golden = count(make, vi.optim.GoldenRatio, solution.criterion, BUDGET)
        fixed, lr = best_fixed_step(make, solution.criterion, centre)
        others = [outcome(make(), method, lr, solution.criterion) for method in SLOW]
        others.append(without_multipliers() if name == "river basin" else "as extragradient")
        row(name, solution.evaluations, golden, fixed if fixed < math.inf else f"over {BUDGET:,}", lr, *others)


if __name__ == "__main__":
    main()
