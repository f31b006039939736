"""On f(u, v) = u v, descent-ascent spirals away from the saddle point and extragradient into it."""

import torch
from plots import save

import torchvi as vi

paths = {}
for method in (vi.optim.ProjectedGradient, vi.optim.Extragradient):
    op = vi.Saddle(lambda u, v: u * v, 1.0, 0.0)
    optimizer = method(op, lr=0.2)
    path = paths[method.__name__] = [[1.0, 0.0]]
    for _ in range(70):
        optimizer.step(op.closure())
        path.append(torch.stack(op.variables()).tolist())
    print(f"{method.__name__}: distance {vi.criteria.distance(op, [0, 0]):.3f}, from 1")
save(vi.plot_field(op, paths), "spiral")
