"""Hsieh and others (2020): under noise, extragradient converges on x y if it explores boldly and updates gently."""

from typing import Any

import torch
from report import show
from torch import Tensor

import torchvi as vi


class Decaying(vi.optim.VectorOptimizer):
    """Extragradient, whose two steps fall as powers of the step count."""

    powers = (0.6, 0.6)

    def update(self, x: Tensor, state: dict, step: Any) -> Tensor:
        explore, update = ((step.index + 1) ** -power for power in self.powers)
        ahead = step.prox(x, explore * step.field(x))
        return step.prox(x, update * step.field(ahead))


class DoubleStep(Decaying):
    powers = (0.1, 0.9)


game = vi.InexactOracle(vi.problems.bilinear(), vi.GaussianNoise(0.5))
methods = {"one step size": Decaying, "double step": DoubleStep}
comparison = vi.compare(game, methods, lr=[1.0], seeds=30, evaluations=4000, error=torch.linalg.vector_norm)
show(comparison, "double_step")
