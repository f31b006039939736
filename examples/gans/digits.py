"""A convolutional GAN on scikit-learn's 8 x 8 handwritten digits (Alpaydin and Kaynak, UCI repository)."""

from __future__ import annotations

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from training import Recipe, Task, main

IMAGES = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 8 - 1
LATENT = 16
RECIPE = Recipe("ExtraAdam", lr=1e-2, evaluations=6000, penalty=0.1)


def batch(size: int = 64) -> Tensor:
    return IMAGES[torch.randint(len(IMAGES), (size,))]


def score(generator: nn.Module) -> dict[str, float]:
    """The squared Fréchet distance between Gaussians fitted to the pixels of real and of generated images."""
    real, fake = IMAGES.flatten(1).double(), generator(torch.randn(4000, LATENT)).flatten(1).double()
    if not fake.isfinite().all():
        return {"frechet": float("inf")}
    a, b = real.T.cov(), fake.T.cov()
    cross = torch.linalg.eigvals(a @ b).real.clamp(min=0).sqrt().sum()
    return {"frechet": float((real.mean(0) - fake.mean(0)).square().sum() + a.trace() + b.trace() - 2 * cross)}


def picture(generator: nn.Module) -> Figure:
    tiles = nn.functional.pad(generator(torch.randn(64, LATENT)), (1, 1, 1, 1), value=-1.0)
    figure = Figure(figsize=(4, 4), layout="tight")
    axes = figure.subplots()
    axes.imshow(tiles.reshape(8, 8, 10, 10).transpose(1, 2).reshape(80, 80), cmap="gray_r", vmin=-1, vmax=1)
    axes.set_axis_off()
    return figure


def make_task() -> Task:
    generator = nn.Sequential(
        nn.Linear(LATENT, 128),
        nn.LeakyReLU(0.2),
        nn.Unflatten(1, (32, 2, 2)),
        nn.ConvTranspose2d(32, 16, 4, 2, 1),
        nn.LeakyReLU(0.2),
        nn.ConvTranspose2d(16, 1, 4, 2, 1),
        nn.Tanh(),
    )
    critic = nn.Sequential(
        nn.Conv2d(1, 16, 4, 2, 1),
        nn.LeakyReLU(0.2),
        nn.Conv2d(16, 32, 4, 2, 1),
        nn.LeakyReLU(0.2),
        nn.Flatten(),
        nn.Linear(128, 1),
    )
    return Task(generator, critic, LATENT, batch, score, picture)


if __name__ == "__main__":
    main("digits", make_task, RECIPE)
