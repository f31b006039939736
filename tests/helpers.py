"""Random problems, and references that share no code with the package."""

import numpy as np
import torch
from scipy.optimize import linprog

import torchvi as vi


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def point(op):
    return torch.cat([v.detach().flatten() for v in op.variables()])


def skew(n):
    matrix = randn(n, n)
    return matrix - matrix.T


def rotation(start=(1.0, 1.0), **kwargs):
    return vi.Field(lambda v: torch.stack([v[1], -v[0]]), list(start), **kwargs)


def line(start=(3.0, 0.0)):
    """Every point with v1 + v2 = 2 solves it, and (1, 1) has the least norm."""
    return vi.Field(lambda v: (v.sum() - 2).expand(2), list(start))


def run(optimizer, op, steps):
    for _ in range(steps):
        optimizer.step(op.closure())
    return point(op)


def game_value(payoff):
    payoff = np.asarray(payoff, dtype=float)
    m, n = payoff.shape
    bounds = [(0, None)] * m + [(None, None)]
    cost, total = np.r_[np.zeros(m), -1], [np.r_[np.ones(m), 0]]
    return -linprog(cost, np.c_[-payoff.T, np.ones(n)], np.zeros(n), total, [1], bounds).fun


def game_gap(payoff, row, column):
    """The two players' regrets, each summed strategy by strategy, once the strategies are scaled to sum to 1."""
    row, column = (z.detach().double().numpy() for z in (row, column))
    for z in (row, column):
        assert z.min() >= 0 and abs(z.sum() - 1) < 1e-5
    payoff = payoff.double().numpy() if isinstance(payoff, torch.Tensor) else payoff
    row, column = row / row.sum(), column / column.sum()
    earnings = [(row, payoff @ column), (column, -(payoff.T @ row))]
    return sum(strategy @ (earned.max() - earned) for strategy, earned in earnings)


class Curves(dict):
    """Stands in for a SummaryWriter, and keeps the last value of each chart."""

    def add_scalar(self, tag, value, step):
        self[tag] = value


class HalfSpace(vi.Domain):
    """A user's set, which does not call its base's constructor."""

    def __init__(self, normal):
        self.normal = normal / normal.norm()

    def project(self, x):
        return x - (x @ self.normal).clamp(min=0)[..., None] * self.normal


WEIGHTS = tensor([0.1, 0.5, 0.2, 0.9, 0.3])
PAIRS = {
    "reals": lambda: (vi.Reals(), None),
    "reals-l1": lambda: (None, vi.L1(WEIGHTS)),
    "box": lambda: (vi.Box(-WEIGHTS, 0.4), None),
    "box-l1": lambda: (vi.Box(-0.5, 0.4), vi.L1(0.3)),
    "box-hinge": lambda: (vi.Box(-0.5, 0.7), vi.Hinge(WEIGHTS, 0.2)),
    "nonnegative": lambda: (vi.NonNegative(), None),
    "nonnegative-hinge": lambda: (vi.NonNegative(), vi.Hinge(0.6, 0.3)),
    "ball": lambda: (vi.Ball(0.7, WEIGHTS), None),
    "ball-l1": lambda: (vi.Ball(0.5), vi.L1(WEIGHTS)),
    "ball-hinge": lambda: (vi.Ball(0.5, 0.1), vi.Hinge(0.4, 0.1)),
    "l1ball": lambda: (vi.L1Ball(0.8), None),
    "l1ball-l1": lambda: (vi.L1Ball(0.8), vi.L1(WEIGHTS)),
    "l1ball-hinge": lambda: (vi.L1Ball(0.8), vi.Hinge(WEIGHTS)),
    "cone": lambda: (vi.SecondOrderCone(0.7), None),
    "simplex": lambda: (vi.Simplex(2.0), None),
    "simplex-mask": lambda: (vi.Simplex(mask=[True, False, True, True, True]), None),
    "simplex-l1": lambda: (vi.Simplex(), vi.L1(WEIGHTS)),
    "cap": lambda: (vi.Simplex(cap=0.3), None),
    "cap-mask-l1": lambda: (vi.Simplex(1.2, mask=[True, True, False, True, True], cap=WEIGHTS), vi.L1(WEIGHTS)),
    "kl": lambda: (vi.Simplex(), vi.KL(0.6, WEIGHTS)),
    "kl-cap": lambda: (vi.Simplex(2.0, cap=0.6), vi.KL(0.5)),
    "entropy-cap": lambda: (vi.Simplex(2.0, geometry="entropy", cap=0.55), None),
    "entropy-kl": lambda: (vi.Simplex(2.0, geometry="entropy"), vi.KL(0.7, WEIGHTS)),
    "entropy-kl-cap": lambda: (vi.Simplex(2.0, [True] * 4 + [False], geometry="entropy", cap=0.7), vi.KL(0.7, WEIGHTS)),
    "entropy": lambda: (vi.Simplex(2.0, mask=[True, True, True, False, True], geometry="entropy"), vi.L1(WEIGHTS)),
}
