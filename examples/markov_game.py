"""Shapley's value iteration on a small zero-sum Markov game, checked against a closed form.

A smuggler has one load to run, and a patrol has fuel for a few nights. Each night both choose to go out or to stay in.
The smuggler wins 1 for a run that meets no patrol, and loses 1 if it is caught or if time runs out. A state is the
number of nights and of patrols left, and its value is that of a 2 x 2 game whose entries are other states' values.
"""

import torch
from plots import panels, save

import torchvi as vi

NIGHTS = 12
PATROLS = 4

values = torch.zeros(NIGHTS + 1, PATROLS + 1, dtype=torch.float64)
# with no patrol left the run is safe, and with no night left it is lost
values[:, 0] = 1
values[0] = -1
for _ in range(NIGHTS):
    run = torch.tensor([-1.0, 1.0]).expand(NIGHTS, PATROLS, 2)  # against a patrol, and against none
    wait = torch.stack([values[:-1, :-1], values[:-1, 1:]], -1)
    values[1:, 1:] = vi.game_value(torch.stack([run, wait], -2))  # all states in one batch

# The patrol does best to pick its nights at random, so that a run on any night meets it with the chance m / n.
exact = torch.tensor([[1 - 2 * min(m / n, 1) for m in range(PATROLS + 1)] for n in range(1, NIGHTS + 1)], dtype=float)
print(f"value with {NIGHTS} nights and {PATROLS} patrols: {values[-1, -1]:.6f}")
print(f"largest difference from the closed form: {(values[1:] - exact).abs().max():.1e}")

figure, axes = panels()
axes.plot(range(1, NIGHTS + 1), values[1:, 1:], "o-", label=[f"patrols: {m}" for m in range(1, PATROLS + 1)])
axes.set(xlabel="nights left", ylabel="the smuggler's value")
axes.legend()
save(figure, "markov_game")
