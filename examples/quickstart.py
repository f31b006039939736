"""Both ways into torchvi: solve a game to a proven accuracy, and put an optimizer in your own loop."""

from importlib.util import find_spec
from pathlib import Path

import torch

import torchvi as vi

# Rock-paper-scissors, where a win with rock counts double. The solver needs no step size.
with vi.Monitor("runs/quickstart/game") as monitor:
    solution = vi.solve(vi.MatrixGame([[0, -1, 2], [1, 0, -1], [-2, 1, 0]]), tol=1e-8, monitor=monitor)
print(solution)
print("rock, paper, scissors:", solution.x[0].numpy().round(6))

# min over u, max over v of u * v, on which gradient descent-ascent diverges.
u = torch.ones((), requires_grad=True)
v = torch.ones((), requires_grad=True)
optimizer = vi.optim.Extragradient([{"params": [u]}, {"params": [v], "maximize": True}], lr=0.5)


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = u * v
    loss.backward()
    return loss


with vi.Monitor("runs/quickstart/loop").attach(optimizer):
    for _ in range(200):
        optimizer.step(closure)
print(f"saddle point: u = {u.item():.1e}, v = {v.item():.1e}")
print("curves: tensorboard --logdir runs/quickstart, then open http://localhost:6006/#custom_scalars")

if find_spec("matplotlib"):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 4), layout="constrained")
    steps, gaps = zip(*solution.history)
    axes = figure.subplots(subplot_kw={"xlabel": "step", "ylabel": "duality gap", "title": "Rock-paper-scissors"})
    axes.semilogy(steps, [max(gap, 1e-16) for gap in gaps], "o-")
    path = Path("runs/quickstart.png")
    figure.savefig(path)
    print(f"plot: {path}")
