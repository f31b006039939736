"""128 quadratic programs with 30 general inequalities, forward and backward, beside cvxpylayers and qpth."""

from __future__ import annotations

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from qpth.qp import QPFunction
from timing import in_turn, row
from torch import Tensor

import torchvi as vi

ROWS = 128
M = 30


def times(matrix: Tensor, x: Tensor) -> Tensor:
    return (x[:, None] @ matrix.mT)[:, 0]


def exact(square: Tensor, q: Tensor, g: Tensor, h: Tensor, near: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The solutions and gradients in q from the optimality conditions, with the active set read off ``near``."""
    solutions = []
    gradients = []
    for square_i, q_i, g_i, h_i, x, w in zip(square, q, g, h, near, weights):
        active = g_i @ x - h_i > -1e-7
        a = g_i[active]
        count = int(active.sum())
        system = torch.cat([torch.cat([square_i, a.T], 1), torch.cat([a, torch.zeros(count, count)], 1)])
        found = torch.linalg.solve(system, torch.cat([-q_i, h_i[active]]))
        assert (found[len(x) :] >= 0).all() and (g_i @ found[: len(x)] - h_i).max() < 1e-9
        solutions.append(found[: len(x)])
        gradients.append(-torch.linalg.solve(system, torch.cat([w, torch.zeros(count)]))[: len(x)])
    return torch.stack(solutions), torch.stack(gradients)


def compare(n: int) -> None:
    """min |R x|^2 / 2 + q'x subject to G x <= h, with gradients in all four."""
    a = torch.randn(ROWS, n, n)
    roots = torch.linalg.cholesky(a @ a.mT / n + 0.1 * torch.eye(n)).mT.contiguous()
    data = [t.requires_grad_() for t in (torch.randn(ROWS, n), roots, torch.randn(ROWS, M, n), torch.rand(ROWS, M))]
    (q, roots, g, h) = data
    weights = torch.randn(ROWS, n)
    x = cp.Variable(n)
    symbols = [cp.Parameter(t.shape[1:]) for t in data]
    cost = cp.sum_squares(symbols[1] @ x) / 2 + symbols[0] @ x
    peer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [symbols[2] @ x <= symbols[3]]), symbols, [x])
    layer = vi.EquilibriumLayer(lambda x, square: times(square, x) + q, inequalities=lambda x, _: times(g, x) - h)
    forwards = {
        "torchvi": lambda: layer(torch.zeros(ROWS, n), roots.mT @ roots),
        "qpth": lambda: QPFunction(verbose=-1)(roots.mT @ roots, q, g, h, torch.zeros(0), torch.zeros(0)),
        "cvxpylayers": lambda: peer(*data)[0],
    }
    results = {}

    def both_ways(name: str) -> None:
        solution = forwards[name]()
        results[name] = solution.detach(), torch.autograd.grad((weights * solution).sum(), data)[0]

    seconds = in_turn({name: lambda name=name: both_ways(name) for name in forwards}, 7)
    with torch.no_grad():
        solution, gradient = exact(roots.mT @ roots, q, g, h, results["torchvi"][0], weights)
    for name, (found, slope) in results.items():
        row(n, name, seconds[name], float((found - solution).abs().max()), float((slope - gradient).abs().max()))


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    row("unknowns", "layer", "seconds", "solution error", "gradient error")
    for size in (20, 50):
        compare(size)
