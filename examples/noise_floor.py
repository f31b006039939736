"""Extragradient's true error falls until it meets a floor that the noise sets."""

import torch
from plots import panels, save

import torchvi as vi

MATRIX = torch.tensor([[0.5, 1.0], [-1.0, 0.5]], dtype=torch.float64)

figure, axes = panels()
for model, level in [
    (vi.QuantizationNoise, 1e-1),
    (vi.GaussianNoise, 1e-2),
    (vi.BoundedNoise, 1e-3),
    (vi.RelativeNoise, 1e-4),
    (vi.BiasNoise, 1e-5),
]:
    op = vi.InexactOracle(vi.Field(lambda x: MATRIX @ (x - 1), [4.0, -2.0]), model(level), seed=0)
    optimizer, errors = vi.optim.Extragradient(op, lr=0.3), []
    for _ in range(150):
        optimizer.step(op.closure())
        errors.append(vi.criteria.residual(op))
    axes.semilogy(errors, label=f"{model.__name__}({level:g})")
    print(f"{model.__name__}({level:g}): floor {sum(errors[-50:]) / 50:.1e}")
axes.set(xlabel="step", ylabel="true residual")
axes.legend(fontsize="small")
save(figure, "noise_floor")
