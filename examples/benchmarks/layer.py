"""256 box-constrained quadratic programs in 50 variables, forward and backward, beside cvxpylayers."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from scipy.optimize import lsq_linear
from timing import in_turn, row
from torch import Tensor

import torchvi as vi

ROWS = 256
N = 50


def exact(roots: Tensor, q: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Solutions from SciPy's active-set method, and the gradient in q from the equations on the free entries."""
    solutions = np.zeros((ROWS, N))
    gradient = np.zeros((ROWS, N))
    for i, (root, b, w) in enumerate(zip(roots.expand(ROWS, N, N).numpy(), q.numpy(), weights.numpy())):
        solutions[i] = lsq_linear(root, -np.linalg.solve(root.T, b), (-1, 1), "bvls", tol=1e-14).x
        free = np.abs(solutions[i]) < 1 - 1e-12
        gradient[i, free] = -np.linalg.solve((root.T @ root)[free][:, free], w[free])
    return torch.from_numpy(solutions), torch.from_numpy(gradient)


def compare(shared: bool) -> None:
    """min |R x|^2 / 2 + q'x on [-1, 1]^n. With ``shared``, all programs have one constant R."""
    a = torch.randn(*([] if shared else [ROWS]), N, N)
    roots = torch.linalg.cholesky(a @ a.mT / N + 0.1 * torch.eye(N)).mT.contiguous().requires_grad_(not shared)
    q = torch.randn(ROWS, N, requires_grad=True)
    weights = torch.randn(ROWS, N)
    x = cp.Variable(N)
    linear = cp.Parameter(N)
    root = roots.numpy() if shared else cp.Parameter((N, N))
    program = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + linear @ x), [x >= -1, x <= 1])
    peer = CvxpyLayer(program, parameters=[linear] if shared else [linear, root], variables=[x])
    layer = vi.EquilibriumLayer(lambda x, matrix, q: (x[:, None] @ matrix)[:, 0] + q, vi.Box(-1, 1))
    forwards = {
        "torchvi": lambda: layer(torch.zeros(ROWS, N), roots.mT @ roots, q),
        "cvxpylayers": lambda: (peer(q) if shared else peer(q, roots))[0],
    }
    results = {}

    def both_ways(name: str) -> None:
        solution = forwards[name]()
        results[name] = (
            solution.detach(),
            torch.autograd.grad((weights * solution).sum(), [q] if shared else [q, roots])[0],
        )

    times = in_turn({name: lambda name=name: both_ways(name) for name in forwards}, 7)
    solution, gradient = exact(roots.detach(), q.detach(), weights)
    for name, (found, slope) in results.items():
        errors = (slope - gradient).norm(dim=1) / gradient.norm(dim=1)
        row(
            "shared" if shared else "one each",
            name,
            times[name],
            float((found - solution).abs().max()),
            float(errors.median()),
            float(errors.max()),
            times["cvxpylayers"] / times[name],
        )


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    row("matrix", "layer", "seconds", "solution error", "gradient error, median", "worst", "ratio")
    compare(shared=True)
    compare(shared=False)
