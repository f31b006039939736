"""Random problems with kinks, a quarter of them not monotone, and a judge that uses NumPy and SciPy alone.

``python -m tests.solvers.kinked 1000`` runs that many and lists what went wrong. The tests run a slice.

The field is scale * (A x + b + C' sign(C x - d)) on a box or a simplex. For a monotone one, the judge finds the weak
gap from below, by trying points near the answer, at the corners and along the way that the gap rises.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import torch
from scipy.optimize import minimize

import torchvi as vi


class Kinked:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = int(rng.choice([1, 2, 5, 12]))
        self.dtype = torch.float32 if rng.random() < 0.4 else torch.float64
        self.scale, self.size = (10 ** rng.uniform(-4, 4) if rng.random() < 0.4 else 1.0 for _ in range(2))
        self.on_simplex = n > 1 and rng.random() < 0.3
        self.monotone = seed % 4 != 3
        root, skew = rng.normal(size=(2, n, n)) / n**0.5
        self.matrix = rng.choice([0, 0.3]) * root @ root.T + rng.choice([0, 1]) * (skew - skew.T)
        if not self.monotone:
            direction = rng.normal(size=n)
            self.matrix -= 10 ** rng.uniform(-1.5, 1) * np.outer(direction, direction) / n
        self.normals, self.shift = rng.normal(size=(2 * n, n)) / n, 0.2 * rng.normal(size=n)
        self.knees = self.normals @ self.inside() + 0.05 * rng.normal(size=2 * n)

    def inside(self):
        return self.rng.dirichlet(np.ones(self.n)) if self.on_simplex else self.rng.uniform(-1, 1, self.n)

    def field(self, x, convert=np.asarray, sign=np.sign):
        """In units of 1."""
        matrix, shift, normals, knees = map(convert, (self.matrix, self.shift, self.normals, self.knees))
        return matrix @ x + shift + sign(normals @ x - knees) @ normals

    def operator(self):
        def field(x):
            return self.scale * self.field(x / self.size, lambda a: torch.tensor(a, dtype=x.dtype), torch.sign)

        domain = vi.Simplex(self.size) if self.on_simplex else vi.Box(-self.size, self.size)
        return vi.Field(field, torch.tensor(self.size * self.inside(), dtype=self.dtype), domain)

    def weak_gap(self, x):
        x = x / self.size

        def loss(z):
            g = self.field(z)
            return g @ (z - x), g + self.matrix.T @ (z - x)

        limits = {"bounds": [(0 if self.on_simplex else -1, 1)] * self.n, "method": "SLSQP", "jac": True}
        limits["constraints"] = [{"type": "eq", "fun": lambda z: z.sum() - 1}] * self.on_simplex
        points = [x + share * (self.inside() - x) for share in np.geomspace(1e-4, 1, 200)]
        points += [minimize(loss, self.inside(), **limits).x for _ in range(4)]
        points = [z.clip(min=0) / z.clip(min=0).sum() if self.on_simplex else z.clip(-1, 1) for z in points]
        return self.scale * self.size * max(-loss(z)[0] for z in points)


def outcome(seed):
    problem = Kinked(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = vi.solve(problem.operator(), tol=1e-3 * problem.scale * problem.size, max_steps=1500)
    if not solution.converged:
        return "unsolved" if problem.monotone else "refused"
    if solution.criterion == "strong_gap":  # the planted problems judge that criterion
        return "smooth"
    return "solved" if problem.weak_gap(solution.x[0].double().numpy()) <= solution.error else "wrong"


if __name__ == "__main__":
    found = {seed: outcome(seed) for seed in range(int(sys.argv[1]))}
    print(Counter(found.values()), {seed: kind for seed, kind in found.items() if kind in ("wrong", "unsolved")})
