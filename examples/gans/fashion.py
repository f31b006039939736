"""GANs on Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017), padded to 32 x 32. As a script, it trains the R1 one.

Install Debian's ``dataset-fashion-mnist``, or set ``FASHION_MNIST`` to a folder with the two ``train-*.gz`` files
of github.com/zalandoresearch/fashion-mnist.
"""

from __future__ import annotations

import gzip
import os
from functools import cache
from pathlib import Path

import torch
from images import Images
from task import Task, image_task, mlp
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, relu
from torch.nn.utils.parametrizations import spectral_norm
from training import main

FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
LATENT = 32


@cache
def data() -> Images:
    def read(name: str, header: int) -> Tensor:
        if not (FOLDER / name).exists():
            raise SystemExit(f"{FOLDER / name} is missing.\n{__doc__}")
        return torch.frombuffer(bytearray(gzip.decompress((FOLDER / name).read_bytes())[header:]), dtype=torch.uint8)

    images = pad(read("train-images-idx3-ubyte.gz", 16).view(-1, 1, 28, 28), (2, 2, 2, 2)) / 127.5 - 1
    return Images(images, read("train-labels-idx1-ubyte.gz", 8).long())


@cache
def small_data() -> Images:
    """The same images at 16 x 16."""
    return Images(avg_pool2d(data().images, 2), data().labels)


def upward(width: int, norm: type[nn.Module] = nn.Identity) -> nn.Sequential:
    """A generator of transposed convolutions, with ``width`` channels at 16 x 16."""
    layers: list[nn.Module] = [nn.Linear(LATENT, 64 * width), nn.Unflatten(1, (4 * width, 4, 4))]
    for wide, narrow in ((4 * width, 2 * width), (2 * width, width), (width, 1)):
        layers += [norm(wide), nn.LeakyReLU(0.2), nn.ConvTranspose2d(wide, narrow, 4, 2, 1)]
    return nn.Sequential(*layers, nn.Tanh())


def downward(width: int, norm: type[nn.Module] = nn.Identity) -> nn.Sequential:
    """A critic of strided convolutions, with ``width`` channels at 16 x 16."""
    layers: list[nn.Module] = [nn.Conv2d(1, width, 4, 2, 1), nn.LeakyReLU(0.2)]
    for narrow in (width, 2 * width):
        layers += [nn.Conv2d(narrow, 2 * narrow, 4, 2, 1), norm(2 * narrow), nn.LeakyReLU(0.2)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(64 * width, 1))


def dcgan() -> Task:
    players = upward(16, nn.BatchNorm2d), downward(16, nn.BatchNorm2d)
    return image_task(*players, data(), LATENT, batch=32, evaluations=800)


def r1() -> Task:
    return image_task(upward(12), downward(12), data(), LATENT, batch=32, evaluations=800, penalty=0.5)


def wgan_gp() -> Task:
    generator = nn.Sequential(mlp(LATENT, 128, 128, 1024), nn.Tanh(), nn.Unflatten(1, (1, 32, 32)))
    critic = nn.Sequential(nn.Flatten(), mlp(1024, 128, 128, 1))
    return image_task(generator, critic, data(), LATENT, batch=64, evaluations=1500, kind="wasserstein", penalty=10.0)


class Residual(nn.Module):
    """Two convolutions beside a shortcut. A generator's block doubles the side, and a critic's halves it."""

    def __init__(self, width: int, up: bool) -> None:
        super().__init__()
        self.up = up
        self.first, self.second = (
            (nn.Identity() if up else spectral_norm)(nn.Conv2d(width, width, 3, 1, 1)) for _ in "ab"
        )
        self.norm = nn.BatchNorm2d(width) if up else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        x = interpolate(x, scale_factor=2) if self.up else x
        x = x + self.second(relu(self.norm(self.first(relu(x)))))
        return x if self.up else avg_pool2d(x, 2)


def resnet(width: int = 16) -> Task:
    generator = nn.Sequential(
        *(nn.Linear(LATENT, 16 * width), nn.Unflatten(1, (width, 4, 4)), Residual(width, True), Residual(width, True)),
        *(nn.ReLU(), nn.ConvTranspose2d(width, 1, 4, 2, 1), nn.Tanh()),
    )
    critic = nn.Sequential(
        *(spectral_norm(nn.Conv2d(1, width, 4, 2, 1)), Residual(width, False), Residual(width, False)),
        *(nn.ReLU(), nn.Flatten(), spectral_norm(nn.Linear(16 * width, 1))),
    )
    return image_task(generator, critic, data(), LATENT, batch=16, evaluations=1000, kind="hinge")


class Attention(nn.Module):
    """A transformer's layer over 16 patches, with an embedding of their places."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.places = nn.Embedding(16, width)
        self.layer = nn.TransformerEncoderLayer(width, 4, 2 * width, dropout=0.0, batch_first=True, norm_first=True)

    def forward(self, x: Tensor) -> Tensor:
        """``x`` has the shape (batch, width, 4, 4)."""
        return self.layer(x.flatten(2).mT + self.places.weight).mT.reshape(x.shape)


def attention(width: int = 48) -> Task:
    generator = nn.Sequential(
        *(nn.Linear(LATENT, 16 * width), nn.Unflatten(1, (width, 4, 4)), Attention(width)),
        *(nn.ConvTranspose2d(width, 1, 8, 8), nn.Tanh()),
    )
    critic = nn.Sequential(nn.Conv2d(1, width, 8, 8), Attention(width), nn.Flatten(), nn.Linear(16 * width, 1))
    return image_task(generator, critic, data(), LATENT, batch=32, evaluations=800)


if __name__ == "__main__":
    main("fashion", r1)
