"""Group DRO (Sagawa et al., 2020): a classifier that has to serve its worst group.

One feature agrees with the label in 95% of the data, and misleads on the rest. The opponent weighs the four groups.
"""

from __future__ import annotations

from typing import Any

import torch
from loop import Job, descend, main, mlp
from torch import Tensor, nn
from torch.nn.functional import one_hot, softplus


def sample(count: int, agreement: float) -> tuple[Tensor, Tensor, Tensor]:
    """Features, labels of -1 and 1, and a column for each group that is 1 in its rows."""
    label = torch.randint(2, (count,))
    agrees = (torch.rand(count) < agreement).long()
    y = 2.0 * label - 1
    x = torch.randn(count, 6)
    x[:, 0] += 1.2 * y
    x[:, 1] += 2 * y * (2 * agrees - 1)
    return x, y, one_hot(2 * label + agrees, 4).float()


def build() -> Job:
    x, y, groups = sample(20_000, 0.95)
    test_x, test_y, test_groups = sample(20_000, 0.5)
    balanced = groups @ (1 / groups.sum(0))  # each group is drawn equally often
    classifier = mlp(6, 32, 1)
    opponent = nn.ParameterDict({"logits": torch.zeros(4)})

    def iterate(classifier_optimizer: Any, opponent_optimizer: Any) -> None:
        rows = torch.multinomial(balanced, 128, replacement=True)
        losses = softplus(-y[rows] * classifier(x[rows])[:, 0]) @ groups[rows] / groups[rows].sum(0).clamp(min=1)
        descend(opponent_optimizer, -opponent["logits"].softmax(0) @ losses.detach())
        descend(classifier_optimizer, opponent["logits"].softmax(0).detach() @ losses)

    def error() -> Tensor:
        wrong = (test_y * classifier(test_x)[:, 0] < 0).float()
        return (wrong @ test_groups / test_groups.sum(0)).max()

    return Job(classifier, opponent, iterate, error, steps=1500)


if __name__ == "__main__":
    main(build, "held-out error of the worst group")
