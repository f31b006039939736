"""A small GAN cycles under descent-ascent. ``diagnose`` says why, and names a method and a rate that converge.

The generator shifts noise, and the critic is linear, so the game is solved when the two means agree.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

import torchvi as vi

torch.manual_seed(0)
noise = 0.1 * torch.randn(256, 2)
real = noise + torch.tensor([1.0, -0.5])


def losses(shift: Tensor, critic: nn.Module) -> tuple[Tensor, Tensor]:
    caught = softplus(critic(noise + shift)).mean()
    return -caught, caught + softplus(-critic(real)).mean()


gan = vi.Game(losses, {"generator": torch.zeros(2), "critic": nn.Linear(2, 1)})
shift = gan.variables()[0]


def train(optimizer: torch.optim.Optimizer) -> None:
    name = type(optimizer).__name__
    with vi.Monitor(f"runs/cycling_gan/{name}", every=5).attach(optimizer) as monitor:
        for _ in range(400):
            optimizer.step(gan.closure())
        monitor.log("diagnosis", vi.diagnose(gan), 400)
    print(f"{name}: the means are {(noise + shift - real).mean(0).norm():.3f} apart")


train(vi.optim.ProjectedGradient(gan, lr=0.1))
diagnosis = vi.diagnose(gan)
print(diagnosis)
train(vi.optim.Extragradient(gan, lr=diagnosis.stable_lr["Extragradient"] / 2))
