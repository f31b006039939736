"""Distributionally robust training: an adversary weights the examples, and may pick any tenth of them.

The data are scikit-learn's diabetes patients (Efron, Hastie, Johnstone and Tibshirani, 2004). The loss is the absolute
error, which has a kink, and ``solve`` proves how near it has come.
"""

import torch
from plots import panels, save
from sklearn.datasets import load_diabetes

import torchvi as vi

features, targets = (torch.tensor(values) for values in load_diabetes(return_X_y=True))
features = torch.nn.functional.pad(features / features.std(0), (0, 1), value=1.0)
targets = (targets - targets.mean()) / targets.std()
count = len(targets)


def errors(weights: torch.Tensor) -> torch.Tensor:
    return (features @ weights - targets).abs()


model = vi.Player(torch.zeros(11, dtype=torch.float64), vi.Ball(2.0))
adversary = vi.Player(torch.ones(count, dtype=torch.float64), vi.Simplex(cap=10 / count))
problems = {
    "usual": vi.Game(lambda weights: [errors(weights).mean()], [model]),
    "robust": vi.Saddle(lambda weights, chances: chances @ errors(weights), model, adversary),
}

figure, axes = panels()
for name, problem in problems.items():
    solution = vi.solve(problem, tol=2e-3)
    losses = errors(solution.x[0]).sort(descending=True).values
    worst = losses[: count // 10].mean()
    print(f"{name + ':':8}mean loss {losses.mean():.3f}, worst tenth {worst:.3f}, proven to {solution.error:.0e}")
    axes.plot(100 * torch.arange(count) / count, losses, label=name)
axes.axvline(10, color="gray", linestyle=":")
axes.set(xlabel="patients, worst first (%)", ylabel="absolute error", xlim=(0, 50))
axes.legend()
save(figure, "worst_tenth")
