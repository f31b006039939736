"""Labelled images, and a judge of generated ones: a small classifier that is trained on them."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

FEATURES = 64
COVERED = 0.02  # the share of the samples at which a class counts as generated; a fair share is 0.1


class Images:
    """Square grey ``images`` with pixels in [-1, 1], in the shape that the networks take, and their ten ``labels``."""

    def __init__(self, images: Tensor, labels: Tensor) -> None:
        self.images = images
        self.labels = labels
        self.side = math.isqrt(images[0].numel())

    def score(self, samples: Tensor) -> dict[str, float]:
        """The Fréchet distance from the data on the classifier's last features, and how many classes are generated."""
        features = self._features(samples)
        shares = self._classifier[-1](features).argmax(1).bincount(minlength=10) / len(samples)
        return {"distance": frechet(self._real, features), "classes": int((shares >= COVERED).sum())}

    def picture(self, samples: Tensor) -> Figure:
        """64 samples in a square."""
        tiles = nn.functional.pad(self._square(samples), (1, 1, 1, 1), value=-1.0)
        figure = Figure(figsize=(4, 4), layout="tight")
        side = self.side + 2
        axes = figure.subplots()
        axes.imshow(tiles.view(8, 8, side, side).transpose(1, 2).reshape(8 * side, -1), cmap="gray_r", vmin=-1, vmax=1)
        axes.set_axis_off()
        return figure

    def _square(self, images: Tensor) -> Tensor:
        return images.reshape(-1, 1, self.side, self.side)

    @torch.no_grad()
    def _features(self, images: Tensor) -> Tensor:
        return torch.cat([self._classifier[:-1](part) for part in self._square(images).split(250)])

    @cached_property
    def _real(self) -> Tensor:
        return self._features(self.images[:10_000])

    @cached_property
    def _classifier(self) -> nn.Sequential:
        with torch.random.fork_rng(), torch.enable_grad():
            torch.manual_seed(0)
            network = nn.Sequential(
                *(nn.Conv2d(1, 16, 4, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU(), nn.Flatten()),
                *(nn.Linear(2 * self.side**2, FEATURES), nn.ReLU(), nn.Linear(FEATURES, 10)),
            )
            optimizer = torch.optim.Adam(network.parameters(), 2e-3)
            for chosen in torch.randint(len(self.images), (1000, 64)):
                optimizer.zero_grad()
                nn.functional.cross_entropy(network(self._square(self.images[chosen])), self.labels[chosen]).backward()
                optimizer.step()
        return network.requires_grad_(False)


def frechet(real: Tensor, fake: Tensor) -> float:
    """The squared Fréchet distance between Gaussians fitted to the rows of two matrices."""
    real = real.double()
    fake = fake.double()
    if not fake.isfinite().all():
        return float("inf")
    a = real.T.cov()
    b = fake.T.cov()
    cross = torch.linalg.eigvals(a @ b).real.clamp(min=0).sqrt().sum()
    return float((real.mean(0) - fake.mean(0)).square().sum() + a.trace() + b.trace() - 2 * cross)
