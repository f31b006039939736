"""A GAN on a ring of 8 Gaussians."""

from __future__ import annotations

import math

import torch
from matplotlib.figure import Figure
from task import Task, gan_losses, mlp
from torch import Tensor, nn
from training import main

ANGLES = torch.arange(8) * math.pi / 4
MODES = 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], 1)
STD = 0.02
LATENT = 8


def batch(size: int = 256) -> Tensor:
    return MODES[torch.randint(8, (size,))] + STD * torch.randn(size, 2)


def score(generator: nn.Module) -> dict[str, float]:
    """A sample is good within 4 standard deviations of a mode, and a mode is covered by 2.5% of the samples.

    The distance is the share of the samples that would have to move to give each mode an eighth, all of them good.
    """
    gaps, nearest = torch.cdist(generator(torch.randn(4000, LATENT)), MODES).min(1)
    shares = nearest[gaps <= 4 * STD].bincount(minlength=8) / len(gaps)
    missing = float((1 / 8 - shares).relu().sum())
    return {"distance": missing, "modes": int((shares >= 0.025).sum()), "good": float(shares.sum())}


def picture(generator: nn.Module) -> Figure:
    figure = Figure(figsize=(4, 4))
    axes = figure.subplots(subplot_kw={"xlim": (-3, 3), "ylim": (-3, 3), "aspect": 1})
    axes.scatter(*MODES.T, s=200, facecolors="none", edgecolors="grey", label="modes")
    axes.scatter(*generator(torch.randn(2000, LATENT)).T, s=2, label="samples")
    axes.legend(loc="center")
    return figure


def make_task() -> Task:
    generator = mlp(LATENT, 64, 64, 64, 2, slope=0)
    critic = mlp(2, 64, 64, 64, 1, slope=0)
    return Task(generator, critic, batch, *gan_losses(LATENT, penalty=0.1), score, 4000, picture)


if __name__ == "__main__":
    main("ring", make_task)
