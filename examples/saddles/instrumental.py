"""Adversarial instrumental regression (Dikkala et al., 2020): find the effect |x| although x is confounded.

Least squares is biased here. The critic looks for any function of the instrument that still predicts the residual.
"""

from __future__ import annotations

from typing import Any

import torch
from loop import Job, descend, main, mlp
from torch import Tensor


def build() -> Job:
    instrument = 6 * torch.rand(4000, 1) - 3
    confounder = torch.randn(4000, 1)
    x = instrument + confounder + 0.1 * torch.randn(4000, 1)
    y = x.abs() + confounder + 0.1 * torch.randn(4000, 1)
    held_out = 6 * torch.rand(2000, 1) - 3 + torch.randn(2000, 1)
    effect, critic = mlp(1, 32, 32, 1), mlp(1, 32, 32, 1)

    def moment() -> Tensor:
        rows = torch.randint(len(x), (256,))
        test = critic(instrument[rows])
        return (test * (y[rows] - effect(x[rows])) - test.square() / 2).mean()

    def iterate(effect_optimizer: Any, critic_optimizer: Any) -> None:
        descend(critic_optimizer, -moment())
        descend(effect_optimizer, moment())

    def error() -> Tensor:
        return (effect(held_out) - held_out.abs()).square().mean().sqrt()

    return Job(effect, critic, iterate, error, steps=1500)


if __name__ == "__main__":
    main(build, "root mean square error of the effect")
