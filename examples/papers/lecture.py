"""Stonyakin's lecture (2025): restarted mirror-prox against modified projection, for g(x) = x on a ball of radius 2."""

import argparse
import resource
import sys
from pathlib import Path

import torch

import torchvi as vi

sys.path.insert(0, str(Path(__file__).parents[1]))
from plots import panels, save  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=10**7)
SIZE = parser.parse_args().size
ACCURACIES = [10.0**-k for k in range(3, 11)]


def problem() -> vi.Field:
    return vi.Field(lambda x: x, torch.full((SIZE,), SIZE**-0.5, dtype=torch.float64), vi.Ball(2.0))


def distance_after_a_step(op: vi.Field, optimizer: torch.optim.Optimizer) -> float:
    optimizer.step(op.closure())
    return float(op.variables()[0].detach().norm())


def restarted() -> list[float]:
    op = problem()
    distances = [1.0]
    optimizer = vi.optim.AdaptiveMirrorProx(op, strong_monotonicity=1.0)
    while distances[-1] > ACCURACIES[-1]:
        distances.append(distance_after_a_step(op, optimizer))
    return distances


def modified_projection(steps: int) -> list[float]:
    """Steps 1/2, 1/3, ...: a first step of 1 would solve this field outright."""
    op = problem()
    distances = [1.0]
    optimizer = vi.optim.ProjectedGradient(op, lr=1.0)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: 1 / (k + 2))
    for _ in range(steps):
        distances.append(distance_after_a_step(op, optimizer))
        scheduler.step()
    return distances


ours = restarted()
theirs = modified_projection(len(ours) - 1)
print("accuracy, steps, distance of restarted mirror-prox, of modified projection")
for accuracy in ACCURACIES:
    steps = next(k for k, distance in enumerate(ours) if distance <= accuracy)
    print(f"{accuracy:.0e} {steps:3} {ours[steps]:.1e} {theirs[steps]:.1e}")
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(f"peak memory {peak / 1e9:.2f} GB")

figure, axes = panels()
axes.semilogy(ours, label="restarted mirror-prox")
axes.semilogy(theirs, label="modified projection")
axes.set(xlabel="step", ylabel="distance to the solution", title=f"n = {SIZE:,}")
axes.legend()
save(figure, "lecture")
