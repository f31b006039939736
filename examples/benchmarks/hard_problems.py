"""Mid-size and badly scaled problems. Each comes with a check and a peer that share no code with torchvi."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
import torch
from torch import Tensor

import torchvi as vi


class Case(NamedTuple):
    """``miss`` takes the solution's arrays, and says how far they are from right: relatively, or as a residual."""

    op: vi.Operator
    miss: Callable[..., float]
    peer_name: str = ""
    peer: Callable[[], Any] | None = None


def zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64)


def with_clarabel(build: Callable[[Any], Any]) -> Callable[[], Any]:
    def peer() -> Any:
        import cvxpy

        return build(cvxpy).solve(solver="CLARABEL")

    return peer


def linear_program(path: Path, name: str, form: str) -> Case:
    """One of the Netlib programs: minimise cost . x with bounds on x and on A x, in the JSON file at ``path``."""
    data = json.loads(path.read_text())[name]
    cost = np.array(data["cost"])
    low, high, row_low, row_high = (
        np.array([sign * np.inf if value is None else value for value in data[key]], dtype=float)
        for key, sign in (("low", -1), ("high", 1), ("row_low", -1), ("row_high", 1))
    )
    a = scipy.sparse.coo_array((data["values"], (data["rows"], data["columns"])), (len(row_low), len(cost))).toarray()
    equal = row_low == row_high
    above = np.isfinite(row_high) & ~equal
    below = np.isfinite(row_low) & ~equal
    arrays = cost, np.r_[a[above], -a[below]], np.r_[row_high[above], -row_low[below]], a[equal], row_low[equal]
    c, g, h, e, f = map(torch.tensor, arrays)
    x = vi.Player(zeros(len(c)), vi.Box(low, high))
    if form == "Saddle":
        both = torch.cat([g, e])
        limits = torch.cat([h, f])
        y = vi.Player(zeros(len(both)), vi.Box(np.r_[np.zeros(len(g)), np.full(len(e), -np.inf)], np.inf))
        op: vi.Operator = vi.Saddle(lambda x, y: c @ x + y @ (both @ x - limits), x, y)
    else:
        op = vi.Lagrangian(vi.Field(lambda x: c, x), lambda x: g @ x - h, lambda x: e @ x - f)

    def miss(x: np.ndarray, *_: Any) -> float:
        return max(abs(cost @ x / data["optimum"] - 1), (a @ x - row_high).max(), (row_low - a @ x).max())

    return Case(op, miss, "HiGHS", lambda: scipy.optimize.linprog(*arrays, bounds=np.c_[low, high]))


def transport(n: int = 50) -> Case:
    rng = np.random.default_rng(0)
    cost = rng.random((n, n))
    (supply, demand) = rng.dirichlet(np.full(n, 5), 2)
    c, s, d = map(torch.tensor, (cost, supply, demand))
    op = vi.Lagrangian(
        vi.Field(lambda x: c, zeros(n, n), vi.NonNegative()), equalities=lambda x: (x.sum(1) - s, x.sum(0) - d)
    )
    sums = scipy.sparse.vstack([scipy.sparse.kron(np.eye(n), np.ones(n)), scipy.sparse.kron(np.ones(n), np.eye(n))])

    def peer() -> Any:
        return scipy.optimize.linprog(cost.ravel(), A_eq=sums, b_eq=np.r_[supply, demand])

    def miss(x: np.ndarray, _: Any) -> float:
        return max(abs((cost * x).sum() / peer().fun - 1), abs(sums @ x.ravel() - np.r_[supply, demand]).max())

    return Case(op, miss, "HiGHS", peer)


def fisher_market(n: int = 100) -> Case:
    """Buyers (rows) with linear utilities share out the goods (columns), so as to maximise sum budget * log utility."""
    rng = np.random.default_rng(0)
    values = rng.random((n, n))
    budgets = rng.uniform(0.5, 1.5, n)
    v = torch.tensor(values)
    b = torch.tensor(budgets)
    op = vi.Field(lambda x: -v * (b / (v * x).sum(1))[:, None], zeros(n, n), vi.Simplex(dim=0))

    def miss(x: np.ndarray) -> float:  # at the highest bids as prices, every buyer spends exactly the budget
        return abs(x @ (values * (budgets / (values * x).sum(1))[:, None]).max(0) - budgets).max()

    def program(cp: Any) -> Any:
        x = cp.Variable((n, n), nonneg=True)
        return cp.Problem(cp.Maximize(budgets @ cp.log(cp.sum(cp.multiply(values, x), 1))), [cp.sum(x, 0) == 1])

    return Case(op, miss, "Clarabel", with_clarabel(program))


