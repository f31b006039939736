"""Constraint, with no tuning, beside a PID Lagrangian (Stooke, Achiam and Abbeel, 2020) on safe_ppo.py's task.

The peer's gains are searched on seed 0, and seeds 1 to 3 are reported, by their second halves.
"""

from __future__ import annotations

import sys
from itertools import product
from pathlib import Path

import torch
from torch import Tensor

import torchvi as vi

sys.path.append(str(Path(__file__).parents[1]))
from safe_ppo import LIMIT, ROLLOUTS, plot, train  # noqa: E402


class Pid(torch.nn.Module):
    """The peer, with the two calls that the training loop makes."""

    def __init__(self, proportional: float, integral: float, derivative: float) -> None:
        super().__init__()
        self.gains = proportional, integral, derivative
        self.total = self.last = 0.0
        self.multiplier = torch.zeros(())

    def update(self, error: float) -> None:
        self.total = max(self.total + error, 0.0)
        terms = error, self.total, max(error - self.last, 0.0)
        self.multiplier = torch.tensor(max(sum(gain * term for gain, term in zip(self.gains, terms)), 0.0))
        self.last = error

    def forward(self, loss: Tensor, value: Tensor, update: bool) -> Tensor:
        return loss + self.multiplier * value


def run(limit: torch.nn.Module, seed: int) -> Tensor:
    torch.manual_seed(seed)
    return train(limit)


def summary(history: Tensor) -> Tensor:
    """The mean reward, the mean cost, and the root mean square of the cost's distance from its limit."""
    reward, cost, _ = history[ROLLOUTS // 2 :].T
    return torch.stack([reward.mean(), cost.mean(), (cost - LIMIT).square().mean().sqrt()])


torch.set_num_threads(1)
grid = [*product((0.03, 0.1, 0.3), (0.01, 0.03, 0.1), (0.0, 0.1))]
best = min(grid, key=lambda gains: summary(run(Pid(*gains), 0))[2])
histories = {}
for name, make in {"Constraint": vi.Constraint, f"PID at {best}": lambda: Pid(*best)}.items():
    runs = [run(make(), seed) for seed in (1, 2, 3)]
    reward, cost, miss = torch.stack([summary(history) for history in runs]).median(0).values
    print(f"{name}: reward {reward:.1f}, cost {cost:.2f}, off its limit by {miss:.2f} (rms)")
    histories[name] = runs[0]
plot(histories, "ppo_beside_pid")
