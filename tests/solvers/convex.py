"""Convex problems with kinks, of the kinds that people type, with CVXPY as the judge.

``python -m tests.solvers.convex 100`` runs that many and lists what went wrong. The tests run a slice.
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
import torch

import torchvi as vi

KINDS = ["smooth plus kink", "exact penalty", "wide box", "raw feature", "float32", "no bounds"]


def outcome(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n = int(rng.integers(2, 8) if seed < 4 * len(KINDS) else rng.integers(2, 25))
    a = rng.normal(size=(30, n))
    b = a @ rng.normal(size=n) + rng.normal(size=30)
    if kind == "raw feature":
        a[:, 0] = 10 ** rng.uniform(2, 4) * (5 + a[:, 0])
    weight = 10 ** rng.uniform(-1, 0.5)
    width = 1e4 if kind == "wide box" else 10

    def loss(x, a, b, absolute, positive):
        if kind == "raw feature":
            return absolute(a @ x - b).sum() / 30
        kink = 1e4 * weight * positive(x.sum() + 1) if kind == "exact penalty" else weight * absolute(x).sum()
        return ((a @ x - b) ** 2).sum() / 30 + kink

    z = cp.Variable(n)
    least = cp.Problem(cp.Minimize(loss(z, a, b, cp.abs, cp.pos)), [cp.abs(z) <= width]).solve(solver="CLARABEL")
    start = torch.ones(n, dtype=torch.float32 if kind == "float32" else torch.float64)
    data = [torch.from_numpy(part).to(start) for part in (a, b)]
    domain = None if kind == "no bounds" else vi.Box(-width, width)
    game = vi.Game(lambda x: [loss(x, *data, torch.abs, torch.relu)], [vi.Player(start, domain)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = vi.solve(game, tol=1e-3 if kind == "float32" else 1e-6)
    excess = loss(solution.x[0].double().numpy(), a, b, np.abs, lambda s: max(s, 0)) - least
    if domain is None:  # nothing can be proven, and a residual does not bound the loss
        return kind, "solved" if excess <= 1e-5 else "wrong" if solution.converged else "unsolved"
    return kind, "wrong" if excess > solution.error + 1e-6 else "solved" if solution.converged else "unsolved"


if __name__ == "__main__":
    print(Counter(outcome(seed) for seed in range(int(sys.argv[1]))))
