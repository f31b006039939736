"""Gidel and others (2019): on a bilinear game, simultaneous steps diverge, and alternating ones stay bounded.

Their average converges slowly, and extrapolation converges at a linear rate, from the past too.
"""

from functools import partial

from report import show

import torchvi as vi


def alternating(op: vi.Operator, lr: float) -> vi.optim.Alternating:
    return vi.optim.Alternating([vi.optim.ProjectedGradient([x], lr) for x in op.variables()])


methods = {
    "simultaneous": vi.optim.ProjectedGradient,
    "alternating": alternating,
    "averaged": partial(vi.optim.ProjectedGradient, average=True),
    "extragradient": vi.optim.Extragradient,
    "from the past": vi.optim.OptimisticGradient,
}
comparison = vi.compare(vi.problems.bilinear(), methods, lr=[0.03, 0.1, 0.3, 0.5, 0.7, 0.9], evaluations=400)
show(comparison, "bilinear")
