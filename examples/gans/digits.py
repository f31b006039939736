"""A convolutional GAN on scikit-learn's 8 x 8 handwritten digits (Alpaydin and Kaynak, UCI repository)."""

from __future__ import annotations

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from task import Task, frechet, gan_losses, mlp
from torch import Tensor, nn
from training import main

IMAGES = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 8 - 1
LATENT = 16


def batch(size: int = 64) -> Tensor:
    return IMAGES[torch.randint(len(IMAGES), (size,))]


def score(generator: nn.Module) -> dict[str, float]:
    return {"distance": frechet(IMAGES, generator(torch.randn(4000, LATENT)))}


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
    return Task(generator, critic, batch, *gan_losses(LATENT, penalty=0.1), score, 3000, picture)


def make_hinge_task() -> Task:
    """A variant for the study: MLPs, the hinge loss, and spectral normalisation in place of a penalty."""
    generator = nn.Sequential(mlp(LATENT, 128, 128, 64), nn.Tanh(), nn.Unflatten(1, (1, 8, 8)))
    critic = mlp(64, 128, 128, 1, linear=lambda *sizes: nn.utils.parametrizations.spectral_norm(nn.Linear(*sizes)))
    return Task(generator, nn.Sequential(nn.Flatten(), critic), batch, *gan_losses(LATENT, "hinge"), score, 2000)


if __name__ == "__main__":
    main("digits", make_task)
