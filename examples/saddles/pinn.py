"""A self-adaptive physics-informed network (McClenny and Braga-Neto, 2023) for -u'' = f, with a known solution.

Each point has a weight that ascends the loss, so that the network attends to the points where it is worst.
"""

from __future__ import annotations

from typing import Any

import torch
from loop import Job, main, mlp
from torch import Tensor, nn


def solution(x: Tensor) -> Tensor:
    return 0.5 * (3 * torch.pi * x).sin() + (5 * x).tanh()


def curvature(u: Tensor, x: Tensor) -> Tensor:
    (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    return torch.autograd.grad(slope.sum(), x, create_graph=True)[0]


def build() -> Job:
    network = mlp(1, 32, 32, 1, activation=nn.Tanh)
    x = torch.linspace(-1, 1, 100)[:, None].requires_grad_()
    ends = torch.tensor([[-1.0], [1.0]])
    source = -curvature(solution(x), x).detach()
    weights = nn.ParameterDict({"inside": torch.rand(100, 1), "ends": 10 * torch.rand(2, 1)})

    def iterate(network_optimizer: Any, weights_optimizer: Any) -> None:
        inside = weights["inside"] * (curvature(network(x), x) + source)
        boundary = weights["ends"] * (network(ends) - solution(ends))
        network_optimizer.zero_grad()
        weights_optimizer.zero_grad()
        (inside.square().mean() + boundary.square().mean()).backward()
        for weight in weights.values():
            weight.grad.neg_()  # they ascend
        network_optimizer.step()
        weights_optimizer.step()

    def error() -> Tensor:
        grid = torch.linspace(-1, 1, 1000)[:, None]
        return (network(grid) - solution(grid)).norm() / solution(grid).norm()

    return Job(network, weights, iterate, error, steps=2000)


if __name__ == "__main__":
    main(build, "relative error of the solution")
