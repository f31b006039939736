"""Gasnikov, Dvurechensky, Stonyakin and Titov (2019): steps against accuracy, Hölder fields, and oracle error."""

import argparse
import math
import sys
from pathlib import Path

import torch

import torchvi as vi

sys.path.insert(0, str(Path(__file__).parents[1]))
from plots import panels, save  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--finest", type=float, default=1e-3, help="the smallest accuracy, which sets the time")
torch.manual_seed(0)
PAYOFF = 2 * torch.rand(20, 20, dtype=torch.float64) - 1
# L and R^2 in entropy geometry
LIPSCHITZ = float(PAYOFF.abs().max())
RADIUS = 2 * math.log(20)
FINEST = parser.parse_args().finest
ACCURACIES = (0.1, round(math.sqrt(0.1 * FINEST), 6), FINEST)


def steps_to(op: vi.Operator, accuracy: float, eps: float) -> int:
    optimizer = vi.optim.AdaptiveMirrorProx(op, eps=eps)
    while optimizer.error_bound() > accuracy:
        optimizer.step(op.closure())
    return int(optimizer.stats["steps"])


def holder(nu: float) -> vi.Field:
    """The gradient of the sum of |x - c|^(1 + nu) / (1 + nu), on the unit ball."""
    c = torch.linspace(-0.3, 0.4, 4, dtype=torch.float64)
    return vi.Field(lambda x: (x - c).sign() * (x - c).abs() ** nu, torch.zeros_like(c), vi.Ball())


figure, (first, second, third) = panels(3)
for algorithm in (1, 2):
    steps = [steps_to(vi.MatrixGame(PAYOFF, "entropy"), eps, eps * (algorithm - 1)) for eps in ACCURACIES]
    bounds = [math.ceil(2 * algorithm * LIPSCHITZ * RADIUS / eps) for eps in ACCURACIES]
    print(f"Algorithm {algorithm}, accuracies {ACCURACIES}: steps {steps}, bounds {bounds}")
    first.loglog(ACCURACIES, steps, f"C{algorithm}o-", label=f"Algorithm {algorithm}")
    first.loglog(ACCURACIES, bounds, f"C{algorithm}--", label="its bound")
first.set(xlabel="accuracy", ylabel="steps")

for nu in (0.0, 0.5, 1.0):
    accuracies = (0.2, 0.1, 0.05) if nu == 0 else ACCURACIES
    steps = [steps_to(holder(nu), eps, eps) for eps in accuracies]
    slope = math.log(steps[-1] / steps[0]) / math.log(accuracies[0] / accuracies[-1])
    print(f"Hölder {nu}, accuracies {accuracies}: steps {steps}, exponent {slope:.2f}, theory {2 / (1 + nu):.2f}")
    second.loglog(accuracies, steps, "o-", label=f"Hölder exponent {nu}")
second.set(xlabel="accuracy", ylabel="steps")

for error in ACCURACIES:
    op = vi.InexactOracle(vi.MatrixGame(PAYOFF), vi.BiasNoise(error), seed=0)
    # the diameter is 2
    optimizer = vi.optim.AdaptiveMirrorProx(op, delta=2 * error * 2)
    gaps = []
    for _ in range(500):
        optimizer.step(op.closure())
        with optimizer.averaged():
            gaps.append(vi.criteria.duality_gap(op))
    print(f"oracle error {error}: true gap {gaps[-1]:.2g}, error_bound {optimizer.error_bound():.2g}")
    third.loglog(range(1, 501), gaps, label=f"oracle error {error}")
third.set(xlabel="step", ylabel="true gap of the average")
for axes in (first, second, third):
    axes.legend()
save(figure, "mirror_prox")
