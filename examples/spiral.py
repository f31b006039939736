"""On f(u, v) = u v, descent-ascent spirals away from the saddle point and extragradient into it."""

import torch
from plots import panels, save

import torchvi as vi

figure, axes = panels()
for method in (vi.optim.ProjectedGradient, vi.optim.Extragradient):
    op = vi.Saddle(lambda u, v: u * v, 1.0, 0.0)
    optimizer = method(op, lr=0.2)
    path = [[1.0, 0.0]]
    for _ in range(70):
        optimizer.step(op.closure())
        path.append(torch.stack(op.variables()).tolist())
    axes.plot(*zip(*path), ".-", label=method.__name__)
    print(f"{method.__name__}: distance {vi.criteria.distance(op, [0, 0]):.3f}, from 1")
axes.set(xlabel="u", ylabel="v", aspect=1)
axes.legend()
save(figure, "spiral")
