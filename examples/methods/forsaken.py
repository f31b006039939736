"""On the Forsaken game, extragradient is caught in a cycle. Lookahead cuts across it (Pethick and others, 2023)."""

from collections.abc import Callable

import torch
from report import save

import torchvi as vi


def path(method: Callable[[vi.Operator], torch.optim.Optimizer]) -> torch.Tensor:
    game = vi.problems.forsaken()
    optimizer = method(game)
    points = []
    for _ in range(2000):
        points.append(torch.stack(game.variables()).detach())
        optimizer.step(game.closure())
    return torch.stack(points)


paths = {
    "extragradient": path(lambda game: vi.optim.Extragradient(game, lr=0.08)),
    "Lookahead": path(lambda game: vi.optim.Lookahead(vi.optim.ProjectedGradient(game, lr=0.08), k=20, alpha=0.2)),
}
game = vi.problems.forsaken()
for name, points in paths.items():
    print(f"{name}: distance {(points[-1] - game.solution).norm():.3f}")
save(vi.plot_field(game, paths), "forsaken")
