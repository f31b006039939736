"""Alacaoglu and Malitsky (2022): variance reduction solves a finite sum exactly, where minibatches leave a floor."""

from report import show

import torchvi as vi

game = vi.problems.quadratic_game(4, curvature=0.5, size=20)
methods = {"extragradient": vi.optim.Extragradient, "variance reduced": vi.optim.VarianceReducedExtragradient}
comparison = vi.compare(game, methods, lr=[0.01, 0.05, 0.15], seeds=2, evaluations=2000)
show(comparison, "variance_reduction")
