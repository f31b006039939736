"""Ranking agents by the maximum-entropy equilibrium, which a duplicated agent cannot sway."""

import torch
from plots import panels, save

import torchvi as vi

AGENTS = ["rock", "paper", "scissors", "scissors again"]
results = torch.tensor([[0, -1, 1, 1], [1, 0, -1, -1], [-1, 1, 0, 0], [-1, 1, 0, 0]], dtype=torch.float64)
_, weights = vi.solve(vi.MatrixGame(results), select="max_entropy").x
for agent, weight, nash, mean in zip(AGENTS, weights, results @ weights, results.mean(1)):
    print(f"{agent:15} weight {weight:.4f}   Nash average {abs(nash):.4f}   plain average {mean:+.2f}")

figure, axes = panels()
axes.bar(AGENTS, weights)
axes.set(ylabel="weight in the maximum-entropy equilibrium")
save(figure, "nash_averaging")
