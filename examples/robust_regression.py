"""Distributionally robust logistic regression on scikit-learn's breast-cancer data (Wolberg, Street and Mangasarian).

An adversary reweights the patients, and pays a chi-square penalty for it. The problem is convex-concave on bounded
domains, so the gap proves how near the optimum the classifier is. CVXPY, if it is installed, checks the value.
"""

from importlib.util import find_spec

import torch
from plots import panels, save
from sklearn.datasets import load_breast_cancer
from torch import Tensor

import torchvi as vi

RADIUS = 3.0
PENALTY = 0.5
features, labels = map(torch.tensor, load_breast_cancer(return_X_y=True))
features = torch.nn.functional.pad((features - features.mean(0)) / features.std(0), (0, 1), value=1.0)
signed = (2 * labels - 1)[:, None] * features
n = len(labels)


def objective(w: Tensor, p: Tensor) -> Tensor:
    return p @ torch.nn.functional.softplus(-signed @ w, threshold=40) - PENALTY / 2 * (n * p - 1).square().mean()


def reference() -> float:
    """The same value as one convex program, with the adversary replaced by its dual."""
    import cvxpy as cp

    w = cp.Variable(signed.shape[1])
    level = cp.Variable()
    excess = cp.pos(cp.logistic(-signed.numpy() @ w) - level + PENALTY)
    cost = level + cp.sum_squares(excess) / (2 * PENALTY * n) - PENALTY / 2
    return cp.Problem(cp.Minimize(cost), [cp.norm(w) <= RADIUS]).solve(solver="CLARABEL")


classifier = vi.Player(torch.zeros_like(signed[0]), vi.Ball(RADIUS))
adversary = vi.Player(torch.ones_like(signed[:, 0]), vi.Simplex())
with vi.Monitor("runs/robust_regression", every=5) as monitor:
    solution = vi.solve(vi.Saddle(objective, classifier, adversary), tol=1e-7, monitor=monitor)
    w, p = solution.x
    value = float(objective(w, p))
    print(solution, f"\nrobust loss {value:.8f}, proven within {solution.error:.1e} of the optimum")
    print(f"training accuracy {(signed @ w > 0).double().mean():.3f}")
    if find_spec("cvxpy"):
        print(f"CVXPY's value differs by {abs(reference() - value):.1e}")
    figure, (left, right) = panels(2)
    left.semilogy(*zip(*solution.history))
    left.set(xlabel="step", ylabel="strong gap")
    right.scatter(signed @ w, n * p, s=8)
    right.set(xlabel="patient's margin", ylabel="adversary's weight, relative to uniform")
    save(figure, "robust_regression")
    monitor.log("weights", figure, solution.steps)
