"""Which noise sets a floor under the error. With zero mean it sets none, since averaging removes it; a bias does."""

import torch
from plots import panels, save

import torchvi as vi

MATRIX = torch.tensor([[0.5, 1.0], [-1.0, 0.5]], dtype=torch.float64)
STEPS = 1000


def errors(op: vi.Operator, optimizer: torch.optim.Optimizer, averaged: bool) -> list[float]:
    found = []
    for _ in range(STEPS // 10):
        for _ in range(10):
            optimizer.step(op.closure())
        with optimizer.averaged() if averaged else torch.no_grad():
            found.append(vi.criteria.residual(op))
    return found


figure, panes = panels(2)
for model in (vi.GaussianNoise, vi.BoundedNoise, vi.RelativeNoise, vi.BiasNoise):
    line = f"{model.__name__}(0.01):"
    for axes, averaged in zip(panes, (False, True)):
        op = vi.InexactOracle(vi.Field(lambda x: MATRIX @ (x - 1), [4.0, -2.0]), model(0.01), seed=0)
        curve = errors(op, vi.optim.UniversalMirrorProx(op) if averaged else vi.optim.Extragradient(op, 0.3), averaged)
        axes.loglog(range(10, STEPS + 1, 10), curve, label=model.__name__)
        line += f" {'averaged' if averaged else 'fixed step'} {sum(curve[-10:]) / 10:.1e}"
    print(line)
for axes, title in zip(panes, ("Extragradient's last point", "UniversalMirrorProx's average")):
    axes.set(title=title, xlabel="step", ylabel="true residual", ylim=(1e-5, 1))
panes[0].legend(fontsize="small")
save(figure, "noise_floor")
