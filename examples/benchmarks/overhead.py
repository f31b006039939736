"""What ``solve`` adds to the cost of the field, and a problem in which that cost decides."""

from __future__ import annotations

import warnings

import torch
from timing import in_turn, row, timed
from torch import Tensor
from torch.nn.functional import pad

import torchvi as vi


def ratio(name: str, field: object, n: int) -> None:
    """The time of an evaluation inside ``solve``, all its other work included, over that of a bare ``op()``."""

    def make() -> vi.Field:
        return vi.Field(field, torch.zeros(n), vi.Box(-1, 1))

    op, evaluations = make(), vi.solve(make(), tol=0, max_steps=96).evaluations
    times = in_turn(
        {"bare": lambda: [op() for _ in range(100)], "solve": lambda: vi.solve(make(), tol=0, max_steps=96)}, 9
    )
    bare = times["bare"] / 100
    inside = times["solve"] / evaluations
    row(name, n, 1e6 * bare, 1e6 * inside, inside / bare)


def total_variation(size: int = 128, weight: float = 0.1) -> None:
    """Denoising as a ``Saddle``, until the primal and the dual value agree to 1e-6."""
    places = torch.linspace(-1, 1, size)
    image = (places[:, None] ** 2 + places**2 < 0.4) + 0.5 * (places[:, None] > 0.3) + 0.1 * torch.randn(size, size)

    def slopes(u: Tensor) -> Tensor:
        return torch.stack([pad(u.diff(dim=0), (0, 0, 0, 1)), pad(u.diff(dim=1), (0, 1))])

    def relative_gap(op: vi.Operator) -> float:
        u, p = (variable.detach() for variable in op.variables())
        pulled = -pad(p[0, :-1], (0, 0, 1, 1)).diff(dim=0) - pad(p[1, :, :-1], (1, 1)).diff(dim=1)
        primal = (u - image).square().sum() / 2 + weight * slopes(u).square().sum(0).sqrt().sum()
        return float(1 - ((image * pulled).sum() - pulled.square().sum() / 2) / primal)

    dual = vi.Player(torch.zeros(2, size, size), vi.Ball(weight, dim=0))
    op = vi.Saddle(lambda u, p: (u - image).square().sum() / 2 + (p * slopes(u)).sum(), image, dual)
    seconds, solution = timed(lambda: vi.solve(op, tol=1e-6, criterion=relative_gap, max_seconds=60))
    row("total variation", "seconds", "relative gap", "evaluations")
    row(f"{size} x {size}", seconds, relative_gap(op), solution.evaluations)


if __name__ == "__main__":
    warnings.simplefilter("ignore", vi.ConvergenceWarning)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    row("field", "unknowns", "op() us", "in solve us", "ratio")
    twist = torch.randn(100, 100)
    load = torch.randn(100_000)
    ratio("dense", lambda x, matrix=twist - twist.T: matrix @ x + load[:100], 100)
    for n in (100, 100_000):
        ratio("tridiagonal", lambda x, load=0.01 * load[:n]: 2 * x - x.roll(1) - x.roll(-1) + load, n)
    ball = vi.Ball(dim=0)
    points = torch.randn(2, 128, 128)
    times = in_turn({"project": lambda: ball.project(points), "squares": lambda: points.square().sum(0)}, 200)
    row("Ball(dim=0).project ms", "sum of squares ms")
    row(1e3 * times["project"], 1e3 * times["squares"])
    total_variation()
