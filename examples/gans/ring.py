"""A GAN on a ring of 8 Gaussians."""

from __future__ import annotations

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from training import Recipe, Task, main

ANGLES = torch.arange(8) * math.pi / 4
MODES = 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], 1)
STD, LATENT = 0.02, 8
RECIPE = Recipe("ExtraAdam", lr=6e-3, evaluations=8000, penalty=0.1)


def network(inputs: int, outputs: int, activation: type[nn.Module]) -> nn.Module:
    return nn.Sequential(
        nn.Linear(inputs, 64),
        activation(),
        nn.Linear(64, 64),
        activation(),
        nn.Linear(64, 64),
        activation(),
        nn.Linear(64, outputs),
    )


def batch(size: int = 256) -> Tensor:
    return MODES[torch.randint(8, (size,))] + STD * torch.randn(size, 2)


def score(generator: nn.Module) -> dict[str, float]:
    """A sample is good within 4 standard deviations of a mode. A mode is covered by 2.5% of the samples."""
    distance, nearest = torch.cdist(generator(torch.randn(4000, LATENT)), MODES).min(1)
    good = distance <= 4 * STD
    return {"modes": int((nearest[good].bincount(minlength=8) >= 100).sum()), "good": float(good.float().mean())}


def picture(generator: nn.Module) -> Figure:
    figure = Figure(figsize=(4, 4))
    axes = figure.subplots(subplot_kw={"xlim": (-3, 3), "ylim": (-3, 3), "aspect": 1})
    axes.scatter(*MODES.T, s=200, facecolors="none", edgecolors="grey", label="modes")
    axes.scatter(*generator(torch.randn(2000, LATENT)).T, s=2, label="samples")
    axes.legend(loc="center")
    return figure


def make_task(activation: type[nn.Module] = nn.ReLU) -> Task:
    return Task(network(LATENT, 2, activation), network(2, 1, activation), LATENT, batch, score, picture)


if __name__ == "__main__":
    main("ring", make_task, RECIPE)
