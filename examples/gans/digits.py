"""A convolutional GAN on scikit-learn's 8 x 8 handwritten digits (Alpaydin and Kaynak, UCI repository)."""

from __future__ import annotations

from functools import cache

import torch
from images import Images
from sklearn.datasets import load_digits
from task import Task, image_task, mlp
from torch import nn
from training import main

LATENT = 16


@cache
def data() -> Images:
    digits = load_digits()
    return Images(torch.tensor(digits.images, dtype=torch.float32)[:, None] / 8 - 1, torch.tensor(digits.target))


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
    return image_task(generator, critic, data(), LATENT, batch=64, evaluations=1500, penalty=0.1)


def make_hinge_task() -> Task:
    """A variant for the study: MLPs, the hinge loss, and spectral normalisation in place of a penalty."""
    generator = nn.Sequential(mlp(LATENT, 128, 128, 64), nn.Tanh(), nn.Unflatten(1, (1, 8, 8)))
    critic = mlp(64, 128, 128, 1, linear=lambda *sizes: nn.utils.parametrizations.spectral_norm(nn.Linear(*sizes)))
    critic.insert(0, nn.Flatten())
    return image_task(generator, critic, data(), LATENT, batch=64, evaluations=2000, kind="hinge")


if __name__ == "__main__":
    main("digits", make_task)
