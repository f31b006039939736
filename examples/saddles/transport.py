"""Neural optimal transport (Korotin et al., 2023): the cheapest map from one distribution to another.

The target is the source pushed through the gradient of a convex function, which is therefore the optimal map.
"""

from __future__ import annotations

from typing import Any

import torch
from loop import Job, descend, main, mlp
from torch import Tensor, nn

SIZE = 4
MAP_STEPS = 3  # for each step of the potential


def build() -> Job:
    mixing = torch.randn(SIZE, SIZE) / 2
    held_out = torch.randn(2000, SIZE)
    transport, potential = mlp(SIZE, 64, 64, SIZE, activation=nn.SiLU), mlp(SIZE, 64, 64, 1, activation=nn.SiLU)

    def optimal(x: Tensor) -> Tensor:
        return x / 2 + (2 * x @ mixing).tanh() @ mixing.T + 1

    def iterate(map_optimizer: Any, potential_optimizer: Any) -> None:
        for _ in range(MAP_STEPS):
            x = torch.randn(128, SIZE)
            moved = transport(x)
            descend(map_optimizer, (moved - x).square().sum(1).mean() / 2 - potential(moved).mean())
        moved = transport(torch.randn(128, SIZE)).detach()
        descend(potential_optimizer, potential(moved).mean() - potential(optimal(torch.randn(128, SIZE))).mean())

    def error() -> Tensor:
        best = optimal(held_out)
        return (transport(held_out) - best).norm() / (best - best.mean(0)).norm()

    return Job(transport, potential, iterate, error, steps=800)


if __name__ == "__main__":
    main(build, "relative error of the map")
