"""Seven jobs of training under constraints. The digits are scikit-learn's (Alpaydin and Kaynak, UCI repository)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

X, Y = (torch.tensor(values) for values in load_digits(return_X_y=True))
X = X.float() / 16
BATCH = 128


class Step(NamedTuple):
    """What one minibatch gives, in the order of ``Constraint``'s arguments."""

    loss: Tensor
    value: Tensor
    measured: Tensor | None = None
    index: Tensor | None = None


class Job(NamedTuple):
    """``score`` gives the objective and the largest violation on all the data. ``noise`` is a violation too small to
    tell from none: a third of one minibatch's standard error, or 1% of the limit where the measurement is exact."""

    params: list[Tensor]
    step: Callable[[], Step]
    score: Callable[[], tuple[Tensor, Tensor]]
    noise: float
    size: int = 1
    equality: bool = False


def rows() -> Tensor:
    return torch.randint(len(X), (BATCH,))


def fairness() -> Job:
    """Accept the digits from 5 up, at rates within 0.05 for two groups. A sigmoid stands in for the rate."""
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1))
    labels = (Y >= 5).float()
    group = torch.isin(Y, torch.tensor([0, 2, 5, 6, 8]))

    def on(chosen: Tensor | slice) -> Step:
        scores = model(X[chosen])[:, 0]
        own = group[chosen]
        soft, true = (rate[own].mean() - rate[~own].mean() for rate in (scores.sigmoid(), (scores > 0).float()))
        return Step(binary_cross_entropy_with_logits(scores, labels[chosen]), soft[None] - 0.05, true[None] - 0.05)

    return Job(list(model.parameters()), lambda: on(rows()), lambda: on(slice(None))[::2], noise=0.03)


def norm() -> Job:
    """Softmax regression with the weights' squared norm at most 30."""
    model = nn.Linear(64, 10)

    def on(chosen: Tensor | slice) -> Step:
        return Step(cross_entropy(model(X[chosen]), Y[chosen]), model.weight.square().sum()[None] / 30 - 1)

    return Job(list(model.parameters()), lambda: on(rows()), lambda: on(slice(None))[:2], noise=0.01)


def sparsity() -> Job:
    """Hard-concrete gates (Louizos et al., 2018), of which at most 15% are open, on the pixels."""
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    gates = nn.Parameter(torch.zeros(64))

    def on(chosen: Tensor | slice) -> Step:
        x = X[chosen]
        opened = (((torch.rand_like(x).logit(1e-6) + gates) * 1.5).sigmoid() * 1.2 - 0.1).clamp(0, 1)
        density = (gates + math.log(11) / 1.5).sigmoid().mean()
        return Step(cross_entropy(model(x * opened), Y[chosen]), density[None] - 0.15)

    return Job([*model.parameters(), gates], lambda: on(rows()), lambda: on(slice(None))[:2], noise=0.0015)


def margins() -> Job:
    """A hard-margin support vector machine for 3 against 8: one constraint a sample, and 32 of the 357 in a batch."""
    model = nn.Linear(64, 1)
    chosen = (Y == 3) | (Y == 8)
    x = X[chosen]
    signs = torch.where(Y[chosen] == 3, 1.0, -1.0)

    def on(index: Tensor) -> Step:
        return Step(model.weight.square().sum() / 2, 1 - signs[index] * model(x[index])[:, 0], None, index)

    def step() -> Step:
        return on(torch.randperm(len(x))[:32])

    return Job(list(model.parameters()), step, lambda: on(torch.arange(len(x)))[:2], noise=0.01, size=len(x))


def worst_group() -> Job:
    """Regularized softmax regression in which no class has a loss above 0.45. A batch has 13 of each class."""
    model = nn.Linear(64, 10)
    members = torch.stack([(digit == Y).nonzero()[:174, 0] for digit in range(10)])

    def on(chosen: Tensor) -> Step:
        losses = cross_entropy(model(X[chosen.flatten()]), Y[chosen.flatten()], reduction="none").view(10, -1).mean(1)
        return Step(losses.mean() + 0.005 * model.weight.square().sum(), losses - 0.45)

    def step() -> Step:
        return on(members.gather(1, torch.randint(174, (10, 13))))

    return Job(list(model.parameters()), step, lambda: on(members)[:2], noise=0.035, size=10)


def boundary() -> Job:
    """A network solves -u'' = pi^2 sin(pi x) on [0, 1] by least energy, subject to u(0) = 0 and u(1) = 1."""
    model = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))
    ends = torch.tensor([[0.0], [1.0]])

    def on(x: Tensor) -> Step:
        u = model(4 * x.requires_grad_() - 2)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        energy = (slope.square() / 2 - math.pi**2 * torch.sin(math.pi * x) * u).mean()
        return Step(energy, (model(4 * ends - 2) - ends)[:, 0])

    def step() -> Step:
        return on((torch.arange(64.0)[:, None] + torch.rand(64, 1)) / 64)

    def score() -> tuple[Tensor, Tensor]:
        energy, misses, *_ = on((torch.arange(1000.0)[:, None] + 0.5) / 1000)
        return energy, misses.abs()

    return Job(list(model.parameters()), step, score, noise=0.01, size=2, equality=True)


def policy() -> Job:
    """REINFORCE on a random decision process of 8 states and 5 moves, whose cost of a move may be 0.35 on average."""
    generator = torch.Generator().manual_seed(0)
    logits = nn.Parameter(torch.zeros(8, 3))
    following = torch.randint(8, (8, 3), generator=generator)
    rewards = torch.rand(8, 3, generator=generator)
    gains = torch.stack([rewards, rewards.lerp(torch.rand(8, 3, generator=generator), 0.4)], 2) / 5

    def step() -> Step:
        states = torch.randint(8, (64,))
        totals = torch.zeros(64, 2)
        log_chance = torch.zeros(64)
        log_policy = logits.log_softmax(1)
        for _ in range(5):
            actions = torch.multinomial(log_policy[states].exp(), 1)[:, 0]
            totals = totals + gains[states, actions]
            log_chance = log_chance + log_policy[states, actions]
            states = following[states, actions]
        reward, cost = log_chance @ (totals - totals.mean(0)) / 64
        return Step(-reward, cost[None], totals[:, 1].mean()[None] - 0.35)

    def score() -> tuple[Tensor, Tensor]:
        values = torch.zeros(8, 2)
        for _ in range(5):
            values = (logits.softmax(1)[..., None] * (gains + values[following])).sum(1)
        return -values[:, 0].mean(), values[:, 1].mean() - 0.35

    return Job([logits], step, score, noise=0.004)


# Each has the dual rate from which the search for Cooper's starts.
JOBS: dict[str, tuple[Callable[[], Job], float]] = {
    # The rule was chosen on these,
    "fairness": (fairness, 1e-2),
    "norm": (norm, 1e-2),
    "sparsity": (sparsity, 6e-2),
    "margins": (margins, 3.0),
    # and then run on these.
    "worst-group": (worst_group, 3e-3),
    "boundary": (boundary, 1e-1),
    "policy": (policy, 1e-1),
}
