"""DualDICE (Nachum et al., 2019): how much more often a policy visits each state and action than the data does.

The world is a ring of states, small enough that a linear system gives the true ratios.
"""

from __future__ import annotations

from typing import Any

import torch
from loop import Job, descend, main, mlp
from torch import Tensor

STATES = 12
DISCOUNT = 0.9


def build() -> Job:
    # A pair is 2 * state + action. Action 1 goes round the ring, and action 0 goes back.
    pairs = torch.arange(2 * STATES)
    following = (pairs // 2 + 2 * (pairs % 2) - 1) % STATES
    policy = torch.tensor([0.25, 0.75])
    transitions = (torch.eye(STATES)[following, :, None] * policy).flatten(1)
    first = torch.cat([policy, torch.zeros(2 * STATES - 2)])
    visits = (1 - DISCOUNT) * torch.linalg.solve(torch.eye(2 * STATES) - DISCOUNT * transitions.T, first)
    ratios = visits * 2 * STATES  # the data is uniform
    features = torch.eye(2 * STATES)
    zeta, nu = mlp(2 * STATES, 64, 1), mlp(2 * STATES, 64, 1)

    def objective() -> Tensor:
        seen = torch.randint(2 * STATES, (256,))
        after = torch.multinomial(transitions[seen], 1)[:, 0]
        values = nu(features)[:, 0]
        ratio = zeta(features)[seen, 0]
        residual = values[seen] - DISCOUNT * values[after]
        return (residual * ratio - ratio.square() / 2).mean() - (1 - DISCOUNT) * first @ values

    def iterate(zeta_optimizer: Any, nu_optimizer: Any) -> None:
        descend(nu_optimizer, objective())
        descend(zeta_optimizer, -objective())

    def error() -> Tensor:
        return (zeta(features)[:, 0] - ratios).norm() / ratios.norm()

    return Job(zeta, nu, iterate, error, steps=1500)


if __name__ == "__main__":
    main(build, "relative error of the ratios")
