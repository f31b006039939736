"""Domain-adversarial training (Ganin et al., 2016): learn from clean digits, for digits on a lit background.

The features have to serve the classifier, and to hide from a critic which domain an image is from. No label of the
second domain is used in training.
"""

from __future__ import annotations

from typing import Any

import torch
from loop import Job, main, mlp
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, softplus


def build() -> Job:
    digits = load_digits()
    order = torch.randperm(len(digits.data))
    images = torch.tensor(digits.data, dtype=torch.float32)[order] / 16
    labels = torch.tensor(digits.target)[order]
    lit = 0.5 * images + torch.rand(len(images), 1) * torch.linspace(0, 1, 8).repeat(8)
    features, classifier, critic = nn.Sequential(mlp(64, 64, 32), nn.Tanh()), nn.Linear(32, 10), mlp(32, 64, 1)

    def iterate(model_optimizer: Any, critic_optimizer: Any) -> None:
        source = torch.randint(0, 700, (64,))
        target = torch.randint(700, 1400, (64,))
        seen = features(torch.cat([images[source], lit[target]]))
        reversed_gradient = seen.detach().lerp(seen, -0.3)  # the same values, with the gradient times -0.3
        on_source, on_target = critic(reversed_gradient).chunk(2)
        loss = (
            cross_entropy(classifier(seen[:64]), labels[source]) + (softplus(-on_source) + softplus(on_target)).mean()
        )
        model_optimizer.zero_grad()
        critic_optimizer.zero_grad()
        loss.backward()
        model_optimizer.step()
        critic_optimizer.step()

    def error() -> Tensor:
        return (classifier(features(lit[1400:])).argmax(1) != labels[1400:]).float().mean()

    return Job(nn.ModuleList([features, classifier]), critic, iterate, error, steps=1500)


if __name__ == "__main__":
    main(build, "error on held-out lit digits")
