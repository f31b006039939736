"""Pinyagina (2012): steps of Method 1, under the paper's stopping rule and under a tight one."""

import argparse
import statistics
import sys
from pathlib import Path

import torch

import torchvi as vi

sys.path.insert(0, str(Path(__file__).parents[1]))
from plots import panels, save  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--eps", type=float, nargs="+", default=[10.0, 25.0, 50.0])
args = parser.parse_args()
MAX_STEPS = 50_000


def problem(seed: int) -> vi.Field:
    torch.manual_seed(seed)
    a, weights, start = (torch.rand(shape, dtype=torch.float64) for shape in ((25, 25), (50,), (50,)))
    a = 40 * a - 20
    return vi.Field(
        lambda u: torch.cat([-a @ u[25:], a.T @ u[:25]]), 20 * start - 10, vi.Box(-10, 10), vi.Hinge(10 * weights, 1.0)
    )


def steps(seed: int, eps: float, power: float) -> list[int]:
    """The steps until mu <= eps^2, and until mu <= 0.01."""
    optimizer = vi.optim.GapDescent(problem(seed), eps, power)
    counts = []
    for limit in (eps**2, 0.01):
        while optimizer.stats["gap"] > limit and optimizer.stats["steps"] < MAX_STEPS:
            optimizer.step()
        counts.append(int(optimizer.stats["steps"]))
    return counts


figure, panes = panels(2)
for power in (2.0, 2.5, 3.0):
    runs = [[steps(seed, eps, power) for seed in range(args.seeds)] for eps in args.eps]
    for rule, (axes, title) in enumerate(zip(panes, ("mu <= eps^2", "mu <= 0.01"))):
        medians = [statistics.median(run[rule] for run in group) for group in runs]
        print(f"power {power}, stopping at {title}, eps {args.eps}: {medians}", flush=True)
        axes.loglog(args.eps, medians, "o-", label=f"power {power}")
        axes.set(title=f"stopping at {title}", xlabel="eps", ylabel="steps")
        axes.legend()
save(figure, "gap_descent")
