"""Xu Minchuan's thesis: its two examples, two counterexamples to its claim, and an ill-posed problem."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

import torch

import torchvi as vi

sys.path.insert(0, str(Path(__file__).parents[1]))
from plots import panels, save  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=5000)
STEPS = parser.parse_args().steps

CASES: dict[str, Callable[[], vi.Operator]] = {
    "phi = v w, from 0.8": lambda: vi.Equilibrium(lambda v, w: v * w, [0.8], vi.Box(-1, 1)),
    "phi = v w^2, from 0.8": lambda: vi.Equilibrium(lambda v, w: v * w**2, [0.8], vi.Box(-1, 1)),
    "phi = v w^2, from -0.8": lambda: vi.Equilibrium(lambda v, w: v * w**2, [-0.8], vi.Box(-1, 1)),
    "a line of solutions": lambda: vi.Field(lambda v: (v.sum() - 2).expand(2), [3.0, 0.0]),
    "a rotation": lambda: vi.Field(lambda v: torch.stack([v[1], -v[0]]), [1.0, 1.0]),
}


def iterate(op: vi.Operator, steps: int, **options: object) -> vi.Operator:
    optimizer = vi.optim.RegularizedExtragradient(op, 0.2, **options)
    for _ in range(steps):
        optimizer.step(op.closure())
    return op


def perturbed(delta: float) -> vi.Field:
    """Within delta (1 + |v|) of (v1 - 1, 0), whose least-norm solution is (1, 0). Its own solution is (1, 10)."""
    return vi.Field(lambda v: torch.stack([v[0] - 1, delta * (0.1 * v[1] - 1)]), [3.0, 3.0])


for name, make in CASES.items():
    ends = {s: iterate(make(), STEPS, stabilizer=s).variables()[0].tolist() for s in ("coupled", "tikhonov")}
    print(f"{name}: " + "; ".join(f"{s} {', '.join(f'{x:.3g}' for x in end)}" for s, end in ends.items()))

METHODS: dict[str, Callable[[vi.Operator, float], object]] = {
    "solve, outright": lambda op, delta: vi.solve(op, tol=1e-12),
    "a_priori": vi.stabilize,
    "residual": lambda op, delta: vi.stabilize(op, delta, "residual"),
    "quasi_solution": lambda op, delta: vi.stabilize(op, delta, "quasi_solution", norm_bound=1.0),
    # With inexact data the iteration has to stop while its stabilizer is still well above delta.
    "RegularizedExtragradient": lambda op, delta: iterate(op, min(round(3 * delta**-0.6), 3 * STEPS)),
}
DELTAS = (1e-2, 1e-4, 1e-6)
figure, axes = panels()
for name, method in METHODS.items():
    distances = []
    for delta in DELTAS:
        op = perturbed(delta)
        method(op, delta)
        distances.append(vi.criteria.distance(op, [1, 0]))
    print(f"{name}, delta {DELTAS}: distance " + ", ".join(f"{distance:.2g}" for distance in distances))
    axes.loglog(DELTAS, distances, "o-", label=name)
axes.set(xlabel="delta", ylabel="distance to the least-norm solution")
axes.legend(fontsize="small")
save(figure, "regularization")
