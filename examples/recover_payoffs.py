"""Recover a game's payoffs from play, by gradient descent through its equilibrium.

The players are noisy (a quantal response), and are observed under many known bonuses for their actions.
"""

import torch
from plots import panels, save
from torch import Tensor

import torchvi as vi


def play(payoff: Tensor) -> Tensor:
    """Both players' strategies in the zero-sum game ``payoff``, under each set of bonuses."""
    tables = payoff + bonuses[:, 0, :, None], bonuses[:, 1, None, :] - payoff
    return torch.stack(vi.quantal_response(tables, temperature=1.0))


torch.manual_seed(0)
truth = torch.randn(3, 3, dtype=torch.float64)
bonuses = torch.randn(32, 2, 3, dtype=torch.float64)
truth -= truth.mean()  # a constant added to all payoffs changes nobody's play
observed = play(truth)

payoff = torch.zeros_like(truth, requires_grad=True)
optimizer = torch.optim.LBFGS([payoff], max_iter=50, line_search_fn="strong_wolfe")


def closure() -> Tensor:
    optimizer.zero_grad()
    loss = -(observed * play(payoff).log()).sum()
    loss.backward()
    return loss


optimizer.step(closure)
found = payoff.detach()
print(f"largest error in a payoff: {(found - truth).abs().max():.1e}")

figure, axes = panels()
axes.axline((0, 0), slope=1, color="grey")
axes.plot(truth.flatten(), found.flatten(), "o")
axes.set(xlabel="true payoff", ylabel="recovered payoff")
save(figure, "recover_payoffs")