def svm_dual() -> Case:
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    signed = (2 * labels - 1)[:, None] * np.c_[(features - features.mean(0)) / features.std(0), np.ones(len(labels))]
    kernel = torch.tensor(signed @ signed.T)

    def miss(a: np.ndarray) -> float:  # the primal value less the dual one
        w = a @ signed
        return w @ w + np.maximum(1 - signed @ w, 0).sum() - a.sum()

    def program(cp: Any) -> Any:
        a = cp.Variable(len(signed))
        return cp.Problem(cp.Maximize(cp.sum(a) - cp.sum_squares(a @ signed) / 2), [a >= 0, a <= 1])

    return Case(
        vi.Field(lambda a: kernel @ a - 1, zeros(len(signed)), vi.Box(0, 1)), miss, "Clarabel", with_clarabel(program)
    )


def complementarity(field: Callable[[Tensor], Tensor], matrix: Any, load: np.ndarray, floor: np.ndarray) -> Case:
    """x >= floor with the field matrix @ x - load, which ``field`` computes in torch."""

    def miss(x: np.ndarray) -> float:
        return float(np.linalg.norm(np.minimum((x - floor).ravel(), matrix @ x.ravel() - load)))

    def program(cp: Any) -> Any:
        x = cp.Variable(floor.size)
        return cp.Problem(cp.Minimize(cp.quad_form(x, matrix, True) / 2 - load @ x), [x >= floor.ravel()])

    return Case(vi.Field(field, floor, vi.Box(floor, np.inf)), miss, "Clarabel", with_clarabel(program))


def second_difference(n: int) -> Any:
    return scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), "csr")


def optimal_stopping(n: int = 1000) -> Case:
    """When to stop a discounted Brownian motion, given a reward for stopping at each place."""
    places = np.linspace(0, 1, n)
    stiffness = 0.005 * n**2

    def field(v: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(v, (1, 1))
        return 0.05 * v + stiffness * (2 * v - padded[2:] - padded[:-2])

    matrix = 0.05 * scipy.sparse.eye(n) + stiffness * second_difference(n)
    return complementarity(field, matrix, np.zeros(n), np.maximum(places * np.sin(5 * np.pi * places), 0))


def obstacle(n: int = 300) -> Case:
    """A loaded membrane over two bumps."""
    a, b = np.meshgrid(*[np.linspace(0, 1, n + 2)[1:-1]] * 2)
    floor = 0.3 * np.sin(3 * np.pi * a) * np.sin(2 * np.pi * b) - 0.05
    load = -1 / n**2

    def field(u: Tensor) -> Tensor:
        p = torch.nn.functional.pad(u, (1, 1, 1, 1))
        return 4 * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2] - load

    matrix = scipy.sparse.kronsum(second_difference(n), second_difference(n), "csr")
    return complementarity(field, matrix, np.full(n * n, load), floor)


def elastic_market() -> Case:
    """Dantzig's two canneries and three markets, with elastic demand: shipments near 300 beside prices near 0.1."""
    cost = 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])
    arrays = cost, np.array([325.0, 575.0]), np.array([325.0, 300.0, 275.0]), np.array([1.5, 1.2, 2.0]), cost.min(0)

    def conditions(z: Any, join: Any, cost: Any, supply: Any, demand: Any, elasticity: Any, usual: Any) -> Any:
        x = z[:6].reshape(2, 3)
        w = z[6:8]
        p = z[8:]
        wanted = 1.1 * demand * (usual / p) ** elasticity
        return join([(w[:, None] + cost - p).reshape(-1), supply - x.sum(1), x.sum(0) - wanted])

    tensors = list(map(torch.tensor, arrays))
    op = vi.Field(lambda z: conditions(z, torch.cat, *tensors), np.ones(11), vi.NonNegative())
    return Case(op, lambda z: abs(np.minimum(z, conditions(z, np.concatenate, *arrays))).max())


def logarithm() -> Case:
    op = vi.Field(lambda x: x.log() + torch.tensor([0, 30.0]), [0.5, 0.5], vi.NonNegative())
    return Case(op, lambda x: abs(x - np.exp([0, -30])).max())


def softmax_pairs() -> Case:
    rewards = np.array([[0.1, 0.9], [0.4, 0.5]])
    inner = vi.Field(lambda x: 0.02 * (x.log() + 1) - torch.tensor(rewards), np.full((2, 2), 0.25), vi.NonNegative())
    op = vi.Lagrangian(inner, lambda x: x.sum(1) - 1)
    return Case(op, lambda x, _: abs(x - scipy.special.softmax(rewards / 0.02, 1)).max())


CASES = {
    case.__name__: case
    for case in (
        transport,
        fisher_market,
        svm_dual,
        optimal_stopping,
        obstacle,
        elastic_market,
        logarithm,
        softmax_pairs,
    )
}
PROGRAMS = ("afiro", "adlittle", "israel", "e226", "stair")
