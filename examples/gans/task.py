"""What the GAN examples train: two networks, a loss for each, and a measure of the result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from images import Images
from torch import Tensor, nn
from torch.nn.functional import relu, softplus


@dataclass
class Task:
    """A game between the network that we want (``model``) and its ``opponent``."""

    model: nn.Module
    opponent: nn.Module
    batch: Callable[[], Any]
    losses: Callable[[nn.Module, nn.Module, Any], tuple[Tensor, Tensor]]
    model_loss: Callable[[nn.Module, nn.Module, Any], Tensor]  # the first loss alone, which alternating methods need
    score: Callable[[nn.Module], dict[str, float]]  # it includes "distance", for which lower is better
    evaluations: int  # the default budget; one evaluation is one gradient for each player
    picture: Callable[[nn.Module], Any] | None = None
    names: tuple[str, str] = ("generator", "critic")
    pretrained: bool = False  # then the latest weights are scored, and Adam has the settings of fine-tuning


def gan_losses(latent: int, kind: str = "logistic", penalty: float = 0.0) -> tuple[Any, Any]:
    """A task's ``losses`` and ``model_loss``, for the ``"logistic"``, ``"hinge"`` or ``"wasserstein"`` GAN.

    ``penalty`` weights the critic's squared gradient at real samples, or for the Wasserstein GAN the squared distance
    of that gradient's norm from 1, between real and generated samples.
    """

    def fooling(on_fake: Tensor) -> Tensor:
        return (softplus(-on_fake) if kind == "logistic" else -on_fake).mean()

    def losses(generator: nn.Module, critic: nn.Module, real: Tensor) -> tuple[Tensor, Tensor]:
        real, fake = real.detach().requires_grad_(bool(penalty)), generator(torch.randn(len(real), latent))
        on_real = critic(real)
        on_fake = critic(fake)
        if kind == "wasserstein":
            between = real.lerp(fake, torch.rand(len(real), *[1] * (real.ndim - 1))).detach().requires_grad_()
            loss = (on_fake - on_real).mean() + penalty * (_slopes(critic(between), between).norm(dim=1) - 1).square()
        else:
            cost = softplus if kind == "logistic" else lambda score: relu(1 + score)
            loss = cost(-on_real).mean() + cost(on_fake).mean()
            if penalty:
                loss = loss + penalty * _slopes(on_real, real).square().sum(1)
        return fooling(on_fake), loss.mean()

    return losses, lambda generator, critic, real: fooling(critic(generator(torch.randn(len(real), latent))))


def _slopes(scores: Tensor, samples: Tensor) -> Tensor:
    return torch.autograd.grad(scores.sum(), samples, create_graph=True)[0].flatten(1)


def image_task(
    generator: nn.Module,
    critic: nn.Module,
    data: Images,
    latent: int,
    *,
    batch: int,
    evaluations: int,
    kind: str = "logistic",
    penalty: float = 0.0,
) -> Task:
    """A GAN on ``data``, whose generator takes ``latent`` normal numbers."""
    return Task(
        generator,
        critic,
        lambda: data.images[torch.randint(len(data.images), (batch,))],
        *gan_losses(latent, kind, penalty),
        lambda generator: data.score(torch.cat([generator(z) for z in torch.randn(8, 250, latent)])),
        evaluations,
        lambda generator: data.picture(generator(torch.randn(64, latent))),
    )


def mlp(*widths: int, slope: float = 0.2, linear: Callable[[int, int], nn.Module] = nn.Linear) -> nn.Sequential:
    """Linear layers between ``widths``, joined by leaky ReLUs."""
    layers = [part for sizes in zip(widths, widths[1:]) for part in (linear(*sizes), nn.LeakyReLU(slope))]
    return nn.Sequential(*layers[:-1])
