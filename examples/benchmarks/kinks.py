"""``solve`` on saddles with kinks and on the worst tenth of the losses, beside CVXPY with Clarabel, on one core.

Each tolerance is a share of the optimal value, which CVXPY gives. Total-variation denoising is timed beside a
hand-written loop of Chambolle and Pock's method.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

import torchvi as vi


class Case(NamedTuple):
    """A saddle, the same problem for CVXPY, and the cost of our first variable against the best reply."""

    op: vi.Operator
    program: cp.Problem
    cost: Callable[[Tensor], Tensor]
    accuracy: float


def zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64)


def labelled(n: int, d: int) -> Tensor:
    """Features times their labels, some of which are wrong."""
    features = torch.randn(n, d, dtype=torch.float64)
    return features * (features.sum(1) / d**0.5 + 0.5 * torch.randn(n)).sign()[:, None]


def robust_svm(n: int, d: int, accuracy: float) -> Case:
    """Hinge losses, of whose weight an adversary moves a fifth."""
    data = labelled(n, d)

    def loss(w: Tensor, p: Tensor) -> Tensor:
        return (0.8 / n + 0.2 * p) @ (1 - data @ w).relu() + 0.05 * w @ w

    def cost(w: Tensor) -> Tensor:
        return loss(w, torch.eye(1, n, dtype=w.dtype)[0].roll(int((data @ w).argmin())))

    w = cp.Variable(d)
    hinges = cp.pos(1 - data.numpy() @ w)
    objective = 0.8 * cp.mean(hinges) + 0.2 * cp.max(hinges) + 0.05 * cp.sum_squares(w)
    op = vi.Saddle(loss, vi.Player(zeros(d), vi.Ball(2.0)), vi.Player(zeros(n), vi.Simplex()))
    return Case(op, cp.Problem(cp.Minimize(objective), [cp.norm(w) <= 2]), cost, accuracy)


def l1_regression(n: int, d: int, accuracy: float) -> Case:
    """The least mean absolute error, with coefficients in a box."""
    features = torch.randn(n, d, dtype=torch.float64) / d**0.5
    targets = features @ torch.randn(d, dtype=torch.float64) + torch.randn(n)

    def cost(w: Tensor) -> Tensor:
        return (features @ w - targets).abs().mean()

    w = cp.Variable(d)
    program = cp.Problem(cp.Minimize(cp.norm1(features.numpy() @ w - targets.numpy()) / n), [cp.abs(w) <= 3])
    return Case(vi.Game(lambda w: [cost(w)], [vi.Player(zeros(d), vi.Box(-3, 3))]), program, cost, accuracy)


def l1_denoising(side: int, accuracy: float) -> Case:
    """An image with salt-and-pepper noise, under absolute errors and absolute differences."""
    image = picture(side).double()
    image = torch.where(torch.rand(side, side) < 0.2, torch.rand(side, side).round(), image)

    def cost(u: Tensor) -> Tensor:
        return (u - image).abs().sum() + 0.5 * differences(u).abs().sum()

    u = cp.Variable((side, side))
    variation = cp.sum(cp.abs(cp.diff(u, axis=0))) + cp.sum(cp.abs(cp.diff(u, axis=1)))
    program = cp.Problem(cp.Minimize(cp.sum(cp.abs(u - image.numpy())) + 0.5 * variation), [u >= 0, u <= 1])
    return Case(vi.Game(lambda u: [cost(u)], [vi.Player(zeros(side, side), vi.Box(0, 1))]), program, cost, accuracy)


def worst_tenth(n: int, d: int, accuracy: float) -> Case:
    """Logistic regression on the worst tenth of the losses, which is their CVaR."""
    features = torch.randn(n, d, dtype=torch.float64)
    data = features * (features.sum(1) / d**0.5 + 0.05 * torch.randn(n)).sign()[:, None]

    def loss(w: Tensor, p: Tensor) -> Tensor:
        return p @ softplus(-data @ w) + 0.005 * w @ w

    def cost(w: Tensor) -> Tensor:
        return softplus(-data @ w).topk(n // 10).values.mean() + 0.005 * w @ w

    w = cp.Variable(d)
    threshold = cp.Variable()
    tail = threshold + 10 * cp.mean(cp.pos(cp.logistic(-data.numpy() @ w) - threshold))
    op = vi.Saddle(loss, vi.Player(zeros(d), vi.Ball(10.0)), vi.Player(zeros(n), vi.Simplex(cap=10 / n)))
    return Case(op, cp.Problem(cp.Minimize(tail + 0.005 * cp.sum_squares(w)), [cp.norm(w) <= 10]), cost, accuracy)


def picture(side: int) -> Tensor:
    """A disc and a square."""
    rows, columns = torch.meshgrid(*[torch.linspace(0, 1, side)] * 2, indexing="ij")
    return 0.6 * ((rows - 0.4).hypot(columns - 0.4) < 0.25) + 0.4 * ((rows > 0.5) & (columns > 0.5))


def differences(u: Tensor) -> Tensor:
    return torch.stack([pad(u.diff(dim=0), (0, 0, 0, 1)), pad(u.diff(dim=1), (0, 1))])


def timed(fn: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    result = fn()
    return result, time.process_time() - start


def compare(name: str) -> None:
    case = CASES[name]()
    optimum, theirs = timed(lambda: case.program.solve(solver="CLARABEL"))
    solution, ours = timed(lambda: vi.solve(case.op, tol=case.accuracy * optimum, max_seconds=120))
    print(
        f"{name:16} CVXPY {theirs:.2f} s; torchvi {ours:.2f} s, {solution.status} by {solution.method} in "
        f"{solution.evaluations} evaluations, {solution.criterion} {solution.error / optimum:.1e}, "
        f"truly {float(case.cost(solution.x[0])) / optimum - 1:.1e}",
        flush=True,
    )


def total_variation(side: int = 64, weight: float = 0.1) -> None:
    """``solve`` has its default tolerance. The loop stops at a true duality gap of 1e-4, which is float32's default."""
    image = picture(side) + 0.1 * torch.randn(side, side)

    def divergence(p: Tensor) -> Tensor:
        return pad(p[0], (0, 0, 1, 0)).diff(dim=0) + pad(p[1], (1, 0)).diff(dim=1)

    def gap(u: Tensor, p: Tensor) -> float:
        u = u.double()
        p = p.double()
        primal = (u - image).square().sum() / 2 + weight * differences(u).norm(dim=0).sum()
        return float(primal + (image + divergence(p)).square().sum() / 2 - image.double().square().sum() / 2)

    def by_hand(goal: float) -> float:
        u = ahead = image.clone()
        p = torch.zeros(2, side, side)
        tau = sigma = 8**-0.5
        for step in range(20_000):
            p = p + sigma * differences(ahead)
            p = p / (p[0].hypot(p[1]) / weight).clamp(min=1)
            new = (u + tau * (divergence(p) + image)) / (1 + tau)
            theta = (1 + tau) ** -0.5
            tau = tau * theta
            sigma = sigma / theta
            ahead = new + theta * (new - u)
            u = new
            if step % 50 == 0 and gap(u, p) <= goal:
                break
        return gap(u, p)

    dual = vi.Player(torch.zeros(2, side, side), vi.Ball(weight, dim=0))
    op = vi.Saddle(lambda u, p: (u - image).square().sum() / 2 + (p * differences(u)).sum(), image, dual)
    solution, ours = timed(lambda: vi.solve(op))
    reached, theirs = timed(lambda: by_hand(1e-4))
    print(
        f"total variation: torchvi {ours:.2f} s, {solution.status} in {solution.steps} steps, gap "
        f"{gap(*solution.x):.1e}; Chambolle-Pock {theirs:.2f} s, gap {reached:.1e}"
    )


CASES: dict[str, Callable[[], Case]] = {
    "svm-65": partial(robust_svm, 60, 5, 1e-3),
    "svm-100": partial(robust_svm, 70, 30, 1e-3),
    "regression-100": partial(l1_regression, 500, 100, 1e-3),
    "svm-10000": partial(robust_svm, 9950, 50, 1e-2),
    "image-10000": partial(l1_denoising, 100, 1e-2),
    "cvar-1000": partial(worst_tenth, 1000, 10, 1e-4),
    "cvar-100000": partial(worst_tenth, 100_000, 10, 1e-4),
}

if __name__ == "__main__":
    names = [*CASES, "total-variation"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=names, help=f"any of {names}")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in parser.parse_args().cases:
        torch.manual_seed(0)
        compare(name) if name in CASES else total_variation()
