"""Mishchenko and others (2020): stochastic extragradient converges if both half steps see the same sample.

With independent samples it diverges, even on a bilinear game whose samples all share one solution.
"""

from functools import partial

import torch
from report import show

import torchvi as vi

weights = torch.tensor([3.0, -1.0]).double()
game = vi.FiniteSum(vi.Saddle(lambda x, y, rows: weights[rows].mean() * x * y, 1.0, 1.0), size=2)
methods = {"same": vi.optim.Extragradient, "independent": partial(vi.optim.Extragradient, resample=True)}
comparison = vi.compare(game, methods, lr=[0.03, 0.1, 0.2, 0.3], seeds=10, evaluations=1000)
show(comparison, "same_sample")
